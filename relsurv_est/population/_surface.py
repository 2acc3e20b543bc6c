"""The level plot of a rate table."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._types import Array
from ..reporting._style import PALETTE, group_label, new_axes
from ._axes import Axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes as PlotAxes

RATE_LABEL = "Deaths per person-year"


def plot_surface(axes: Axes, rates: Array, stratum: Mapping[Hashable, Any], ax: "PlotAxes | None") -> "PlotAxes":
    """Draw rates of shape (periods, age bands)."""
    from matplotlib.colors import LogNorm

    ax = new_axes(ax)
    width = axes.ages[-1] - axes.ages[-2] if len(axes.ages) > 1 else 1.0
    ages = np.append(axes.ages, axes.ages[-1] + width)
    logarithmic = bool((rates > 0).any())
    if axes.years is None:
        ax.stairs(rates[0], ages, baseline=None, color=PALETTE[0], linewidth=1.8)
        ax.set(xlabel="Age (years)", ylabel=RATE_LABEL, yscale="log" if logarithmic else "linear")
    else:
        years = np.append(axes.years, axes.year_end)
        mesh = ax.pcolormesh(years, ages, rates.T, norm=LogNorm() if logarithmic else None, cmap="viridis")
        ax.figure.colorbar(mesh, ax=ax, label=RATE_LABEL)
        ax.set(xlabel="Calendar year", ylabel="Age (years)")
        ax.grid(False)
    ax.set_title(group_label(stratum))
    return ax
