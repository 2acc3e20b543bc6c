"""The flagged stretches of a curve are faded, by a veil that leaves the curve's own line and its data whole."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core._flags import one_flag
from ..core._types import Array
from ._notes import own_column
from ._style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPACITY = 0.52
_KEY = "Faded: "


def fade_curve(ax: "Axes", rows: pd.DataFrame, x: Hashable) -> None:
    from matplotlib.collections import LineCollection

    if not (flagged := _noted(ax, rows)).any():
        return
    points = np.column_stack([ax.convert_xunits(rows[x].to_numpy()), rows["estimate"]]).astype(float)
    starts, stops = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2).T
    stretches = [points[max(start - 1, 0) : stop] for start, stop in zip(starts, stops, strict=True)]
    veil = LineCollection(stretches, colors=[ax.get_facecolor()], alpha=_OPACITY, linewidths=1.7, zorder=2, gid="flag")
    ax.add_collection(veil, autolim=False)


def fade_panel(ax: "Axes", rows: pd.DataFrame) -> None:
    """Fade the times at which any of a panel's measures is flagged."""
    flagged = pd.Series(_noted(ax, rows)).groupby(rows["time"].to_numpy()).any()
    if flagged.any():
        veil = ax.fill_between(flagged.index, 0, 1, flagged.tolist(), transform=ax.get_xaxis_transform())
        veil.set(color=ax.get_facecolor(), alpha=_OPACITY, linewidth=0, zorder=2.4, gid="flag")


def _noted(ax: "Axes", rows: pd.DataFrame) -> Array:
    """Which rows are drawn and flagged. Their reasons are added to a key under the label of the time axis."""
    flags = own_column(rows, "flag")
    if flags is None:
        return np.zeros(len(rows), bool)
    flagged = ((flags.fillna("") != "") & rows["estimate"].notna()).to_numpy()
    if flagged.any():
        key = next((text for text in ax.texts if text.get_gid() == "flag"), None)
        if key is None:
            key = ax.annotate("", (0.5, 0), (0, -2), ax.xaxis.label, "offset points", annotation_clip=False)
            key.set(ha="center", va="top", size="small", color="0.35", gid="flag")
        known = [key.get_text().removeprefix(_KEY), *map(literal, flags[flagged].unique())]
        key.set_text(_KEY + one_flag(known))
    return flagged
