"""What every model fitted by maximum likelihood reports."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from ..core._checks import as_list, check_choice, listed
from ..core._significance import ChiSquaredTest, chi_squared_test
from ..core._warnings import ModelFitWarning, warn
from ..reporting._coefficients import plot_coefficients
from ..reporting._display import Displayed
from ._basis import Basis
from ._newton import Optimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LikelihoodFit(Displayed):
    log_likelihood_: float
    aic_: float
    bic_: float
    n_parameters_: int
    converged_: bool
    #: The terms that were dropped because earlier ones span them.
    aliased_: list[str]

    #: What exp(coefficient) is, or None if it has no meaning.
    _ratio_label: str | None

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        raise NotImplementedError

    def _record_likelihood(self, value: float, n_parameters: int, n_observations: int) -> None:
        self.log_likelihood_, self.n_parameters_ = value, n_parameters
        self.aic_, self.bic_ = (-2 * value + penalty * n_parameters for penalty in (2, float(np.log(n_observations))))

    def _comparable(self, other: Any) -> float:
        """Refuse a fit whose likelihood cannot be set against this one's; else give the dispersion."""
        raise NotImplementedError

    def likelihood_ratio_test(self, other: "LikelihoodFit") -> ChiSquaredTest:
        """Test the smaller of two nested fits of the same data against the larger, given in either order.

        Splines of different ``df`` are nested only if the knots of one are among those of the other; compare
        them by ``aic_`` otherwise. Returns a named tuple of ``statistic``, ``df`` and ``p_value``.
        """
        if type(other) is not type(self):
            raise ValueError(
                f"A {type(self).__name__} can be tested only against another, not a {type(other).__name__}."
            )
        for fit in (self, other):
            fit._check_fitted()
            if not fit.converged_:
                raise ValueError(
                    "One of the fits did not converge, so its likelihood is no maximum. Simplify that model."
                )
        small, large = sorted((self, other), key=lambda fit: fit.n_parameters_)
        statistic = 2 * (large.log_likelihood_ - small.log_likelihood_) / large._comparable(small)
        if small.n_parameters_ == large.n_parameters_ or statistic < -1e-6:
            raise ValueError("Neither fit is nested in the other, so the test does not apply. Compare their aic_.")
        return chi_squared_test(max(statistic, 0), large.n_parameters_ - small.n_parameters_)

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the coefficients with their intervals, as ratios where they are ratios.

        ``terms`` chooses among the rows of `coefficients`; the default is all but the baseline's.
        """
        table = self.coefficients(level=level)
        table.index = pd.Index([" ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index])
        for term in as_list(terms):
            check_choice("terms", term, list(table.index))
        chosen = as_list(terms) or [name for name in table.index if not self._is_baseline(name)] or list(table.index)
        table = table.loc[chosen]
        return plot_coefficients(table, self._ratio_label if table["ratio"].notna().all() else None, ax)

    def _is_baseline(self, term: str) -> bool:
        return term.endswith("Intercept")


def report_aliased(names: Sequence[str]) -> None:
    if names:
        warn(
            f"Dropped as aliased, since earlier terms span them: {listed(names)}. The fitted values are unaffected; "
            "see aliased_.",
            ModelFitWarning,
        )


def report_optimum(optimum: Optimum, basis: Basis, names: Sequence[str], remedy: str, where: str = "") -> None:
    """Warn of a fit that has not converged, or whose coefficients have no finite best value."""
    if not optimum.converged:
        warn(
            f"The fit{where} did not converge in {optimum.iterations} iterations, and its results cannot be trusted. "
            f"{remedy}",
            ConvergenceWarning,
        )
    elif optimum.boundless.size:
        movement = np.abs(basis.transform @ optimum.boundless) * np.linalg.norm(basis.inverse, axis=0)[:, None]
        moving = (movement > 0.01 * movement.max(axis=0)).any(axis=1)
        warn(
            f"The fit{where} has no finite estimate of {listed(np.array(names)[moving])}: some group or period has no "
            "deaths beyond those expected, so its fitted hazard goes to 0. Those coefficients and that group's "
            "intervals mean nothing, though the rest of the fit stands. Merge the group with another, or leave it out.",
            ModelFitWarning,
        )
