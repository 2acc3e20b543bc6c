"""Whether a fit can be trusted: its convergence, and its deaths against the observed ones."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..cohort._cohort import Cohort
from ..cohort._sensitivity import BEYOND_CHANCE
from ..columns._precision import MONTH
from ..core._checks import listed
from ..core._types import TIE, Array
from ..core._warnings import ModelFitWarning, warn
from ._basis import OrthogonalBasis
from ._estimation import Estimation
from ._newton import Optimum

#: Fitted deaths are far from the observed ones if they are off by this share, and by this many standard deviations.
_FAR_SHARE, _FAR_DEVIATIONS = 0.1, 4.5
_PATIENTS = 3000
#: The deaths are not compared at any earlier time than this, in years.
_EARLIEST_CHECK = 0.25


def report_aliased(names: Sequence[str]) -> None:
    if names:
        warn(
            f"Dropped as aliased, since earlier terms span them: {listed(names)}. The fitted values are unaffected; "
            "see aliased_.",
            ModelFitWarning,
        )


def report_optimum(
    optimum: Optimum, basis: OrthogonalBasis, names: Sequence[str], remedy: str, where: str = ""
) -> None:
    """Warn of a fit that has not converged, or whose coefficients have no finite best value."""
    if not optimum.converged:
        warn(f"The fit{where} did not converge, and its results cannot be trusted. {remedy}", ConvergenceWarning)
    elif optimum.boundless.size:
        movement = (
            np.abs(basis.transform @ optimum.boundless[: len(basis.inverse)])
            * np.linalg.norm(basis.inverse, axis=0)[:, None]
        )
        moving = (movement > 0.01 * movement.max(axis=0)).any(axis=1)
        warn(
            f"The fit{where} has no finite estimate of {listed(np.array(names)[moving])}: some group or period has no "
            "deaths beyond those expected, so its fitted hazard goes to 0. Those coefficients and that group's "
            "intervals mean nothing, though the rest of the fit stands. Merge the group with another, or leave it out.",
            ModelFitWarning,
        )


class FitChecks:
    """Warns, whenever results are asked for, of a fit that did not converge or that misses the observed deaths."""

    def __init__(self, estimation: Estimation | None, converged: bool, remedy: str) -> None:
        self.converged, self.remedy = converged, remedy
        self.estimation = None
        self.sound: set[float] = set()
        #: Whether a warning at the fit has put all of its results in doubt.
        self.poor = True
        # A fit that misses the deaths of the whole follow-up is reported now, and not again.
        if estimation is not None and converged and not _warn_of_misfit(estimation, np.inf):
            self.estimation = estimation
            self.poor = estimation.family.has_excess and _warn_of_no_excess(estimation)

    def check(self, times: Array) -> None:
        if not self.converged:
            warn(f"The fit did not converge, and its results cannot be trusted. {self.remedy}", ConvergenceWarning)
        if self.estimation is None:
            return
        cohort = self.estimation.cohort
        within = np.unique(times[(times >= _EARLIEST_CHECK) & (times < cohort.exit.max())])
        if cohort.unit:
            within = np.ceil(within / cohort.unit - 1e-9) * cohort.unit
        early = 0.0 if len(within) < 20 else 0.1
        for time in np.unique(np.quantile(within, [early, 0.5], method="lower")).tolist() if within.size else []:
            if time not in self.sound and _warn_of_misfit(self.estimation, time):
                return
            self.sound.add(time)


def _warn_of_no_excess(estimation: Estimation) -> bool:
    """An excess hazard is above 0 by its form, so near 0 its estimate and its error are no longer normal."""
    cohort = estimation.cohort
    weight = cohort.weight
    observed = cohort.weight @ cohort.dead
    # A part of the cohort settles nearly every case.
    for part, margin in ((cohort.take(estimation.some_rows(500)), 1.3), (cohort, 1.0)):
        hazard = np.nan_to_num(part.expected_deaths())
        expected = part.weight @ hazard * weight.sum() / part.weight.sum()
        if observed >= margin * expected + BEYOND_CHANCE * np.sqrt(expected * (weight**2).sum() / weight.sum()):
            return False
    warn(
        f"The data show no clear excess mortality: {observed:,.0f} deaths, where the life table expects "
        f"{expected:,.0f}. A model of the excess hazard is then unstable, and its intervals can be far too narrow. Use "
        "PoharPerme, or MultiplicativeRS for covariates.",
        ModelFitWarning,
    )
    return True


def _warn_of_misfit(estimation: Estimation, until: float) -> bool:
    """Compare the deaths up to a time with those that the model expects, in a few thousand of the patients."""
    rows = estimation.some_rows(_PATIENTS)
    rows = rows[estimation.cohort.entry[rows] < until - TIE]
    cohort = estimation.cohort.take(rows).censored(until)
    covariates = estimation.covariates[rows]
    fit = estimation.fit
    # Coarse follow-up does not tell for how long the dead were at risk.
    if cohort.unit > MONTH or not (cohort.exit > TIE).any() or not np.isfinite(fit.beta).all():
        return False
    weight = cohort.weight
    expected = fit.family.expected_deaths(fit.beta, covariates, cohort)
    observed = weight @ cohort.dead
    spread = np.sqrt(max(weight**2 @ cohort.dead, abs(expected) * (weight**2).sum() / weight.sum()))
    if not abs(observed - expected) > max(_FAR_SHARE * observed, _FAR_DEVIATIONS * spread):
        return False
    when = "" if np.isinf(until) else f" by time {until:.3g}"
    ratio = (
        f"{expected / observed:.2f} times as many deaths{when} as were seen"
        if observed
        else f"deaths{when}, and none was seen"
    )
    warn(
        f"The model expects {ratio}, so its predictions are off too. Its shape in time may be too stiff (give it more "
        "df or bands), follow-up may be rounded (see completed=), or the patients may outlive the life table, which an "
        "excess hazard cannot show. Compare it with a non-parametric estimate.",
        ModelFitWarning,
    )
    return True


def refuse_incomparable(small: Estimation, large: Estimation) -> None:
    """Refuse two fits whose likelihood ratio is not chi-squared, and warn if they are not quite nested."""
    if small.sandwich or large.sandwich:
        raise ValueError(
            "With weights or clusters the likelihood ratio is not chi-squared. Use the Wald tests in coefficients()."
        )
    if not np.allclose(_fingerprint(small.cohort), _fingerprint(large.cohort), rtol=1e-10, atol=0):
        raise ValueError("The two fits differ in their patients, follow-up or rate table. Fit both to the same data.")
    if large.family.description != small.family.description:
        raise ValueError(
            f"A {large.family.description} model is not nested in a {small.family.description} model, nor the reverse."
        )
    for ours, theirs in zip_longest(large.family.time_knots, small.family.time_knots):
        linear = theirs is None or len(theirs) == 2
        if not linear and (ours is None or not np.isclose(theirs[:, None], ours).any(axis=1).all()):
            warn(
                "The smaller model's knots are not among the larger's, so the test is only a rough guide. Compare "
                "aic_.",
                ModelFitWarning,
            )
            return


def _fingerprint(cohort: Cohort) -> list[float]:
    expected = cohort.people.hazard_until(cohort.exit).sum()
    return [len(cohort), cohort.dead.sum(), cohort.entry.sum(), cohort.exit.sum(), expected]
