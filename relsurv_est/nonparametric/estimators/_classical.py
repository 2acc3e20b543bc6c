"""The four classical estimators of relative survival."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...cohort._cohort import Cohort, Reading, single_date
from ...columns._frame import evaluate
from ...columns._labels import Groups, Labels
from ...core._checks import as_list, refuse_rows, rows
from ...core._query import Query
from ...core._significance import ChiSquaredTest
from ...core._types import Array
from ...core._warnings import CodingWarning, warn
from ...population._mortality import Mortality
from ...population._overlay import Overlay
from ...population._records import Records
from ..groups._evaluation import Evaluation
from ..groups._logrank import logrank
from ..groups._partition import Partition
from ..groups._sample import Estimate, Passes, Request, Sample
from ._base import NonParametricEstimator


class PoharPerme(NonParametricEstimator):
    """Net survival: the survival that the patients would have if the disease were the only cause of death.

    Each patient is weighted by w = 1/S*(t), the inverse of their expected survival, which makes up for those
    like them whom other causes have removed. The estimate is Π(1 − ΣwdN/ΣwY) × exp(∫ΣwYdΛ*/ΣwY).

    The measures ``all_cause_survival`` and ``expected_survival`` are Kaplan-Meier's and Ederer II's; net
    survival is not their ratio.

    References
    ----------
    Pohar Perme, Stare and Estève (2012). On estimation in relative survival. Biometrics 68, 113-120.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> table = rs.datasets.load_us_rates()
    >>> patients = rs.datasets.simulate_cohort(2000, table, random_state=0)
    >>> net = rs.PoharPerme("Surv(time, dead) ~ sex", table).fit(patients)
    >>> list(net.summary([1, 5]).columns[:7])
    ['sex', 'measure', 'time', 'estimate', 'se', 'lower', 'upper']
    """

    @staticmethod
    def _estimate(sample: Sample, measure: str) -> Estimate:
        return (sample.net() if measure == "relative_survival" else sample.observed()).measure(measure)

    def _about(self, reference: Mortality | None = None, given: float | None = None) -> dict[str, Any]:
        return super()._about(reference, given) | {"relative_survival": "Net survival"}

    def _check(self, reading: Reading, overlay: Overlay | None) -> None:
        # Any column may be named as a stratum of the test later on.
        self._patients = reading.records.detached() if self._groups.size > 1 else None

    def logrank_test(self, strata: str | Sequence[str] | None = None) -> ChiSquaredTest:
        """Test whether all groups have the same net survival, by the method of Grafféo et al. (2016).

        The test uses exact times, also in a fit by intervals. A standard's strata stratify it or, under
        ``standardize="weights"``, weight it. It allows for ``weights`` and ``cluster``.

        Parameters
        ----------
        strata : str or list of str, optional
            Columns within whose combinations the groups are compared.

        Returns
        -------
        ChiSquaredTest
            A named tuple of ``statistic``, ``df`` and ``p_value``.
        """
        self._check_fitted()
        cohort = self._cohort
        applied = self._partition.standardization
        weight = self._cohort.weight
        labels = {}
        if self._patients is not None:
            labels = self._patients.labelled(as_list(strata), "strata=")
        if applied is not None and self._partition.by_strata:
            labels[None] = Labels(applied.strata.codes, next(iter(applied.strata.labels.values())))
            weight = weight * (applied.shares(weight)[0].ravel()[applied.joint] > 0)
        elif applied is not None:
            weight = weight * applied.multipliers(weight)[0]
        return logrank(cohort, weight, self._groups, Groups.of(labels, len(cohort)))


def net_survival(cohort: Cohort, groups: Groups, times: Array) -> Query:
    """The Pohar Perme estimate for a cohort that another estimator has read."""
    partition = Partition(cohort, groups)
    measures = ["relative_survival"]
    subcohorts = partition.subcohorts(Request(times, None, "product-limit", None, cohort.late_entry))
    return Query(
        groups.labels, measures, times, Evaluation(partition, subcohorts, measures, PoharPerme._estimate, cohort.exit)
    )


class EdererII(NonParametricEstimator):
    """Observed survival over that of a population matched, at each moment, to the patients still at risk.

    This is the weighted estimator with w = 1: Π(1 − dN/Y) × exp(∫ΣYdΛ*/Y). It is steadier than `PoharPerme`,
    but overstates net survival when the old have the higher excess hazard; standardising by age removes most
    of that bias.

    References
    ----------
    Ederer and Heise (1959). Instructions to IBM 650 programmers in processing survival computations.
    """

    def _estimate(self, sample: Sample, measure: str) -> Estimate:
        return sample.observed().measure(measure)


class _MatchedAtDiagnosis(NonParametricEstimator):
    def _estimate(self, sample: Sample, measure: str) -> Estimate:
        observed = sample.observed().measure("all_cause_survival")
        if measure == "all_cause_survival":
            return observed
        expected = sample.matched()
        if measure == "expected_survival":
            return expected
        value = observed.value / expected.value
        variance = observed.variance
        assert variance is not None

        def influence(part: slice) -> Array:
            return (observed.influence(part) - value[part] * expected.influence(part)) / expected.value[part]

        def by_cell(wanted: Array, done: Passes) -> Array:
            return -(value / expected.value)[wanted, None] * expected.by_cell(wanted, done)

        return Estimate(value, lambda: variance() / expected.value**2, influence, by_cell)


class EdererI(_MatchedAtDiagnosis):
    """Observed survival over the mean expected survival of everyone diagnosed: S(t) / mean S*(t).

    It ignores when patients die or are censored, and so has no form for late entry.

    References
    ----------
    Ederer, Axtell and Cutler (1961). The relative survival rate: a statistical methodology.
    """

    def _potential_follow_up(self, reading: Reading) -> Array:
        if reading.cohort.late_entry:
            raise ValueError(
                "EdererI follows everyone diagnosed from time 0, and under late entry or period= the patients seen "
                "are only those who lived to enter. Use PoharPerme or EdererII or, with period=, Hakulinen. Follow-up "
                "that is split into episodes must be joined into one row a patient."
            )
        return np.full(len(reading.cohort), np.inf)


@dataclass(repr=False, eq=False, kw_only=True)
class Hakulinen(_MatchedAtDiagnosis):
    """Observed survival over that of a matched population that is censored as the patients are.

    A patient's counterpart is censored when the patient is or, if the patient died, when the study closes.
    The expected hazard is ΣC·S*·dΛ*/ΣC·S*, where C says whose counterpart is still followed. With ``period``,
    pass everyone diagnosed: those who died before the period still have counterparts in it.

    Parameters
    ----------
    closing_date : date, float or str
        The end of follow-up, as a date or a decimal year, or the name of a column with each patient's.

    References
    ----------
    Hakulinen (1982). Cancer survival corrected for heterogeneity in patient withdrawal. Biometrics 38, 933-942.
    """

    closing_date: Any = None

    _keeps_unobserved = True

    def _needs(self, records: Records) -> Collection[Hashable]:
        self._until_closing(records)
        return super()._needs(records)

    def _until_closing(self, records: Records) -> Array:
        if self.closing_date is None:
            raise ValueError("Hakulinen needs the date on which follow-up closed: pass closing_date='2020-12-31'.")
        if isinstance(self.closing_date, str) and (
            self.closing_date in records.frame.columns or self.closing_date.isidentifier()
        ):
            return records.dates(evaluate(records.frame, self.closing_date, "closing_date=")).since(records.diagnosis)
        return single_date(self.closing_date, "closing_date").since(records.diagnosis)

    def _potential_follow_up(self, reading: Reading) -> Array:
        follow_up = reading.follow_up
        closing = self._until_closing(reading.records)
        if follow_up.entry.any():
            raise ValueError(
                "Hakulinen follows counterparts of everyone diagnosed, and with entry= those who died before entry "
                "are unknown. Use period= on the whole cohort, or PoharPerme or EdererII."
            )
        # Dates known only to the year or the month put some exits a little past the closing date.
        overhang = np.where(reading.cohort.observed, reading.cohort.exit - closing, 0)
        remedy = "Give the true closing date, or censor the follow-up at this one."
        if "date" in reading.records.completed and (span := reading.records.diagnosis.span) is not None:
            overhang = overhang - span / 2
        overhang = overhang - reading.cohort.unit / 2
        refuse_rows(overhang > 1, follow_up.source, "ends over a year after closing_date", remedy)
        if (late := overhang > 1 / 12).any():
            warn(
                f"{follow_up.source.name!r} ends after closing_date in {rows(late, follow_up.source)}. {remedy}",
                CodingWarning,
            )
        potential = np.where(follow_up.event == 1, np.maximum(closing, follow_up.exit), follow_up.exit)
        return potential if reading.window is None else np.minimum(potential, reading.window[1])
