"""Whether a negative excess hazard, which a spline of the cumulative hazard allows, matters to what was asked."""

from dataclasses import replace

import numpy as np

from ..cohort._sensitivity import SHARE_OF_SE
from ..columns._labels import members
from ..core._measures import MEASURES
from ..core._thinning import order_by_content, thinned
from ..core._types import Array
from ..core._warnings import ModelFitWarning, warn
from ..fitting._fit import Fit
from ..means._means import Profiles
from ..means._options import Options
from ._averages import TargetPopulation
from ._questions import AtTimes, Prediction

#: Within follow-up a level curve wavers, as Pohar Perme's does, and its interval allows for that. A rise counts there
#: if it passes this many standard errors. Past follow-up no data hold the curve back, and the usual share counts.
_WITHIN_FOLLOW_UP = 2.0
#: The least rise in survival that matters, and the least negative hazard.
_LEAST_RISE, _LEAST_HAZARD = 0.003, 0.001
#: The most people, settings and times that are looked at, and the latest time.
_PEOPLE, _SETTINGS, _TIMES, _LATEST = 300, 8, 40, 80.0


def warn_if_rising(fit: Fit, question: AtTimes, population: TargetPopulation, options: Options) -> None:
    family = fit.family
    measures = [MEASURES[name] for name in question.measures]
    start = options.start
    end = min(question.horizon, options.excess_until or np.inf, _LATEST)
    if end <= start or not np.isfinite(fit.root).all() or all(measure.of_population for measure in measures):
        return
    grid = start + (end - start) * np.linspace(0, 1, _TIMES + 1)[1:] ** 2
    asked = np.unique(question.times[(question.times > start) & (question.times <= end)])
    times = np.union1d(grid, thinned(asked, _TIMES))
    if not family.can_rise(fit.beta, times):
        return
    # An integral feels a rise at any time, and the other measures only at the times that are asked for.
    felt = np.isin(times, [*asked, times[-1]]) | any(measure.is_integral for measure in measures)
    prediction = Prediction(fit=fit, options=options, gradients=True)
    for k in thinned(np.arange(population.n_scenarios), _SETTINGS).tolist():
        profiles = _some_profiles(population, k)
        if not len(profiles.weight) or not family.can_rise(fit.beta, times, profiles.covariates):
            continue
        seen = _rise(prediction, profiles, question, times, felt)
        if seen is None and "excess_hazard" in question.measures:
            from_diagnosis = replace(prediction, options=replace(options, given=None))
            seen = _negative_hazard(from_diagnosis, profiles, times[np.isin(times, asked)])
        if seen is not None:
            remedy = "" if family.cures else " scale='log-hazard' always does, and excess_until= ends it."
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


def _rise(prediction: Prediction, profiles: Profiles, question: AtTimes, times: Array, felt: Array) -> str | None:
    (mean,) = prediction.measures(profiles, ["relative_survival"], times)
    survival, se = mean.value, prediction.standard_errors(mean)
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
    (hazard,) = prediction.measures(profiles, ["excess_hazard"], times)
    negative = (-hazard.value > np.maximum(SHARE_OF_SE * prediction.standard_errors(hazard), _LEAST_HAZARD)).any(axis=0)
    return f"at {times[negative][0]:.3g} years" if negative.any() else None
