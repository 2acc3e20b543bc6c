"""The flexible parametric relative survival model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from ..cohort._cohort import Reading
from ..cohort._formula import sides
from ..core import _rules as rules
from ..core._checks import check_count, counted
from ..core._types import Array
from ..design._factors import INTERCEPT
from ..design._splines import MAX_DF, centile_knots, centiles, check_knots
from ..design._terms import Covariates, Terms
from ..documents._entry import Entry
from ..families._log_hazard import LogHazardFamily
from ..families._log_time import LogTimeSplines, earliest_time
from ..families._royston_parmar import SplineFamily, SplineLikelihood
from ..families._time_grid import TimeGrid
from ..fitting._estimation import Estimation
from ..fitting._family import Specification
from ._excess_model import ExcessHazardModel
from ._regression import SavedAs

ModelScale = Literal["hazard", "odds", "probit", "log-hazard"]
_STATA_SCALES = {
    "lnhazard": "log-hazard",
    "loghazard": "log-hazard",
    "log_hazard": "log-hazard",
    "lncumhazard": "hazard",
    "lnodds": "odds",
    "logit": "odds",
    "normal": "probit",
}


def _read_knots(entry: Entry) -> Array:
    return entry.rising(2, 100, 0)


def _read_any_knots(entry: Entry) -> Array | None:
    return _read_knots(entry) if entry else None


@dataclass(repr=False, eq=False, kw_only=True)
class FlexibleParametricRS(ExcessHazardModel):
    """Royston and Parmar's model of the excess hazard: log Λ(t | x) = s(log t) + xβ + Σ sⱼ(log t)·xⱼ.

    Each s is a restricted cubic spline, so beyond the last death the model goes on as a Weibull. The excess
    hazard may be negative; only the total hazard must be positive. A death at time 0 has no log time, and is
    moved, with a warning, to half the shortest positive follow-up.

    The measures are ``relative_survival``, ``excess_hazard``, ``all_cause_survival``, ``expected_survival``,
    ``all_cause_death``, ``crude_disease``, ``crude_other``, ``life_expectancy``, ``expected_life_expectancy``,
    ``loss_in_life_expectancy``, ``proportion_of_life_lost``, ``years_lost_disease`` and ``years_lost_other``,
    and ``all_cause_hazard``. With ``rate_table=None`` it is a model of all-cause survival.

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
    center_tvc : bool
        Whether columns other than 0/1 are centred on their fitted means before they vary with time. Otherwise, as in
        Stata, the fit depends on where their zero lies, because the two splines have different knots.
    scale : {"hazard", "log-hazard", "odds", "probit"}
        What is modelled: the log cumulative excess hazard; the log excess hazard, which keeps it positive; the log
        odds of net death; or its probit.
    cure : bool
        Take there to be no excess hazard from the last knot on (Andersson et al. 2011). A knot is added at the 95th
        centile of the death times, and so are the measures ``cure_fraction`` and ``uncured_survival``.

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
    center_tvc: bool = True
    scale: ModelScale = "hazard"
    cure: bool = False

    _term_options = ("tvc",)
    _saved_as = SavedAs(
        "flexible_model",
        {"spline": SplineFamily, "spline_log_hazard": LogHazardFamily},
        {"knots": _read_knots, "knots_tvc": _read_any_knots, "n_negative_excess": Entry.count},
    )
    _advice_on_time = "name the covariate in tvc="
    _remedy = (
        "Lower df or df_tvc, take terms out of tvc, merge small categories, or set max_time where deaths become "
        "sparse. With no excess mortality at all, the model has no maximum."
    )

    def _specify(self, reading: Reading) -> Specification:
        cohort = reading.cohort
        centring = cohort.weight * cohort.first_rows if self.center_tvc else None
        design, covariates = Covariates.learn(sides(self.formula)[1], self.tvc, reading.records, centring)
        earliest = earliest_time(cohort)
        log_times = np.log(np.maximum(cohort.exit[cohort.dead], earliest))
        knots = [self._time_knots(log_times, self.df, self.knots, "")]
        if design.time_varying:
            knots.append(self._time_knots(log_times, self.df_tvc, self.knots_tvc, "_tvc"))
        if self.cure and self.rate_table is None:
            # With no other cause of death, none can fall where the hazard has reached 0.
            knots = [np.append(own[:-1], max(own[-1], log_times.max() + 0.05)) for own in knots]
        splines = LogTimeSplines(tuple(knots), self.cure)
        first, second = splines.widths[0], splines.widths[-1]
        baseline = {0: INTERCEPT} | {j: f"log_time[{j}]" for j in range(1, first + 1)}
        terms = Terms.of(design, baseline, {first + j: f"log_time[{j}]" for j in range(1, second + 1)})
        if self.scale != "log-hazard":
            return Specification(design, covariates, SplineFamily(terms, self.scale, splines, earliest))
        grid = TimeGrid.between(float(splines.bends.min()), float(cohort.exit.max()), splines.bends, 0.0)
        return Specification(design, covariates, LogHazardFamily(terms, splines, grid, earliest))

    def _check_options(self) -> None:
        if (meant := _STATA_SCALES.get(str(self.scale).lower())) is not None:
            raise ValueError(f"scale={self.scale!r} is written scale={meant!r} here.")
        if self.scale not in get_args(ModelScale):
            raise ValueError(
                f"scale={self.scale!r} is not available. Choose from 'hazard' (the log cumulative hazard), "
                "'log-hazard' (the log hazard), 'odds' and 'probit'."
            )
        super()._check_options()
        if self.cure and self.scale == "log-hazard":
            raise ValueError("A log hazard cannot reach 0, so cure=True needs another scale. Leave scale= out.")
        check_count("df_tvc", self.df_tvc, 1, MAX_DF)

    def _time_knots(self, log_times: Array, df: int, knots: Sequence[float] | None, suffix: str) -> Array:
        """In log years."""
        if knots is not None:
            if (years := check_knots(knots, f"knots{suffix}"))[0] <= 0:
                raise ValueError(f"knots{suffix} are years since diagnosis and must be above 0, not {knots!r}.")
            placed = np.log(years)
        else:
            placed = centile_knots(log_times, df, "the death times", f"df{suffix}")
            if self.cure and np.abs(placed - (late := centiles(log_times, (0, 95))[1])).min() > 1e-9:
                placed = np.sort(np.append(placed, late))
            if self.cure and placed[-1] - placed[-2] > np.log(rules.LONGEST_CURE_TAIL):
                # The curve levels off at the last knot alone, unless one near the last deaths of the disease lets it.
                placed = np.insert(placed, -1, placed[-2] + np.log(2))
        if self.cure and len(placed) < 3:
            raise ValueError(
                f"With cure=True a spline needs three or more knots. Give knots{suffix}, or raise df{suffix}."
            )
        return placed

    def _record(self, estimation: Estimation) -> None:
        baseline, *varying = map(np.exp, estimation.family.time_knots)
        self.knots_ = baseline
        self.knots_tvc_ = varying[0] if varying else None
        self.n_negative_excess_ = 0
        if isinstance(estimation.likelihood, SplineLikelihood):
            self.n_negative_excess_ = estimation.likelihood.n_negative(estimation.optimum.theta)

    def _ratio_label(self) -> str | None:
        return {"odds": "Odds ratio of net death", "probit": None}.get(self.scale, self._hazard_ratio())

    def _facts(self) -> Mapping[str, object]:
        negative = {"negative excess hazard": f"at {counted(self.n_negative_excess_, 'death')}"}
        knots = {"knots (years)": ", ".join(f"{knot:.3g}" for knot in self.knots_)}
        return {**super()._facts(), **knots, **(negative if self.n_negative_excess_ else {})}
