"""Plots that compare intervals, and that show resampled values."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._curves import axis_label
from ._style import PALETTE, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 40


def _describe(table: pd.DataFrame, labels: Sequence[Hashable], kind: str | None = None) -> tuple[list[str], str]:
    """A name for each row, and one for the estimates' axis."""
    if len(table) > MOST_ROWS:
        raise ValueError(
            f"This plot would have {len(table):,} rows, and at most {MOST_ROWS} can be read. Give fewer times."
        )
    single = "measure" in labels and table["measure"].nunique() == 1

    def word(name: Hashable, value: object) -> str:
        if name == "time":
            return "lifetime" if value == np.inf else f"time {value:g}"
        if name == "probability":
            return f"probability {value:g}"
        return str(value) if name == "measure" else f"{name} = {value}"

    shown = [name for name in labels if not (single and name == "measure")]
    names = [literal(", ".join(word(name, table[name].iloc[row]) for name in shown)) for row in range(len(table))]
    return names, axis_label(table, kind) if single else "Estimate"


def plot_intervals(tables: Sequence[tuple[str, pd.DataFrame]], labels: Sequence[Hashable], ax: "Axes | None") -> "Axes":
    """For each row of a summary, one interval for each of some strategies."""
    names, axis = _describe(tables[0][1], labels)
    ax = new_axes(ax, height=1.7 + len(names) * (0.2 + 0.16 * len(tables)))
    for k, (strategy, table) in enumerate(tables):
        if not table[list(labels)].equals(tables[0][1][list(labels)]):
            raise ValueError(f"{strategy} has other groups or measures. Wrap the same estimator in every strategy.")
        height = np.arange(len(names)) + 0.7 * ((k + 0.5) / len(tables) - 0.5)
        colour = PALETTE[(k - 1) % len(PALETTE)]
        ax.hlines(height, table["lower"], table["upper"], color=colour, linewidth=2.2, label=literal(strategy))
        ax.plot(table["estimate"], height, "o", color=colour, markersize=4.5)
    ax.set_yticks(range(len(names)), names)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=axis)
    ax.grid(False, axis="y")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_densities(table: pd.DataFrame, labels: Sequence[Hashable], kind: str | None, ax: "Axes | None") -> "Axes":
    """A histogram for each row of a summary, from a long frame of its resamples."""
    rows = table[table["resample"] == 0]
    names, axis = _describe(rows, labels, kind)
    ax = new_axes(ax)
    for k, (name, values) in enumerate(zip(names, table["estimate"].to_numpy().reshape(len(rows), -1), strict=True)):
        values, colour = values[np.isfinite(values)], PALETTE[k % len(PALETTE)]
        if values.size and np.ptp(values) > 1e-12:
            density, edges = np.histogram(values, bins=int(np.clip(np.sqrt(len(values)), 5, 50)), density=True)
            ax.stairs(density, edges, fill=True, color=colour, alpha=0.25)
            ax.stairs(density, edges, color=colour, linewidth=1.4, label=name)
        elif values.size:
            ax.axvline(values[0], color=colour, label=name)
    ax.set(xlabel=axis, ylabel="Density of the resamples")
    if any(ax.get_legend_handles_labels()[1]):
        ax.legend(frameon=False)
    return ax
