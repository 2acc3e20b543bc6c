"""Plots that set imputed values beside the observed ones."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core._types import Array
from ._style import PALETTE, literal, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ImputedColumn(NamedTuple):
    name: Hashable
    #: Numbers, or else positions in ``levels``.
    observed: Array
    #: Of shape (imputations, gaps).
    imputed: Array
    levels: Sequence[object] | None


def plot_imputed(columns: Sequence[ImputedColumn], ax: "Axes | Sequence[Axes] | None") -> "Axes | Array":
    """A panel for each column, in which each imputation has its own mark or line."""
    panels = new_panels(ax, len(columns))
    for panel, column in zip(panels, columns, strict=True):
        labels = f"Observed ({len(column.observed):,})", f"Imputed ({column.imputed.shape[1]:,})"
        (_cumulative if column.levels is None else _shares)(panel, column, labels)
        panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small")
    return panels[0] if len(panels) == 1 else panels


def _shares(ax: "Axes", column: ImputedColumn, labels: tuple[str, str]) -> None:
    names = [literal(f"{level:g}" if isinstance(level, float) else level) for level in column.levels or ()]
    observed, *each = (np.bincount(own, minlength=len(names)) / len(own) for own in (column.observed, *column.imputed))
    place = np.arange(len(names))
    ax.barh(place - 0.19, observed, 0.36, color=PALETTE[0], label=labels[0])
    ax.barh(place + 0.19, np.mean(each, axis=0), 0.36, color=PALETTE[1], label=labels[1])
    ax.plot(np.ravel(each), np.tile(place + 0.19, len(each)), "|", color="black", alpha=0.5)
    ax.set_yticks(place, names)
    ax.set(ylim=(len(names) - 0.5, -0.5), ylabel=literal(column.name), xlabel="Share of rows")
    ax.grid(False, axis="y")


def _cumulative(ax: "Axes", column: ImputedColumn, labels: tuple[str, str]) -> None:
    shares = np.linspace(0, 1, 401)
    ax.plot(np.quantile(column.observed, shares), shares, color=PALETTE[0], linewidth=2, label=labels[0], zorder=3)
    lines = ax.plot(np.quantile(column.imputed, shares, axis=1), shares, color=PALETTE[1], linewidth=0.8, alpha=0.5)
    lines[0].set_label(labels[1])
    ax.set(xlabel=literal(column.name), ylabel="Share of rows at or below")
