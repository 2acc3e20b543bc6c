"""Answering ``plot`` with calls of ``summary`` and ``contrast``, where a strategy refits or pools."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..cohort._estimator import SurvivalEstimator, curve_plot_of
from ..core._flags import flags_shown_otherwise
from ..design._ranges import covariate_grid, covariate_range
from ..prediction._scenarios import scenarios
from ..reporting._curves import CurvePlot
from ._refit import Call, label_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_from_tables(
    call: Call, table_for: Callable[[Call], pd.DataFrame], final: object, people: Callable[[], pd.DataFrame]
) -> "Axes":
    """Answer a call of ``plot``. ``final`` is the fitted estimator within, and ``people`` gives the frame it saw."""
    times, *arguments = call.arguments
    options = dict(call.options)
    ax = options.pop("ax", None)
    bands = options.pop("bands", True)
    if options.pop("at_risk", False):
        raise ValueError("This plot is drawn from summary(), so at_risk= is not available. See its column n_risk.")
    plot = CurvePlot(times, None, options.pop("over", None), options.pop("kind", None), bool(options.get("total")))
    if isinstance(final, SurvivalEstimator):
        measure = arguments[0] if arguments else options.pop("measure", None)
        plot = curve_plot_of(final, replace(plot, measure=measure), options.get("given"))
        arguments = [plot.measure]
    elif plot.over is None and times is not None and np.asarray(times).ndim == 0:
        plot = replace(plot, times=np.linspace(0, times, 41))

    def table_with(**further: Any) -> pd.DataFrame:
        given = (plot.times, *arguments) if plot.times is not None or arguments else ()
        with flags_shown_otherwise():
            if plot.kind is None:
                return table_for(Call("summary", given, options | further))
            return table_for(Call("contrast", given, options | further | {"kind": plot.kind}))

    if plot.over is None:
        table = table_with()
    else:
        runs = plot.runs(covariate_grid(covariate_range(people(), plot.over)), scenarios(options.get("at"))[0])
        if plot.kind is None:
            runs = [[setting for run in runs for setting in run]]
        table = pd.concat([table_with(at=run) for run in runs])
    groups = [name for name in label_columns(table) if name not in ("measure", "time")]
    return plot.draw(table if "measure" in table else table.assign(measure="estimate"), groups, ax, bands=bands)
