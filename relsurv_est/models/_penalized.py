"""The excess-hazard model that chooses its own smoothness."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..cohort._cohort import Reading
from ..cohort._formula import sides
from ..design._additive import AdditiveDesign, FollowUpTimes
from ..design._smooth_formula import WrittenTerms, read_columns, take_apart
from ..documents._entry import Entry
from ..families._log_hazard import SmoothLogHazardFamily
from ..families._log_time import earliest_time
from ..families._time_grid import TimeGrid
from ..fitting._estimation import Estimation
from ..fitting._family import Specification
from ..population._records import Records
from ..reporting._smooths import plot_random_effects, plot_smooths
from ._excess_model import ExcessHazardModel
from ._likelihood_results import random_effects_table, smooths_table
from ._regression import SavedAs
from ._smooth_shapes import smooth_shapes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(repr=False, eq=False, kw_only=True)
class PenalizedExcessRS(ExcessHazardModel):
    """A model of the log excess hazard with penalised splines and random effects, whose smoothness the data choose.

    The right side of the formula is the whole log excess hazard, and ``t`` is the time since diagnosis. Unless some
    term gives every patient a shape in time, ``s(t)`` is added. Beside ordinary terms it may hold:

    - ``s(x, df=, knots=, by=)``: a natural cubic spline of at most ``df`` (9) degrees of freedom, penalised by ∫f″².
      ``by=`` a column of categories gives one in each group, with the group's main effect, and so do codes that
      another term takes as categories. ``by=`` a number multiplies it.
    - ``te(x, z, df=, knots=)``: a surface, with a penalty for each variable. ``df`` and ``knots`` may be lists.
    - ``re(group)``: a normal random intercept. ``re(a:b)`` has one for each combination, and ``re(a/b)`` is
      ``re(a) + re(a:b)``.

    Unless it is given ``knots``, a spline in ``t`` is in log(t + a few days), which suits a hazard that falls steeply
    at first. Smoothness maximises the Laplace approximate marginal likelihood, and intervals come from the penalised
    covariance. Past the last follow-up the log hazard goes on as its spline does, but never rises above its value
    there. The measures are those of `FlexibleParametricRS`.

    Attributes
    ----------
    edf_ : float
        The effective degrees of freedom, which ``aic_`` and ``bic_`` count.

    References
    ----------
    Fauvernier, Roche, Uhry, Tron, Bossard and Remontet (2019). Multi-dimensional penalized hazard model with
    continuous covariates. Journal of the Royal Statistical Society C 68, 1233-1257.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> table = rs.datasets.load_us_rates()
    >>> patients = rs.datasets.simulate_cohort(2000, table, random_state=0)
    >>> list(rs.PenalizedExcessRS("Surv(time, dead) ~ s(age) + sex", table).fit(patients).smooths().index)
    ['s(t)', 's(age)']
    """

    _saved_as = SavedAs("penalized_model", {"additive_log_hazard": SmoothLogHazardFamily}, {"edf": Entry.number})
    _advice_on_time = "write t for the time, as in s(t), s(t, by=stage) or te(t, age)"
    _remedy = "Lower the df of the smooths, merge small categories, or set max_time where deaths become sparse."

    def _written(self) -> WrittenTerms:
        return take_apart(sides(self.formula)[1], with_time=True)

    def _needs(self, records: Records) -> Collection[Hashable]:
        return read_columns(self._written(), records)

    def _specify(self, reading: Reading) -> Specification:
        cohort = reading.cohort
        earliest = earliest_time(cohort)
        last = float(cohort.exit.max())
        times = FollowUpTimes(np.maximum(cohort.exit[cohort.dead], earliest), last)
        design, covariates = AdditiveDesign.learn(self._written(), reading.records, times)
        offset = design.time_offset
        grid = TimeGrid.between(earliest, last, design.bends, offset)
        return Specification(
            design, covariates, SmoothLogHazardFamily(design.layout[0], design, grid, 0.0 if offset else earliest)
        )

    def _record(self, estimation: Estimation) -> None:
        self.edf_ = estimation.edf
        if estimation.penalised is not None and self.converged_:
            estimation.penalised.warn_if_too_small(estimation.fit.smooths)

    def _ratio_label(self) -> str:
        return self._hazard_ratio()

    def smooths(self) -> pd.DataFrame:
        """One row for each smooth and random effect, indexed by term.

        Returns
        -------
        DataFrame
            The effective degrees of freedom ``edf``, of which a line has 1. A test that the term is 0, as
            ``statistic``, ``df`` and ``p_value``. For a random effect, its standard deviation ``sd``, with the 95%
            limits ``sd_lower`` and ``sd_upper``.
        """
        self._check_fitted()
        return smooths_table(self._predictor.fit.smooths)

    def random_effects(self, term: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each level's shrunken effect on the log excess hazard: ``estimate``, ``se``, ``lower`` and ``upper``.

        With several random effects the index has the term too, unless ``term`` names one, as in ``"re(area)"``.
        """
        self._check_fitted()
        fit = self._predictor.fit
        return random_effects_table(fit.design, fit.beta, fit.root, term, level)

    def plot_smooths(self, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw each smooth's part in the log excess hazard, as a curve with its band or as a map of contours.

        ``terms`` chooses among the rows of `smooths`. ``ax`` and the result are one Axes, or an array of them.
        """
        self._check_fitted()
        fit = self._predictor.fit
        return plot_smooths(smooth_shapes(fit.design, fit.beta, fit.root, terms), "Log excess hazard ratio", level, ax)

    def plot_random_effects(self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the levels of a random effect in order, as ratios with their intervals: a caterpillar plot."""
        return plot_random_effects(self.random_effects(term, level=level), self._ratio_label(), ax)

    def _facts(self) -> Mapping[str, object]:
        smooths = "; ".join(
            f"{one.name}: edf {one.edf:.1f}" + ("" if np.isnan(one.sd) else f", sd {one.sd:.2g}")
            for one in self._predictor.fit.smooths
        )
        return {**super()._facts(), **({"smooths": smooths} if smooths else {})}
