"""Plots of crude probabilities of death, a panel for each group."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._curves import TIME_LABEL, by_group
from ._fading import fade_panel
from ._style import PALETTE, new_panels


def _panels(table: pd.DataFrame, groups: Sequence[Hashable], ax: Any) -> tuple[Any, list[tuple[Any, pd.DataFrame]]]:
    """What to return to the caller, and each group's axes with its estimates by time and measure."""
    parts = list(by_group(table, groups))
    axes = new_panels(ax, len(parts), share_y=True)
    panels = []
    for panel, (label, rows) in zip(axes, parts, strict=True):
        panel.set(title=label, xlabel=TIME_LABEL)
        panel.margins(x=0)
        panels.append((panel, rows.pivot(index="time", columns="measure", values="estimate").dropna()))
    axes[0].set_ylabel("Probability of death")
    return axes[0] if len(axes) == 1 else axes, panels


def _fade(table: pd.DataFrame, groups: Sequence[Hashable], axes: Any) -> None:
    for panel, (_, rows) in zip(np.ravel(axes), by_group(table, groups), strict=True):
        fade_panel(panel, rows)


def plot_stacked(table: pd.DataFrame, groups: Sequence[Hashable], ax: Any) -> Any:
    result, panels = _panels(table, groups, ax)
    for panel, curves in panels:
        layers = curves[["crude_disease", "crude_other"]].to_numpy().T
        panel.stackplot(
            curves.index, layers, labels=["Disease", "Other causes"], colors=[PALETTE[1], PALETTE[5]], alpha=0.85
        )
        panel.set_ylim(min(0, np.nanmin(table["estimate"])), 1)
    panels[0][0].legend(frameon=False, loc="upper left", reverse=True)
    _fade(table, groups, result)
    return result


def plot_adjustment(observed: pd.DataFrame, adjusted: pd.DataFrame, groups: Sequence[Hashable], ax: Any) -> Any:
    result, before = _panels(observed, groups, ax)
    after = _panels(adjusted, groups, result)[1]
    for name, dash, panels in (("adjusted", "-", after), ("observed", "--", before)):
        for panel, curves in panels:
            for measure, cause, colour in (("all_cause_death", "All causes", 0), ("crude_disease", "Disease", 1)):
                panel.plot(curves.index, curves[measure], dash, color=PALETTE[colour], label=f"{cause}, {name}")
    for panel, _ in before:
        panel.set_ylim(bottom=min(0, np.nanmin(observed["estimate"]), np.nanmin(adjusted["estimate"])))
    before[0][0].legend(frameon=False, loc="lower right")
    _fade(pd.concat([observed, adjusted]), groups, result)
    return result
