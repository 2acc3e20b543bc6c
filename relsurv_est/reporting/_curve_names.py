"""Naming the curves of a plot: a few in a legend, and more in the margin, each beside its own end."""

from typing import TYPE_CHECKING

import numpy as np
from sklearn.isotonic import isotonic_regression

from ..core._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_IN_LEGEND = 3
#: In points. Names that would be smaller than the least are left out.
_LEAST_SIZE, _USUAL_SIZE = 4.5, 9.0


def name_curves(ax: "Axes") -> None:
    """Name all the labelled lines on the axes, whichever call drew them."""
    for text in [text for text in ax.texts if text.get_gid() == "name"]:
        text.remove()
    lines = [line for line in ax.lines if not str(line.get_label()).startswith("_")]
    if len(lines) <= MOST_IN_LEGEND:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)
        return
    height = 0.9 * ax.bbox.height * 72 / ax.figure.dpi
    size = min(_USUAL_SIZE, height / len(lines) / 1.15)
    if size < _LEAST_SIZE:
        words = f"{len(lines):,} curves are too many to name. Draw fewer, or use plot_forest."
        ax.text(0, 1.01, words, transform=ax.transAxes, size="small", color="0.35", gid="name")
        return
    # A caller who prefers the legend can show it.
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1)).set(visible=False, in_layout=False)
    ends = np.array([_end_of(np.asarray(line.get_xydata())) for line in lines])
    ax.get_ylim()  # This settles any scaling that is due.
    wanted = np.nan_to_num(ax.transAxes.inverted().transform(ax.transData.transform(ends))[:, 1])
    for line, end, place in zip(lines, ends, _spread(wanted, 1.15 * size / height), strict=True):
        leader = {"arrowstyle": "-", "color": line.get_color(), "linewidth": 0.6, "linestyle": ":", "relpos": (0, 0.5)}
        ax.annotate(
            str(line.get_label()),
            tuple(np.nan_to_num(end)),
            (1.04, place),
            textcoords="axes fraction",
            arrowprops=leader | {"shrinkA": 0, "shrinkB": 0, "patchA": None} if np.isfinite(end).all() else None,
            annotation_clip=False,
            color=line.get_color(),
            size=size,
            va="center",
            gid="name",
        )


def _end_of(points: Array) -> Array:
    drawn = points[np.isfinite(points).all(axis=1)]
    return drawn[-1] if len(drawn) else np.full(2, np.nan)


def _spread(wanted: Array, gap: float) -> Array:
    """The heights from 0 to 1 that are nearest to those wanted, in their order and at least ``gap`` apart."""
    order = np.argsort(wanted, kind="stable")
    steps = gap * np.arange(len(wanted))
    placed = np.empty(len(wanted))
    placed[order] = isotonic_regression(wanted[order] - steps, y_min=0, y_max=1 - steps[-1]) + steps
    return placed
