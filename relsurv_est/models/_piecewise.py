"""The additive model with a constant excess hazard in each band of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..cohort._cohort import Reading
from ..cohort._formula import sides
from ..cohort._intervals import interval_breaks, last_break
from ..columns._precision import MONTH, UNITS, on_grid
from ..core._types import TIE
from ..core._warnings import RoundingWarning, warn
from ..design._terms import Covariates, Terms
from ..families._piecewise import PiecewiseFamily
from ..fitting._family import Specification
from ._excess_model import ExcessHazardModel
from ._regression import SavedAs

MAX_BANDS = 500


@dataclass(repr=False, eq=False, kw_only=True)
class PiecewiseExcessRS(ExcessHazardModel):
    """The additive model of Estève et al.: h(t | x) = h*(t) + exp(αⱼ + xβ) in band j of time.

    Follow-up ends at the last break. Predictions go past it with the last band's excess hazard, which matters
    for life expectancy. The measures are those of `FlexibleParametricRS`. The ``ratio`` of a band's own
    coefficient is its excess hazard when all covariates are 0.

    Parameters
    ----------
    intervals : float or list of float
        The width of the bands in years, or their breaks. A band includes its end.
    tvc : str, optional
        Terms with their own effect in each band. The main effect is then that of the first band.
    center_tvc : bool
        As in `FlexibleParametricRS`. Here the baseline has the same bands as the effects, so the fit is the same either
        way.

    References
    ----------
    Estève, Benhamou, Croasdale and Raymond (1990). Relative survival and the estimation of net survival:
    elements for further discussion. Statistics in Medicine 9, 529-538.
    """

    intervals: float | Sequence[float] = 1
    tvc: str | None = None
    center_tvc: bool = True

    _term_options = ("tvc",)
    _saved_as = SavedAs("piecewise_model", {"piecewise": PiecewiseFamily})
    _advice_on_time = "name the covariate in tvc="
    _remedy = "Use wider bands, end them where deaths become sparse, take terms out of tvc, or merge categories."

    def _ratio_label(self) -> str:
        return self._hazard_ratio()

    def _last(self) -> float:
        return last_break(self.intervals)

    def _specify(self, reading: Reading) -> Specification:
        cohort = reading.cohort
        breaks = interval_breaks(self.intervals, cohort.exit.max(), self.max_time)
        if len(breaks) > MAX_BANDS + 1:
            raise ValueError(
                f"intervals makes {len(breaks) - 1:,} bands, and at most {MAX_BANDS} can be fitted. Use wider ones."
            )
        names = {j: f"band({breaks[j - 1]:.4g}, {breaks[j]:.4g}]" for j in range(1, len(breaks))}
        for j, name in names.items():
            if not (np.minimum(cohort.exit, breaks[j]) > np.maximum(cohort.entry, breaks[j - 1]) + TIE).any():
                raise ValueError(
                    f"Nobody is at risk in {name}. Merge it with another band, or end intervals= before it."
                )
        if cohort.unit > MONTH and not on_grid(breaks[:-1], cohort.unit).all():
            warn(
                f"Follow-up is in completed {UNITS[cohort.unit]}, which cannot tell on which side of some of these "
                f"breaks a death fell. Put the breaks at whole {UNITS[cohort.unit]}.",
                RoundingWarning,
            )
        design, covariates = Covariates.learn(sides(self.formula)[1], self.tvc, reading.records)
        terms = Terms.of(design, names, {j: name for j, name in names.items() if j > 1})
        return Specification(design, covariates, PiecewiseFamily(terms, breaks))
