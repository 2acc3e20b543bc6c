"""Whether a model that takes each death at the middle of its completed unit is misled by that."""

from collections.abc import Callable

import numpy as np

from ..cohort._coarseness import Coarseness
from ..cohort._cohort import Cohort
from ..cohort._gauge import seriousness
from ..core._warnings import held_warnings
from ..curves._log_hazard import LogHazardCurve
from ..curves._relative import RelativeCurve
from ..fitting._fitting import Fitting
from ._means import Mean, Patients
from ._questions import Source

#: The mean survival of so many patients is compared, at these years.
_PATIENTS, _YEARS = 500, np.array([1.0, 2.0, 5.0, 10.0])


def warn_if_too_coarse(fitting: Fitting, fit_to: Callable[[Cohort], Fitting]) -> None:
    """Fit the model to the finer reading too, and compare survival at whole years.

    A spline of the cumulative hazard needs no middle, since it has the chance of dying within the unit. A piecewise
    model is not checked: what it makes of exact times within a band is no nearer the truth.
    """
    cohort, fit = fitting.cohort, fitting.fit
    if not isinstance(fit.curve, LogHazardCurve | RelativeCurve) or (coarseness := Coarseness.of(cohort)) is None:
        return
    with held_warnings():
        finer = fit_to(coarseness.spread_out(cohort, np.zeros(len(cohort), int), *fitting.covariates.T))
    if not finer.converged:
        return
    rows = fitting.some_rows(_PATIENTS)
    weight = cohort.weight[rows] / cohort.weight[rows].sum()
    measure = "relative_survival" if isinstance(fit.curve, LogHazardCurve) else "all_cause_survival"
    times = _YEARS[: max(int(np.searchsorted(_YEARS, cohort.exit.max(), side="right")), 1)]

    def survival(own: Fitting) -> Mean:
        patients = Patients(own.covariates[rows], cohort.people.take(rows), weight, np.zeros(len(rows), int), 1)
        return Source(fit=own.fit, gradients=True).measures(patients, [measure], times, None, np.empty(0))[0]

    as_read, other = survival(fitting), survival(finer)
    gradient, size = as_read.gradient[0], len(fit.root)
    se = np.linalg.norm(np.hstack([gradient[:, :size] @ fit.root, gradient[:, size:]]), axis=1)
    shift = (other.value - as_read.value)[0]
    worst = int(seriousness(shift, se).argmax())
    if seriousness(shift, se)[worst] > 1:
        instead = "FlexibleParametricRS on its default scale allows for the rounding."
        coarseness.warn(f"this model's {measure} at time {times[worst]:g}", shift[worst], instead)
