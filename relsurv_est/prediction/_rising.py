"""Whether a negative excess hazard, which a spline of the cumulative hazard allows, matters to what was asked."""

import numpy as np

from ..cohort._sensitivity import SHARE_OF_SE
from ..columns._labels import members
from ..core._measures import LIFETIME, YEARS_LOST
from ..core._thinning import order_by_content, thinned
from ..core._types import Array
from ..core._warnings import ModelFitWarning, warn
from ..curves._spline import SplineCurve
from ..fitting._fit import Fit
from ._averages import TargetPopulation
from ._means import Profiles
from ._questions import AtTimes, Prediction

#: Within follow-up a level curve wavers, as Pohar Perme's does, and its interval allows for that. A rise counts there
#: if it passes this many standard errors. Past follow-up no data hold the curve back, and the usual share counts.
_WITHIN_FOLLOW_UP = 2.0
#: The least rise in survival that matters, and the least negative hazard.
_LEAST_RISE, _LEAST_HAZARD = 0.003, 0.001
#: The most people, settings and times that are looked at, and the latest time.
_PEOPLE, _SETTINGS, _TIMES, _LATEST = 300, 8, 40, 80.0


def warn_if_rising(fit: Fit, question: AtTimes, population: TargetPopulation, excess_until: float | None) -> None:
    curve = fit.curve
    start = question.given or 0.0
    end = min(question.horizon, excess_until or np.inf, _LATEST)
    if not isinstance(curve, SplineCurve) or end <= start or not np.isfinite(fit.root).all():
        return
    if set(question.measures) <= {"expected_survival", "expected_life_expectancy"}:
        return
    grid = start + (end - start) * np.linspace(0, 1, _TIMES + 1)[1:] ** 2
    asked = np.unique(question.times[(question.times > start) & (question.times <= end)])
    times = np.union1d(grid, thinned(asked, _TIMES))
    slopes = curve.splines.at(times, derivative=True)
    proportional = not curve.terms.covariate[curve.terms.time > 0].any()
    if proportional and (slopes[:, curve.terms.time] @ fit.beta >= 0).all():
        return
    # An integral feels a rise at any time, and the other measures only at the times that are asked for.
    integrated = set(question.measures) & {*LIFETIME, *YEARS_LOST, "crude_disease", "crude_other"}
    felt = np.ones(len(times), bool) if integrated else np.isin(times, [*asked, times[-1]])
    prediction = Prediction(fit=fit, excess_until=excess_until, gradients=True)
    for k in thinned(np.arange(population.n_scenarios), _SETTINGS).tolist():
        profiles = _some_profiles(population, k)
        if not len(profiles.weight) or (curve.terms.predictor(fit.beta, profiles.covariates, slopes) >= 0).all():
            continue
        seen = _rise(prediction, profiles, question, times, felt)
        if seen is None and "excess_hazard" in question.measures:
            seen = _negative_hazard(prediction, profiles, times[np.isin(times, asked)])
        if seen is not None:
            remedy = "" if curve.splines.cure else " scale='log-hazard' always does, and excess_until= ends it."
            warn(
                f"The fitted excess hazard is negative {seen}. The spline may be too free, or the patients may outlive "
                f"the life table. A lower df or df_tvc usually removes it.{remedy}",
                ModelFitWarning,
            )
            return


def _some_profiles(population: TargetPopulation, k: int) -> Profiles:
    covariates, people = population.scenario(k)
    weight, group = population.weight[population.order], population.groups.codes[population.order]
    rows = np.flatnonzero(weight > 0)
    if len(rows) > _PEOPLE:
        further = () if people is None else (people.age[rows],)
        rows = np.sort(rows[thinned(order_by_content(*covariates[rows].T, *further), _PEOPLE)])
    codes, group = np.unique(group[rows], return_inverse=True)
    shares = weight[rows] / np.bincount(group, weight[rows])[group]
    return Profiles(covariates[rows], None if people is None else people.take(rows), shares, group, len(codes))


def _with_errors(prediction: Prediction, profiles: Profiles, measure: str, times: Array, given: float | None) -> Array:
    (mean,) = prediction.measures(profiles, [measure], times, given, np.empty(0))
    return np.array([mean.value, np.linalg.norm(mean.gradient @ prediction.fit.root, axis=-1)])


def _rise(prediction: Prediction, profiles: Profiles, question: AtTimes, times: Array, felt: Array) -> str | None:
    survival, se = _with_errors(prediction, profiles, "relative_survival", times, question.given)
    rise = survival - np.minimum.accumulate(survival, axis=1)
    last_followed = np.searchsorted(times, question.last_follow_up, side="right")
    later = times > question.last_follow_up
    rise_later = (rise - np.pad(rise, ((0, 0), (1, 0)))[:, [last_followed]]) * later
    counted = np.where(rise > _WITHIN_FOLLOW_UP * se, rise, np.where(rise_later > SHARE_OF_SE * se, rise_later, 0.0))
    if profiles.people is not None:  # It matters only for those who are still alive.
        alive = np.exp(-profiles.people.hazard_at(times)) * profiles.weight[:, None]
        counted = counted * [alive[rows].sum(axis=0) for rows in members(profiles.group, profiles.n_groups)]
    counted = np.nan_to_num(counted) * felt
    if counted.max() <= _LEAST_RISE:
        return None
    group, time = np.unravel_index(counted.argmax(), counted.shape)
    where = ", past the last follow-up" if later[time] else ""
    return f"at times, so that relative survival rises by {rise[group, time]:.2g} up to {times[time]:.3g} years{where}"


def _negative_hazard(prediction: Prediction, profiles: Profiles, times: Array) -> str | None:
    if not times.size:
        return None
    hazard, se = _with_errors(prediction, profiles, "excess_hazard", times, None)
    negative = (-hazard > np.maximum(SHARE_OF_SE * se, _LEAST_HAZARD)).any(axis=0)
    return f"at {times[negative][0]:.3g} years" if negative.any() else None
