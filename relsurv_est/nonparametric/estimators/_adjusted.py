"""Estimators that replace each population's own mortality by that of a common reference."""

import copy
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...cohort._cohort import Reading, check_table
from ...core._types import Array, Times
from ...core._warnings import LifeTableWarning, warn
from ...population._overlay import Overlay
from ...population._table import RateTable
from ...reporting._crude import plot_adjustment, plot_stacked
from ..groups._partition import Partition
from ..groups._sample import Estimate, Sample
from ..groups._weighted_survival import weighted_survival
from ._base import SURVIVAL_MEASURES, NonParametricEstimator

#: S**/S* above this, for anyone, means that the reference population outlives the cohort's own.
_OUTLIVES = 1.1


@dataclass(repr=False, eq=False, kw_only=True)
class StandardizedRS(NonParametricEstimator):
    """Relative survival standardised to a reference mix of patients and a reference mortality.

    Each patient is weighted by w = c·S**(t)/S*(t), where c is the standard's share of their stratum over the
    cohort's, and S** their survival in the reference table. Two cohorts with the same excess hazards get the
    same result whatever their ages and life tables, as with standardised net survival. But if the reference
    dies sooner than every population compared, the weights stay bounded and long follow-up stays stable.

    The measures ``all_cause_survival`` and ``expected_survival`` are those under the reference, and relative
    survival is their ratio. Here ``standardize`` defaults to ``"weights"``.

    Parameters
    ----------
    reference_table : RateTable
        The reference mortality. It may have other bands, fewer strata, and no calendar axis.
    kind : {"R1", "R2"}
        R1 averages the excess hazard with these weights, and generalises Ederer II. R2 is weighted observed
        over weighted expected survival, and generalises Ederer I; it assumes that censoring does not depend on
        the covariates, and has no form for late entry or life tables.

    References
    ----------
    Sasieni and Brentnall (2017). On standardized relative survival. Biometrics.
    """

    reference_table: RateTable | None = None
    kind: Literal["R1", "R2"] = "R1"
    standardize: Literal["strata", "weights"] = "weights"

    def _estimate(self, sample: Sample, measure: str) -> Estimate:
        if self._kind == "R2":
            return weighted_survival(sample, measure)
        return sample.adjusted(refine=True).measure(measure)

    def _reference_table(self) -> RateTable | None:
        check_table(self.reference_table, "reference_table")
        return self.reference_table

    def _from_curves(self) -> bool:
        return self._kind != "R2"

    def _potential_follow_up(self, reading: Reading) -> Array | None:
        return np.full(len(reading.cohort), np.inf) if self.kind == "R2" else None

    def _check(self, reading: Reading, overlay: Overlay | None) -> None:
        self._kind, cohort = self.kind, reading.cohort
        if self.kind == "R2" and cohort.late_entry:
            raise ValueError(
                "R2 divides by the reference survival of everyone diagnosed, and under late entry or period= the "
                "patients seen are only those who lived to enter. Use kind='R1'."
            )
        if self.kind == "R2" and (self.intervals is not None or self.form != "product-limit"):
            raise ValueError(
                "R2 is a ratio of sums, not a product of hazards, so intervals= and form= do not apply. Use kind='R1'."
            )
        assert overlay is not None
        growth = overlay.people.rates - overlay.reference
        if (growth > 0).any():
            weight = np.exp(overlay.people.with_rates(growth).hazard_until(cohort.exit))
            if weight.max() > _OUTLIVES:
                warn(
                    f"The reference population outlives the cohort's own: S**/S* passes {_OUTLIVES} for "
                    f"{(weight > _OUTLIVES).sum():,} of the patients and reaches {weight.max():.3g}. The weights are "
                    "then not bounded, and the estimate not robust. Choose a reference with higher mortality than "
                    "every population compared, such as table.scaled(2).",
                    LifeTableWarning,
                )


@dataclass(repr=False, eq=False, kw_only=True)
class ReferenceAdjustedCrude(NonParametricEstimator):
    """The probability of death, split into that from the disease and that from other causes.

    With no reference table these are the observed crude probabilities. With one, they are what the patients
    would have seen with its other-cause mortality r**, so that populations differ only by their excess hazards.
    With w = c·S**/S*, the all-cause hazard is Σw(dN − dΛ* + dΛ**)/Σw; other causes get ∫S·ΣwdΛ**/Σw, and the
    disease the rest. With ``intervals`` the split is Cronin and Feuer's.

    The default measures are ``all_cause_death``, ``crude_disease`` and ``crude_other``. ``years_lost_disease``
    and ``years_lost_other`` are the areas under the last two, up to ``times``. Here ``standardize`` defaults to
    ``"weights"``.

    Parameters
    ----------
    reference_table : RateTable, optional
        The reference mortality. It may have other bands, fewer strata, and no calendar axis.

    References
    ----------
    Rutherford, Andersson, Myklebust, Møller and Lambert (2022). Non-parametric estimation of reference
    adjusted, standardised probabilities of all-cause death and death due to cancer for population group
    comparisons. BMC Medical Research Methodology 22.
    """

    reference_table: RateTable | None = None
    standardize: Literal["strata", "weights"] = "weights"

    _default_measures = ("all_cause_death", "crude_disease", "crude_other")
    _measures = (*_default_measures, "years_lost_disease", "years_lost_other", *SURVIVAL_MEASURES)

    def _estimate(self, sample: Sample, measure: str) -> Estimate:
        return sample.adjusted(refine=measure in ("relative_survival", "expected_survival")).measure(measure)

    def _reference_table(self) -> RateTable | None:
        return self.reference_table

    def plot_stacked(self, times: Times = None, *, given: float | None = None, ax: Any = None) -> Any:
        """Stack the probabilities of death from the disease and from other causes, a panel for each group.

        ``times`` is the last time to draw, or the very times. ``ax`` and the result are one Axes or, with
        several groups, an array of them.
        """
        self._check_fitted()
        query = self._query(self._curve_times(times, given), ["crude_disease", "crude_other"], given)
        return plot_stacked(self._to_draw(query), list(query.groups), ax)

    def plot_adjustment(self, times: Times = None, *, ax: Any = None) -> Any:
        """Draw the observed beside the adjusted probabilities, as in figure 1 of Rutherford et al.

        ``times``, ``ax`` and the result are as in `plot_stacked`.
        """
        self._check_fitted()
        if self._reference is None and self._partition.standardization is None:
            raise ValueError("Nothing is adjusted in this fit. Give it a reference_table or a standard.")
        observed = copy.copy(self)
        observed._reference = None
        observed._partition = Partition(self._cohort, self._groups)
        grid = self._curve_times(times, None)
        measures = ["all_cause_death", "crude_disease"]
        before, after = (self._to_draw(fit._query(grid, measures)) for fit in (observed, self))
        return plot_adjustment(before, after, list(self._groups.labels), ax)
