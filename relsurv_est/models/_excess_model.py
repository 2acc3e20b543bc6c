"""What the excess-hazard models add to the others: more measures, a life table that may be left out, and plots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._checks import as_list
from ..core._flags import flags_shown_otherwise
from ..core._measures import Quantity
from ..core._types import Times
from ..means._options import Options
from ..nonparametric.estimators._classical import net_survival
from ..population._axes import Axes as TableAxes
from ..population._mortality import Mortality
from ..reporting._crude import plot_stacked
from ..reporting._curves import plot_curves
from ..reporting._smooths import plot_surface
from ._regression import RegressionModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_MORTALITY = Mortality(TableAxes(np.zeros(1), None, np.inf, {}), np.zeros((1, 1, 1)))


@dataclass(repr=False, eq=False)
class ExcessHazardModel(RegressionModel):
    def _mortality(self) -> Mortality:
        return _NO_MORTALITY if self.rate_table is None else super()._mortality()

    @property
    def _is_all_cause(self) -> bool:
        """As it was fitted."""
        return self._options["rate_table"] is None

    def _offers(self, quantity: Quantity) -> bool:
        about_other_causes = quantity.net is None or quantity.expected == "deaths"
        return super()._offers(quantity) and not (self._is_all_cause and about_other_causes)

    def _usual_measures(self) -> Sequence[str]:
        return ("all_cause_survival",) if self._is_all_cause else self._default_measures

    def _about(self, reference: Mortality | None = None, given: float | None = None) -> dict[str, Any]:
        if self._is_all_cause and reference is not None:
            raise ValueError("An all-cause model has no other causes to replace. Fit it with a rate_table.")
        about = super()._about(reference, given)
        return {name: fact for name, fact in about.items() if name != "life table" or not self._is_all_cause}

    def _hazard_ratio(self) -> str:
        return "Hazard ratio" if self._is_all_cause else "Excess hazard ratio"

    def plot_fit(
        self,
        times: Times = None,
        *,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Check the model: its marginal relative survival, dashed, over the Pohar Perme estimate and its band.

        ``times`` is the last time to draw, or the very times, and ``by`` gives a pair of curves for each group.
        """
        self._check_fitted()
        estimation = self._predictor.fitted("the Pohar Perme estimate", "Use plot(data=...), or fit the model again.")
        grid = self._plot_times(times, None, 201)
        groups = estimation.records.groups(as_list(by), "by=")
        with flags_shown_otherwise():
            observed = net_survival(estimation.cohort, groups, grid).table(level, None)
            predicted = self._at_times(grid, "relative_survival", Options(by=by)).values()
        labels = list(groups.labels)
        ax = plot_curves(
            observed, labels, ax, bands=True, prefix="Kaplan-Meier" if self._is_all_cause else "Pohar Perme"
        )
        return plot_curves(predicted, labels, ax, bands=False, dashed=True, prefix="Model")

    def plot_stacked(self, times: Times = None, *, ax: Any = None, **options: Any) -> Any:
        """Stack the probabilities of death from the disease and from other causes, a panel for each group or setting.

        ``times`` is the last time to draw, or the very times, and ``options`` are those of `summary`. ``ax`` and the
        result are one Axes or, with several panels, an array of them.
        """
        self._check_fitted()
        asked = Options.of(options)
        if asked.total:
            raise ValueError("This plot shows probabilities. Leave out total=True.")
        query = self._at_times(self._plot_times(times, asked.given, 101), ["crude_disease", "crude_other"], asked)
        return plot_stacked(self._to_draw(query), list(query.groups), ax)

    def plot_surface(
        self,
        times: Times = None,
        measure: str = "excess_hazard",
        *,
        over: str = "age",
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Draw a measure over time and a covariate, as a map of contours.

        ``over`` is set for everyone to each value from its 1st to its 99th centile. ``times`` is the last time to draw,
        or the very times. ``options`` are those of `summary`, and must leave one group: give ``data=`` with one row for
        the hazard of one kind of patient.
        """
        measure = self._one_measure(measure)
        asked = Options.of(options)
        if asked.by is not None or not isinstance(asked.at, Mapping | None):
            raise ValueError("A surface is of one group. Leave out by=, and give at= as one dictionary.")
        grid = self._plot_times(times, asked.given, 121)
        values = self._predictor.grid_of(over, asked.data)
        grid = grid[grid > 0]
        settings = [{over: value, **(asked.at or {})} for value in values]
        table = self._at_times(grid, measure, replace(asked, at=settings), run=1).values()
        return plot_surface(grid, values, table["estimate"].to_numpy().reshape(len(values), -1), over, measure, ax)
