"""What every plot shares: colours, axes, and labels that are never read as markup."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colour-blind-safe colours.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", ":", "-.")


def new_axes(ax: "Axes | None", height: float = 4.4) -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib prints as it is: ``$`` starts no mathematics, and ``_`` hides no legend entry."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def group_label(group: Mapping[Hashable, Any]) -> str:
    """A group's name in a legend or title."""
    return literal(", ".join(f"{name} = {value}" for name, value in group.items()))
