"""Drawing curves from tables of results alone."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..cohort._estimator import SurvivalEstimator, curve_request
from ..columns._frame import column
from ..columns._numbers import numbers
from ..core._measures import MEASURES
from ..reporting._curves import plot_curves
from ._refit import Call, label_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_from_tables(
    call: Call, table_for: Callable[[Call], pd.DataFrame], final: object, people: Callable[[], pd.DataFrame]
) -> "Axes":
    """Answer a call of ``plot``. ``final`` is the fitted estimator within, and ``people`` gives the frame it saw."""
    times, *arguments = call.arguments
    options = dict(call.options)
    ax, bands, over = options.pop("ax", None), options.pop("bands", True), options.pop("over", None)
    if options.pop("at_risk", False):
        raise ValueError("This plot is drawn from summary(), so at_risk= is not available. See its column n_risk.")
    if (kind := options.get("kind")) is None:
        options.pop("kind", None)
    if isinstance(final, SurvivalEstimator):
        measure = arguments[0] if arguments else options.pop("measure", None)
        grid, measure = curve_request(final, times, measure, options.get("given"))
        arguments = [measure]
        if over is None:
            undefined_at_0 = kind == "ratio" or not MEASURES[measure].defined_at_start
            grid = grid if np.asarray(times).ndim > 0 else np.linspace(grid[0], grid[-1], 121)
            times = grid[grid > 0] if undefined_at_0 else grid
        elif times is None and not MEASURES[measure].is_endless:
            raise ValueError(f"Say at which times to take {measure!r}, as in plot(5, over={over!r}).")
    elif over is None and times is not None and np.asarray(times).ndim == 0:
        times = np.linspace(0, times, 41)
    given = (times, *arguments) if times is not None or arguments else ()
    call = Call("summary" if kind is None else "contrast", given, options)
    table = table_for(call) if over is None else _over(call, table_for, column(people(), over, "over="))
    hidden = ["measure", over] + (["time"] if over is None or table["time"].nunique() == 1 else [])
    groups = [name for name in label_columns(table) if name not in hidden]
    table = table if "measure" in table else table.assign(measure="estimate")
    ax = plot_curves(table, groups, ax, bands=bands, x=over or "time", kind=kind, total=bool(options.get("total")))
    if table["measure"].iloc[0] == "transformed_survival" and over is None:
        ax.set_xlabel("y, survival on the scale of the population")
    return ax


def _over(call: Call, table_for: Callable[[Call], pd.DataFrame], values: pd.Series) -> pd.DataFrame:
    """The results with a column set for everyone to each value from its 1st to its 99th centile."""
    at: Any = call.options.get("at") or {}
    settings = [at] if isinstance(at, Mapping) else at
    grid = np.nanquantile(numbers(values), [0.01, 0.99])
    runs = [[{values.name: value, **setting} for setting in settings] for value in np.linspace(grid[0], grid[1], 25)]
    if call.comparison is None:
        runs = [[setting for run in runs for setting in run]]
    return pd.concat([table_for(Call(call.method, call.arguments, {**call.options, "at": run})) for run in runs])
