"""Whether the data bear out the assumption of cure."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..cohort._cohort import thinned_rows
from ..core._warnings import ModelFitWarning, held_warnings, warn
from ..curves._spline import SplineCurve
from ..design._terms import Terms
from ._fitting import Fitting, likelihood_of
from ._newton import Resample, maximise

#: Excess mortality is clear if it is this many standard errors above 0, and this many deaths a person-year.
_DEVIATIONS, _LEAST_HAZARD = 2.5, 0.004
_PATIENTS = 4000


def warn_if_not_cured(fitting: Fitting) -> None:
    """Fit the same model without cure to a few thousand of the patients, and look at its excess hazard at the end."""
    curve = fitting.curve
    assert isinstance(curve, SplineCurve)
    rows = thinned_rows(len(fitting.cohort), _PATIENTS)
    cohort, covariates = fitting.cohort.take(rows), fitting.covariates[rows]
    end = np.array([min(curve.cured_at, cohort.exit.max())])
    # A line in log t is the one column that the baseline of a cure model lacks.
    terms, splines = curve.terms, replace(curve.splines, line=True)
    terms = Terms(np.append(terms.covariate, 0), np.append(terms.time, 1 + sum(splines.widths)), [*terms.names, "line"])
    free = replace(curve, terms=terms, splines=splines)
    with held_warnings():
        likelihood = likelihood_of(free, covariates, cohort)
    # In units of the first fit's standard errors, with the line beside them, there is no need to look for a basis.
    directions = block_diag(fitting.coefficients(fitting.optimum.root), 0.01)
    likelihood.rebase(directions)
    start = np.append(np.linalg.solve(fitting.optimum.root, fitting.optimum.theta), 0.0)
    weight = cohort.weight / cohort.weight.mean()
    optimum = maximise(likelihood, likelihood.objective(Resample(np.ones(len(rows)), weight)), [start], tolerance=0.3)
    if not optimum.converged:
        return
    beta = directions @ optimum.theta
    hazard = (
        weight
        @ free.density(beta, covariates, end).value[:, 0]
        / (weight @ free.survival(beta, covariates, end).value[:, 0])
    )
    se = np.linalg.norm(optimum.root[-1]) * np.sqrt(np.mean(weight**2))
    if optimum.theta[-1] > _DEVIATIONS * se and hazard > _LEAST_HAZARD:
        warn(
            f"Without the assumption of cure, the excess hazard at {end[0]:.3g} years is still {hazard:.2g} a year, "
            "clearly above 0. The cure fraction is then little more than relative survival at that time, and too high. "
            "Fit without cure=True, or with longer follow-up.",
            ModelFitWarning,
        )
