"""Whether the data bear out the assumption of cure.

The model gives a cure fraction in any case, so the evidence must come from the deaths themselves: late in follow-up,
those beyond the life table's must be shown to be few. That they are not significantly many shows nothing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..cohort._cohort import Cohort
from ..columns._labels import Groups, Labels, members
from ..core._checks import listed
from ..core._thinning import order_by_content, thinned
from ..core._types import Array
from ..core._warnings import ModelFitWarning, held_warnings, warn
from ..design._design import Design
from ..design._factors import Factor
from ..design._levels import Levels
from ..design._terms import Covariates
from ..means._curve import ExcessCurve
from ..population._records import Records
from ._estimation import Estimation

#: Late follow-up is tried from each of these shares of the whole on. The later have less bias, and fewer patients.
_STARTS = np.array([1 / 3, 1 / 2, 2 / 3, 4 / 5])
#: In standard errors: the one-sided 95% limit that is evidence for cure, and the limit that is evidence against it.
_FOR, _AGAINST = 1.645, 2.5
#: The most that the cumulative excess hazard may still rise, on log scales, with time. A Weibull's rises by its shape,
#: which for a cancer is 0.4 or more.
_FLAT = 0.25
#: A fall in the cure fraction that is too small to matter, were the late hazard to go on for as long again.
_NEGLIGIBLE = 0.02
#: A number with up to this many values makes groups, and any other is cut into thirds.
_FEW_VALUES = 10


class _Late(NamedTuple):
    """For each start: the mean time of the follow-up after it, and two limits of the excess hazard in that."""

    time: Array
    upper: Array
    lower: Array


class _Group(NamedTuple):
    name: str
    rows: Array
    #: False for a part of a measurement's range, whose curve is not its own but borrows from the rest.
    needs_evidence: bool


def warn_if_not_cured(estimation: Estimation, curve: ExcessCurve) -> None:
    doubts = [
        f"{group.name and f'for {group.name}, '}{doubt}"
        for group in _groups(estimation)
        if (doubt := _doubt(estimation, curve, group)) is not None
    ]
    if doubts:
        warn(
            f"The data do not show that anyone is cured: {listed(doubts, 3, quote=False, separator='; ')}. The cure "
            "fraction may then be no more than relative survival at the end of follow-up, and far too high, whatever "
            "its interval says. Report survival at a fixed time, or fit with longer follow-up or larger groups.",
            ModelFitWarning,
        )


def _doubt(estimation: Estimation, curve: ExcessCurve, group: _Group) -> str | None:
    cohort = estimation.cohort.take(group.rows)
    late = _late_hazard(cohort)
    if not late.time.size:
        return None
    covariates = estimation.covariates[group.rows]
    some = thinned(order_by_content(*covariates.T), 200)
    beta = estimation.fit.beta
    parts = curve.survival(beta, covariates[some], late.time), curve.limit(beta, covariates[some], np.ones(1))
    survival = np.hstack([part.value for part in parts])
    *then, cured = np.maximum(np.average(survival, axis=0, weights=cohort.weight[some]), 1e-300)

    def fall(hazard: Array) -> Array:
        return -cured * np.expm1(-hazard * late.time)

    # A clear hazard counts unless later follow-up shows that it has fallen since. The earliest start is too early.
    lasting = late.lower <= np.minimum.accumulate(late.upper[::-1])[::-1]
    clear = np.flatnonzero(lasting & (fall(late.lower) > _NEGLIGIBLE / 2))
    if clear.size and (last := clear[-1]) > 0:
        return f"the excess hazard near {late.time[last]:.2g} years is still at least {late.lower[last]:.2g} a year"
    level = (late.upper * late.time < -_FLAT * np.log(then)) | (
        fall(late.upper) < min(_NEGLIGIBLE, _FLAT * (1 - cured))
    )
    if level.any() or not group.needs_evidence:
        return None
    best = int(np.argmin(late.upper * late.time))
    return f"the excess hazard near {late.time[best]:.2g} years could still be {late.upper[best]:.2g} a year"


def _late_hazard(cohort: Cohort) -> _Late:
    """Observed less expected deaths, over the person-time. The limits are those of the score test."""
    weight = cohort.weight
    people = cohort.people
    found = []
    at_exit = people.hazard_until(cohort.exit)
    # A few patients who are followed far longer than the rest must not decide what is late.
    for start in _STARTS * np.quantile(cohort.exit, 0.99, method="higher"):
        opening = np.clip(start, cohort.entry, cohort.exit)
        lived = weight * (cohort.exit - opening)
        if not (person_time := lived.sum()) > 0:
            continue
        dying = weight[cohort.dead & (cohort.exit > opening)]
        excess = dying.sum() - weight @ (at_exit - people.hazard_until(opening))
        each = lived @ weight / person_time
        upper, lower = (
            excess + z**2 * each / 2 + z * np.sqrt(dying @ dying + (z * each) ** 2 / 4) for z in (_FOR, -_AGAINST)
        )
        found.append(np.array([lived @ (opening + cohort.exit) / 2, upper, lower]) / person_time)
    return _Late(*np.reshape(found, (-1, 3)).T)


def _groups(estimation: Estimation) -> Iterator[_Group]:
    """Everyone, and the groups that each term sets apart."""
    assert isinstance(estimation.design, Covariates)
    yield _Group("", np.arange(len(estimation.cohort)), True)
    seen = set()
    for design in estimation.design.designs:
        for factors in _terms(design):
            if (key := frozenset(factor.name for factor in factors)) in seen:
                continue
            seen.add(key)
            labelled = {factor.variable.expression: _labels(factor, estimation.records) for factor in factors}
            groups = Groups.of({name: labels for name, (labels, _) in labelled.items()}, len(estimation.cohort))
            own_curves = all(discrete for _, discrete in labelled.values())
            for code, rows in enumerate(members(groups.codes, groups.size) if groups.size > 1 else []):
                yield _Group(groups.name(code), rows, own_curves)


def _terms(design: Design) -> list[list[Factor]]:
    return [[design.factors[part.factor] for part in parts] for parts in design.products if parts]


def _labels(factor: Factor, records: Records) -> tuple[Labels, bool]:
    """The groups that a factor makes, and whether they are all its values."""
    with held_warnings():
        values = factor.read(records)
    if isinstance(factor.coding, Levels):
        return Labels(values.to_numpy(), pd.Index(factor.coding.levels, tupleize_cols=False)), True
    if len((labels := Labels.of(values)).levels) <= _FEW_VALUES:
        return labels, True
    third = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
    return Labels(third, pd.Index(["lowest third", "middle third", "highest third"])), False
