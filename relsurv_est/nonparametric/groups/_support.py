"""How many patients an estimate rests on, and the warnings when they are too few."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core._checks import listed
from ...core._types import Array
from ...core._warnings import LifeTableWarning, SparseDataWarning, warn

#: The weights are concentrated when the effective number at risk is under both of these.
FEWEST_EFFECTIVE = 10
SMALLEST_SHARE = 0.2
#: Gaps with nobody at risk matter once they add up to this many years.
LEAST_GAP = 0.007
#: Relative survival is clearly above 1 past this value and so many standard errors, or past the last value in any case.
_ABOVE_1, _ABOVE_1_ERRORS, _ABSURD = 1.02, 4, 3


@dataclass(frozen=True)
class Support:
    #: At the requested times.
    n_risk: Array
    n_effective: Array
    #: The time, number at risk and effective number when the weights are first seen to be concentrated.
    concentrated: tuple[float, float, float] | None
    #: The first slot in which nobody is at risk.
    empty: tuple[float, float] | None


def first_concentration(time: Array, n_risk: Array, n_effective: Array) -> tuple[float, float, float] | None:
    few = np.flatnonzero(n_effective < np.minimum(FEWEST_EFFECTIVE, SMALLEST_SHARE * n_risk))
    return None if few.size == 0 else (time[k := few[time[few].argmin()]], n_risk[k], n_effective[k])


def warn_of_weak_support(times: Array, subcohorts: Sequence[tuple[str, Support, Array]]) -> None:
    """One warning of each kind, from each subcohort's name, support and times within follow-up."""
    concentrated, empty = [], []
    for name, support, followed in subcohorts:
        where = f" for {name}" if name else ""
        if support.concentrated is not None:
            since, n_risk, n_effective = support.concentrated
            if (affected := np.unique(times[followed & (times >= since)])).size:
                which = f"time {listed(affected)}" if len(affected) <= 8 else f"times from {affected[0]:.3g}"
                concentrated.append(
                    f"at {which}{where} (at {since:.3g} years the {n_risk:,.0f} at risk count as {n_effective:.1f})"
                )
        if support.empty is not None and (times[followed] >= support.empty[1]).any():
            empty.append(f"from {support.empty[0]:.3g} years{where}")
    if concentrated:
        warn(
            f"The estimate rests on a few heavy weights {listed(concentrated, 3, quote=False, separator='; ')}. "
            "Neither it nor its interval can be trusted there. Report earlier times, leave out the oldest patients, "
            "or use StandardizedRS with a reference table of higher mortality.",
            SparseDataWarning,
        )
    if empty:
        warn(
            f"Nobody is at risk for a while {listed(empty, 3, quote=False, separator='; ')}. The estimate takes "
            "there to be no mortality in that gap. Widen the period, or condition on surviving past the gap with "
            "given=.",
            SparseDataWarning,
        )


def warn_of_early_extinction(times: Array, survival: Array, n_risk: Array) -> None:
    """Warn of survival, of shape (groups, times), that is 0 while some are still at risk."""
    if (lost := ((survival == 0) & (n_risk > 1)).any(axis=0)).any():
        warn(
            f"Survival is 0 from time {times[lost].min():.3g} or before, though patients are still at risk: the few "
            "who had entered earlier all died. Condition on surviving past those deaths with given=.",
            SparseDataWarning,
        )


def warn_of_longevity(times: Array, relative: Array, se: Array) -> None:
    """Warn of relative survival, of shape (groups, times), that is above 1 beyond any doubt."""
    high = ((relative - _ABOVE_1_ERRORS * se > 1) & (se > 0) & (relative > _ABOVE_1)) | (relative > _ABSURD)
    if high.any():
        warn(
            f"Relative survival reaches {relative[high].max():.3g}, and is clearly above 1 from time "
            f"{times[high.any(axis=0)].min():.3g}: the patients outlive the life table. Unless they are selected for "
            "good health, check that time is in years, that rates are per person-year, and that every death is an "
            "event.",
            LifeTableWarning,
        )
