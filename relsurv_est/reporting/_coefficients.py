"""The coefficient plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._style import PALETTE, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(table: pd.DataFrame, ratio_label: str | None, ax: "Axes | None") -> "Axes":
    """One line for each term: ratios on a log axis if they have a label, otherwise the coefficients."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    ax = new_axes(ax, height=1.2 + 0.35 * len(table))
    columns = ["estimate", "lower", "upper"] if ratio_label is None else ["ratio", "ratio_lower", "ratio_upper"]
    estimate, lower, upper = table[columns].to_numpy().T
    bounded = (table["upper"] - table["lower"]).to_numpy() < (np.inf if ratio_label is None else 100)
    rows = np.arange(len(table))
    ax.axvline(0 if ratio_label is None else 1, color="0.4", linewidth=0.9)
    ax.hlines(rows[bounded], lower[bounded], upper[bounded], color=PALETTE[0], linewidth=1.7)
    ax.plot(estimate[bounded], rows[bounded], "o", color=PALETTE[0])
    ax.set_yticks(
        rows,
        [literal(term) + ("" if shown else " (unbounded)") for term, shown in zip(table.index, bounded, strict=True)],
    )
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=ratio_label or "Coefficient")
    if ratio_label is not None:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        ax.xaxis.set_major_locator(
            MaxNLocator(7) if high < 4 * low else LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,))
        )
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return ax
