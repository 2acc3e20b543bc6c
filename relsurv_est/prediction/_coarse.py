"""Whether follow-up in completed units is too coarse for a model, or for a question that is put to it."""

from collections.abc import Callable

import numpy as np

from ..cohort._coarse_results import CheckedForCoarseness
from ..cohort._coarseness import LOWER_POWER, Coarseness
from ..cohort._cohort import Cohort
from ..cohort._sensitivity import seriousness
from ..columns._labels import Groups
from ..columns._precision import MONTH
from ..core._measures import MEASURES
from ..core._query import Evaluator
from ..core._types import Array
from ..core._warnings import RoundingWarning, held_warnings, warn
from ..fitting._estimation import Estimation
from ..fitting._family import Specification
from ..means._means import Profiles
from ..means._options import Options
from ._questions import AtTimes, Prediction, Question

#: The mean survival of so many patients is compared, at these years.
_PATIENTS, _YEARS = 500, np.array([1.0, 2.0, 5.0, 10.0])
#: Months are let pass. Two fits to them differ more by their knots than by the rounding, and every plot passes through
#: the first month, on which no report rests.
_FINE_ENOUGH = MONTH
#: The power of time with which the cumulative hazard of a cancer usually rises at first.
_USUAL_POWER = 0.7


def warn_if_too_coarse(estimation: Estimation, specify: Callable[[Cohort], Specification]) -> None:
    """Fit the model to the finer reading too, and compare survival at whole years."""
    cohort, family = estimation.cohort, estimation.family
    coarseness = Coarseness.of(cohort)
    if coarseness is None or cohort.unit <= _FINE_ENOUGH or family.allows_for_units:
        return
    with held_warnings():
        spread_out = coarseness.spread_out(cohort, np.zeros(len(cohort), int), *estimation.covariates.T)
        finer = Estimation(specify(spread_out), spread_out, estimation.records)
    if not finer.converged:
        return
    rows = estimation.some_rows(_PATIENTS)
    weight = cohort.weight[rows] / cohort.weight[rows].sum()
    measure = "relative_survival" if family.has_excess else "all_cause_survival"
    times = _YEARS[: max(int(np.searchsorted(_YEARS, cohort.exit.max(), side="right")), 1)]

    def survival(own: Estimation) -> tuple[Array, Array]:
        profiles = Profiles(own.covariates[rows], cohort.people.take(rows), weight, np.zeros(len(rows), int), 1)
        prediction = Prediction(fit=own.fit, options=Options(), gradients=True)
        (mean,) = prediction.measures(profiles, [measure], times)
        return mean.value[0], prediction.standard_errors(mean)[0]

    as_read, se = survival(estimation)
    shift = survival(finer)[0] - as_read
    worst = int(seriousness(shift, se).argmax())
    if seriousness(shift, se)[worst] > 1:
        instead = "FlexibleParametricRS on its default scale gives survival at the ends of the units."
        words = coarseness.in_words(f"this model's {measure} at time {times[worst]:g}", shift[worst])
        warn(f"{words} {instead}", RoundingWarning)


def checked_within_first_unit(evaluator: Evaluator, question: Question, unit: float) -> Evaluator:
    """The data say nothing of the inside of the first unit, so there a model's curve is its own guess."""
    if unit <= _FINE_ENOUGH:
        return evaluator
    coarseness = Coarseness(np.array([0.0, unit]), of_data=True)
    own = np.array([not MEASURES[name].of_population for name in question.measures])[:, None]

    def describe(measure: int, position: int) -> str:
        return f"{question.measures[measure]} within the first of them"

    def other(values: Array) -> Array:
        if not isinstance(question, AtTimes):
            return np.where(own & (values < unit), unit * (values / unit) ** (1 / LOWER_POWER), values)
        share = np.where((question.times > 0) & (question.times < unit), question.times / unit, 1.0)
        factor = np.where(own, share ** (_USUAL_POWER * (LOWER_POWER - 1)), 1.0)
        survival = np.array([MEASURES[name].falls for name in question.measures])[:, None]
        return np.where(survival, np.abs(values) ** factor, values * factor)

    return CheckedForCoarseness(evaluator, other, coarseness, Groups(np.zeros(0, int), {}, 1), describe)
