"""What every plot shares: colours, axes, and labels that are never read as markup."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._query import in_words
from ..core._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colour-blind-safe colours.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", ":", "-.")
MOST_PANELS = 24


def new_axes(ax: "Axes | None", height: float = 4.4) -> "Axes":
    """The caller's axes, or those of a new figure."""
    return new_panels(ax, 1, height=height)[0]


def new_panels(ax: Any, count: int, *, share_y: bool = False, height: float = 4.4) -> Array:
    """``count`` of the caller's axes, or those of a new figure, three to a row."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"This plot has {count} panels, so ax must hold {count} Axes, not {np.size(ax)}.")
        return np.ravel(ax)
    if count > MOST_PANELS:
        raise ValueError(
            f"This plot would have {count} panels, and at most {MOST_PANELS} can be read. Use fewer groups."
        )
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    lines = -(-count // columns)
    size = (7, height) if count == 1 else (3.8 * columns + 0.4, 3.6 * lines)
    axes = plt.subplots(lines, columns, figsize=size, layout="constrained", sharey=share_y, squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
        panel.set_axisbelow(True)
    return axes[:count]


def literal(text: Any) -> str:
    """Text that matplotlib prints as it is: ``$`` starts no mathematics, and ``_`` hides no legend entry."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def group_label(group: Mapping[Hashable, Any]) -> str:
    """A group's name in a legend or title."""
    return literal(in_words({name: f"{value}" for name, value in group.items()}))
