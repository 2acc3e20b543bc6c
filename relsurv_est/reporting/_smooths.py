"""Plots of smooths, surfaces and random effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core._intervals import normal_quantile
from ..core._measures import MEASURES
from ..core._types import Array
from ._curves import TIME_LABEL
from ._results import measure_label
from ._style import PALETTE, literal, new_axes, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The levels of a random effect are named if they are no more than this.
_MOST_NAMED = 40


class Shape(NamedTuple):
    """A smooth of one variable, or of two with the first along the last axis."""

    name: str
    labels: list[str]
    axes: list[Array]
    estimate: Array
    se: Array


def _axis_label(name: str) -> str:
    return {"t": TIME_LABEL, "age": "Age (years)"}.get(name, literal(name))


def plot_smooths(shapes: Sequence[Shape], effect: str, level: float, ax: Any) -> Any:
    panels = new_panels(ax, len(shapes))
    z = normal_quantile(level)
    for panel, shape in zip(panels, shapes, strict=True):
        panel.set(title=literal(shape.name), xlabel=_axis_label(shape.labels[0]))
        panel.margins(x=0)
        panel.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        if len(shape.axes) == 2:
            panel.figure.colorbar(
                panel.contourf(*shape.axes, shape.estimate, levels=14, cmap="viridis"), ax=panel, label=effect
            )
            panel.set_ylabel(_axis_label(shape.labels[1]))
            continue
        low, high = shape.estimate - z * shape.se, shape.estimate + z * shape.se
        panel.axhline(0, color="0.4", linewidth=0.9)
        panel.fill_between(shape.axes[0], low, high, color=PALETTE[0], alpha=0.18, linewidth=0)
        panel.plot(shape.axes[0], shape.estimate, color=PALETTE[0], linewidth=1.7)
        panel.set_ylabel(effect)
    return panels[0] if len(panels) == 1 else panels


def plot_surface(times: Array, values: Array, estimates: Array, over: str, measure: str, ax: "Axes | None") -> "Axes":
    """Contours of estimates of shape (values, times). Those of a positive hazard are spaced by ratios."""
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import LogLocator, MaxNLocator

    ax = new_axes(ax)
    low, high = (np.nanmin(estimates), np.nanmax(estimates))
    by_ratios = MEASURES[measure].is_hazard and high > 10 * low > 0
    locator = LogLocator(subs=(1, 2, 5) if high < 1e5 * low else (1,), numticks=40) if by_ratios else MaxNLocator(12)
    levels = np.asarray(locator.tick_values(low, high))
    levels = levels[max(np.searchsorted(levels, low, side="right") - 1, 0) : np.searchsorted(levels, high) + 2]
    filled = ax.contourf(times, values, estimates, levels=levels, norm=BoundaryNorm(levels, 256), cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label=measure_label(measure, {}), ticks=levels, format="{x:g}")
    ax.set(
        xlabel=TIME_LABEL, ylabel="Age at diagnosis (years)" if over == "age" else literal(over), xlim=(0, times[-1])
    )
    ax.grid(False)
    return ax


def plot_random_effects(table: pd.DataFrame, ratio_label: str, ax: "Axes | None") -> "Axes":
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

    if table.index.nlevels > 1:
        raise ValueError(f"Say which random effect to draw, as in plot_random_effects({table.index[0][0]!r}).")
    ax = new_axes(ax)
    table = table.sort_values("estimate")
    estimate, lower, upper = np.exp(table[["estimate", "lower", "upper"]].to_numpy().T)
    rank = np.arange(1, len(table) + 1)
    colours = np.where((lower > 1) | (upper < 1), PALETTE[1], PALETTE[0])
    few = len(table) <= _MOST_NAMED
    ax.axhline(1, color="0.4", linewidth=0.9)
    ax.vlines(rank, lower, upper, colors=colours.tolist(), linewidth=1.5 if few else 0.6, alpha=1 if few else 0.5)
    ax.scatter(rank, estimate, c=colours.tolist(), s=22 if few else 4, zorder=3)
    ax.set(yscale="log", ylabel=f"{ratio_label} against a typical one", xlabel=literal(f"{table.index.name}, in order"))
    ax.yaxis.set(
        major_locator=MaxNLocator(7),
        major_formatter=FuncFormatter(lambda value, _: f"{value:.3g}"),
        minor_locator=NullLocator(),
    )
    ax.grid(False, axis="x")
    if few:
        ax.set_xticks(rank, [literal(level) for level in table.index], rotation=90)
    return ax
