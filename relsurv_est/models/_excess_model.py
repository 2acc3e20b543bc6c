"""What the excess-hazard models share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._checks import as_list
from ..core._measures import CRUDE, LIFETIME, SURVIVAL, YEARS_LOST
from ..core._query import Detail
from ..core._types import Array
from ..nonparametric._classical import net_survival
from ..reporting._curves import plot_curves
from ._averages import Solution
from ._excess import Curve, excess_means
from ._means import Mean, Wanted
from ._predictive import PredictiveModel
from ._sensitivity import direct_by_cell, theta_by_cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Past this many derivatives their memory outweighs the time that they save.
_MOST_DERIVATIVES = 50_000_000


@dataclass(repr=False, eq=False)
class ExcessHazardModel(PredictiveModel):
    _measures = (*SURVIVAL, "excess_hazard", *CRUDE, *LIFETIME, *YEARS_LOST)

    def _relative_survival(self) -> Curve:
        raise NotImplementedError

    def _reached(self) -> Array:
        return np.bincount(self._cohort.cells_at_death(), minlength=self._table.rates.size) > 0

    def _means(self, solution: Solution, wanted: Wanted, detail: Detail) -> dict[str, Mean]:
        means = excess_means(self._relative_survival(), solution.beta, wanted, Detail.SE in detail)
        return (
            {name: Mean(mean.value, mean.gradient @ solution.root) for name, mean in means.items()}
            if Detail.SE in detail
            else means
        )

    def _means_by_cell(self, solution: Solution, wanted: Wanted, *, direct: bool) -> dict[str, Mean] | None:
        if (
            wanted.patients.n_groups * len(wanted.times) * len(wanted.names) * self._table.rates.size
            > _MOST_DERIVATIVES
        ):
            return None
        curve, beta = self._relative_survival(), solution.beta
        slopes = self._basis.transform @ theta_by_cell(self._likelihood, solution, self._cohort)
        own = direct_by_cell(curve, beta, wanted) if direct else {}
        means = excess_means(curve, beta, wanted, True)
        return {name: Mean(mean.value, mean.gradient @ slopes + own.get(name, 0.0)) for name, mean in means.items()}

    def plot_fit(
        self, times: Any = None, *, by: str | Sequence[str] | None = None, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Check the model: its marginal relative survival, dashed, over the Pohar Perme estimate and its band.

        ``times`` is the last time to draw, or the very times, and ``by`` gives a pair of curves for each group.
        """
        self._check_fitted()
        grid, groups = self._plot_times(times, None, 201), self._patients.groups(as_list(by), "by=")
        ax = plot_curves(
            net_survival(self._cohort, groups, grid).table(level, None),
            list(groups.labels),
            ax,
            bands=True,
            prefix="Pohar Perme",
        )
        fitted = self._query(np.asarray(grid), "relative_survival", by=by).values()
        return plot_curves(fitted, list(groups.labels), ax, bands=False, dashed=True, prefix="Model")
