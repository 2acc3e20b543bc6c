"""The flexible parametric relative survival model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cohort._cohort import Cohort
from ..core._checks import check_choice, check_count, counted
from ..core._types import TIE, Array
from ..core._warnings import ModelFitWarning, RoundingWarning, warn
from ..design._design import INTERCEPT
from ..design._splines import MAX_DF, centile_knots, check_knots
from ..design._terms import Terms
from ._excess_model import ExcessHazardModel
from ._royston_parmar import LINKS, SplineCurve, SplineLikelihood


@dataclass(repr=False, eq=False, kw_only=True)
class FlexibleParametricRS(ExcessHazardModel):
    """Royston and Parmar's model of the excess hazard: log Λ(t | x) = s(log t) + xβ + Σ sⱼ(log t)·xⱼ.

    Each s is a restricted cubic spline, so beyond the last death the model goes on as a Weibull. The excess
    hazard may be negative; only the total hazard must be positive. A death at time 0 has no log time, and is
    moved, with a warning, to half the shortest positive follow-up.

    The measures are ``relative_survival``, ``excess_hazard``, ``all_cause_survival``, ``expected_survival``,
    ``all_cause_death``, ``crude_disease``, ``crude_other``, ``life_expectancy``, ``expected_life_expectancy``,
    ``loss_in_life_expectancy``, ``proportion_of_life_lost``, ``years_lost_disease`` and ``years_lost_other``.

    Parameters
    ----------
    df : int
        The columns of the baseline spline, whose knots are at centiles of the log death times. 1 is a Weibull.
    knots : list of float, optional
        The baseline's knots in years, the two boundary knots included, in place of ``df``.
    tvc : str, optional
        Terms whose effects vary with time, such as ``"sex + age"``. Each also has a main effect.
    df_tvc : int
    knots_tvc : list of float, optional
        As ``df`` and ``knots``, for those effects.
    scale : {"hazard", "odds", "probit"}
        What is modelled: the log cumulative excess hazard, the log odds of net death, or its probit.

    Attributes
    ----------
    knots_, knots_tvc_ : ndarray
        The knots used, in years; the latter is None without ``tvc``.
    n_negative_excess_ : int
        At how many deaths the fitted excess hazard is negative.

    References
    ----------
    Nelson, Lambert, Squire and Jones (2007). Flexible parametric models for relative survival, with application
    in coronary heart disease. Statistics in Medicine 26, 5486-5498.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> table = rs.datasets.load_us_rates()
    >>> patients = rs.datasets.simulate_cohort(2000, table, random_state=0)
    >>> model = rs.FlexibleParametricRS("Surv(time, dead) ~ sex + age", table, df=3).fit(patients)
    >>> model.summary(measure="loss_in_life_expectancy", by="sex")[["sex", "time"]]
          sex  time
    0  female   inf
    1    male   inf
    """

    df: int = 5
    knots: Sequence[float] | None = None
    tvc: str | None = None
    df_tvc: int = 3
    knots_tvc: Sequence[float] | None = None
    scale: str = "hazard"

    _remedy = (
        "Lower df or df_tvc, take terms out of tvc, merge small categories, or set max_time where deaths become "
        "sparse. With no excess mortality at all, the model has no maximum."
    )

    def _tvc(self) -> str | None:
        return self.tvc

    def _learn(self, cohort: Cohort) -> Terms:
        check_choice("scale", self.scale, LINKS)
        check_count("df_tvc", self.df_tvc, 1, MAX_DF)
        self._scale = self.scale
        self._ratio_label = {"hazard": "Excess hazard ratio", "odds": "Odds ratio of net death"}.get(self.scale)
        if not (cohort.exit > TIE).any():
            raise ValueError("Every follow-up time is 0, so no model can be fitted. Check the time in the formula.")
        self._earliest = cohort.exit[cohort.exit > TIE].min() / 2
        log_times = np.log(np.maximum(cohort.exit[cohort.dead], self._earliest))
        knots = [_time_knots(log_times, self.df, self.knots, "")]
        if self._covariates.time_varying:
            knots.append(_time_knots(log_times, self.df_tvc, self.knots_tvc, "_tvc"))
        self.knots_, self.knots_tvc_ = np.exp(knots[0]), np.exp(knots[1]) if len(knots) > 1 else None
        first, second = len(knots[0]) - 1, len(knots[-1]) - 1
        baseline = {0: INTERCEPT} | {j: f"log_time[{j}]" for j in range(1, first + 1)}
        terms = Terms.of(self._covariates, baseline, {first + j: f"log_time[{j}]" for j in range(1, second + 1)})
        self._curve = SplineCurve(terms, LINKS[self.scale], tuple(knots))
        return terms

    def _make_likelihood(self, covariates: Array, cohort: Cohort) -> SplineLikelihood:
        if (at_once := cohort.dead & (cohort.exit <= TIE)).any():
            warn(
                f"The model is in log time, so {counted(int(at_once.sum()), 'death')} at time 0 count as at "
                f"{self._earliest:.3g} years, half the shortest positive follow-up. To choose otherwise, change "
                "those times or remove the rows.",
                RoundingWarning,
            )
            cohort = replace(cohort, exit=np.where(at_once, self._earliest, cohort.exit))
        return SplineLikelihood(self._curve, covariates, cohort)

    def _finish(self) -> None:
        assert isinstance(self._likelihood, SplineLikelihood)
        self.n_negative_excess_ = self._likelihood.n_negative(self._optimum.theta)
        if self.n_negative_excess_ and self.converged_:
            warn(
                f"The fitted excess hazard is negative at {self.n_negative_excess_:,} of {self.n_deaths_:,} deaths, so "
                "relative survival rises there. That is allowed, but look at predictions past the data, such as life "
                "expectancy; a lower df or df_tvc usually removes it.",
                ModelFitWarning,
            )

    def _relative_survival(self) -> SplineCurve:
        return self._curve

    def _has_ratio(self) -> Array:
        constant = ~np.isin(self._terms.covariate, [0, *self._covariates.time_varying])
        return constant & (self._ratio_label is not None)

    def _family(self) -> str:
        return f"{self._scale}-scale"

    def _comparable(self, other: Any) -> float:
        dispersion = super()._comparable(other)
        for ours, theirs in ((self.knots_, other.knots_), (self.knots_tvc_, other.knots_tvc_)):
            linear = theirs is None or len(theirs) == 2
            if not linear and (ours is None or not np.isclose(theirs[:, None], ours).any(axis=1).all()):
                warn(
                    "The smaller model's knots are not among the larger's, so the test is only a rough guide. "
                    "Compare aic_.",
                    ModelFitWarning,
                )
                break
        return dispersion

    def _facts(self) -> Mapping[str, object]:
        negative = {"negative excess hazard": f"at {counted(self.n_negative_excess_, 'death')}"}
        knots = {"knots (years)": ", ".join(f"{knot:.3g}" for knot in self.knots_)}
        return {**super()._facts(), **knots, **(negative if self.n_negative_excess_ else {})}


def _time_knots(log_times: Array, df: int, knots: Any, suffix: str) -> Array:
    if knots is None:
        return centile_knots(log_times, df, "the death times", f"df{suffix}")
    if (years := check_knots(knots, f"knots{suffix}"))[0] <= 0:
        raise ValueError(f"knots{suffix} are years since diagnosis and must be above 0, not {knots!r}.")
    return np.log(years)
