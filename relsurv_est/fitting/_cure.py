"""Whether the data bear out the assumption of cure."""

import numpy as np

from ..core._warnings import ModelFitWarning, warn
from ..curves._spline import LINKS, SplineCurve
from ._fitting import Fitting
from ._newton import maximise
from ._royston_parmar import SplineLikelihood

#: Excess mortality is clear if it is this many standard errors above 0, and this many deaths a person-year.
_DEVIATIONS, _LEAST_HAZARD = 2.5, 0.004


def warn_if_not_cured(fitting: Fitting) -> None:
    """Fit the same model without cure, starting from this one, and look at its excess hazard at the last knot."""
    curve, cohort = fitting.curve, fitting.cohort
    assert isinstance(curve, SplineCurve)
    assert isinstance(fitting.likelihood, SplineLikelihood)
    free = fitting.likelihood.with_line()
    start = np.append(fitting.optimum.theta, 0.0)
    optimum = maximise(free, free.objective(fitting.resample()), [start], tolerance=2.0)
    if not optimum.converged:
        return
    # From the last knot on, η rises by the line alone.
    end, slope, rows = min(curve.cured_at, cohort.exit.max()), optimum.theta[-1], fitting.some_rows(2000)
    basis = curve.splines.at(np.array([curve.cured_at]))
    eta = curve.terms.predictor(fitting.coefficients(optimum.theta[:-1]), fitting.covariates[rows], basis)[:, 0]
    cumulative, rise, *_ = LINKS[curve.scale](eta + slope * np.log(end))
    hazard = np.average(rise, weights=cohort.weight[rows] * np.exp(-cumulative) + 1e-300) * slope / end
    se = np.linalg.norm(optimum.root[-1]) * np.sqrt(np.sum(fitting.weight**2) / np.sum(fitting.weight))
    if slope > _DEVIATIONS * se and hazard > _LEAST_HAZARD:
        warn(
            f"Without the assumption of cure, the excess hazard at {end:.3g} years is still {hazard:.2g} a year, "
            "clearly above 0. The cure fraction is then little more than relative survival at that time, and too high. "
            "Fit without cure=True, or with longer follow-up.",
            ModelFitWarning,
        )


def largest_rise(fitting: Fitting) -> float:
    """The most that anyone's fitted relative survival rises from an earlier low, within the follow-up."""
    times = np.linspace(0, fitting.cohort.exit.max(), 61)[1:]
    covariates = fitting.covariates[fitting.some_rows(50)]
    assert isinstance(fitting.curve, SplineCurve)
    survival = fitting.curve.survival(fitting.fit.beta, covariates, times).value
    return float((survival - np.minimum.accumulate(survival, axis=1)).max())
