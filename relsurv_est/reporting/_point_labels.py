"""Names beside points, placed so that none covers another."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._types import Array
from ._style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: In points: the gaps to try between a marker's centre and its label, and the room kept around each thing.
GAPS, MARKER, MARGIN = (6, 12, 20, 30, 42, 56), 3.5, 1.5
_STYLE: dict[str, Any] = {"size": 8, "ha": "center", "va": "center", "textcoords": "offset points", "in_layout": False}
_ANGLES = np.radians([0, 180, 90, 270, 45, 135, 315, 225, 20, 160, 340, 200, 70, 110, 290, 250])


def label_points(ax: "Axes", points: Array, names: Mapping[int, str]) -> int:
    """Name some rows of ``points``, in the order given, and return how many found no room.

    Each name takes the nearest place that is inside the axes and clear of the points, the other names and the lines
    that lead to them.
    """
    figure = ax.figure
    figure.canvas.draw()
    to_points = 72 / figure.dpi
    centres = ax.transData.transform(points) * to_points
    frame = ax.bbox.get_points() * to_points
    # Boxes are rows of a centre and a half-size.
    obstacles = np.column_stack([centres, np.full(centres.shape, MARKER)])
    labels = np.empty((0, 4))
    directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(GAPS), 1))
    gaps = np.repeat(GAPS, len(_ANGLES))[:, None]
    unplaced = 0
    for row, name in names.items():
        trial = ax.annotate(literal(name), tuple(points[row]), (0, 0), **_STYLE)
        half = np.array(trial.get_window_extent().size) * to_points / 2 + MARGIN
        trial.remove()
        offsets = directions * gaps + half * np.clip(2 * directions, -1, 1)
        places = centres[row] + offsets
        inside = ((places - half >= frame[0]) & (places + half <= frame[1])).all(axis=1)
        leaders = centres[row] + offsets[:, None] * np.linspace(0, 1, 30)[:, None]
        crossing = _touch(leaders, 0, labels).any(axis=1)
        free = np.flatnonzero(inside & ~_touch(places, half, obstacles) & ~crossing)
        if free.size == 0:
            unplaced += 1
            continue
        best = free[0]
        leader = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 2}
        label = ax.annotate(literal(name), tuple(points[row]), tuple(offsets[best]), arrowprops=leader, **_STYLE)
        label.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5})
        labels = np.vstack([labels, [*places[best], *half]])
        obstacles = np.vstack([obstacles, labels[-1], np.pad(leaders[best], [(0, 0), (0, 2)])])
    return unplaced


def _touch(centres: Array, half: Array | float, boxes: Array) -> Array:
    """Whether a box of this half-size, at each of the centres, overlaps any of ``boxes``."""
    return (np.abs(centres[..., None, :] - boxes[:, :2]) < half + boxes[:, 2:]).all(axis=-1).any(axis=-1)
