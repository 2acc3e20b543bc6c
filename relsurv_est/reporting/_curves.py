"""Curves with confidence bands, drawn from a summary frame."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..columns._labels import Groups
from ..core._measures import kind_of
from ..core._types import TIE, Array, Times
from ._curve_names import name_curves
from ._fading import fade_curve
from ._notes import own_column
from ._results import measure_label
from ._style import DASHES, PALETTE, group_label, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TIME_LABEL = "Years since diagnosis"


def by_group(table: pd.DataFrame, groups: Sequence[Hashable]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each group's label and rows, in the table's order."""
    if not groups:
        yield "", table
        return
    for key, rows in table.groupby(list(groups), sort=False, observed=True, dropna=False):
        yield group_label(dict(zip(groups, key, strict=True))), rows


def axis_label(table: pd.DataFrame, kind: str | None = None, *, total: bool = False) -> str:
    """For a table's measure, or for its difference or ratio, which has no unit."""
    label = literal(measure_label(table["measure"].iloc[0], table.attrs))
    label = f"{label.replace('Probability of death', 'Deaths')}, total" if total else label
    return label if kind is None else f"{label.partition(' (')[0] if kind == 'ratio' else label}: {kind}"


def plot_curves(
    table: pd.DataFrame,
    groups: Sequence[Hashable],
    ax: "Axes | None",
    *,
    bands: bool,
    x: Hashable = "time",
    kind: str | None = None,
    dashed: bool = False,
    prefix: str = "",
    total: bool = False,
) -> "Axes":
    """One line for each group. Colours carry on from lines already on the axes, unless ``dashed`` pairs them."""
    ax = new_axes(ax)
    first = 0 if dashed else len({line.get_color() for line in ax.lines if line.get_gid() == "estimate"})
    curves = list(by_group(table, groups))
    for position, (label, rows) in enumerate(curves, first):
        colour = PALETTE[position % len(PALETTE)]
        dash = "--" if dashed else DASHES[position // len(PALETTE) % len(DASHES)]
        label = ", ".join(filter(None, (prefix, label)))
        if (versus := own_column(rows, "versus")) is not None:
            label += f" vs {literal(versus.iloc[0])}"
        ax.plot(
            rows[x], rows["estimate"], color=colour, linestyle=dash, linewidth=1.7, label=label or None, gid="estimate"
        )
        if bands:
            alpha = 0.18 * min(1, (4 / len(curves)) ** 0.5)
            ax.fill_between(rows[x], rows["lower"], rows["upper"], color=colour, alpha=alpha, linewidth=0)
        fade_curve(ax, rows, x)
    measure = table["measure"].iloc[0]
    across = {"time": TIME_LABEL, "age": "Age at diagnosis (years)"}.get(str(x), literal(x))
    ax.set(xlabel=across, ylabel=axis_label(table, kind, total=total))
    ax.margins(x=0)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", steps=[1, 2, 5, 10])
    if kind is None:
        _limit_height(ax, kind_of(measure))
    else:
        ax.axhline(1 if kind == "ratio" else 0, color="0.4", linewidth=0.9)
    name_curves(ax)
    return ax


@dataclass(frozen=True)
class CurvePlot:
    """What a call of ``plot`` draws, whether the estimator or a strategy makes the table."""

    times: Times
    measure: str | None
    #: A covariate to draw over, in place of time.
    over: str | None = None
    kind: str | None = None
    total: bool = False
    #: The label of the horizontal axis, if it is not that of years or of the covariate.
    across: str | None = None

    def runs(self, values: Array, settings: Sequence[Mapping[str, Any]]) -> list[list[Mapping[str, Any]]]:
        """For each value of the covariate, the settings of ``at`` with that value in them."""
        if self.kind is not None and len(settings) < 2:
            raise ValueError("To draw a contrast over a covariate, give the settings to compare as at=[{...}, {...}].")
        return [[{str(self.over): value, **setting} for setting in settings] for value in values]

    def draw(self, table: pd.DataFrame, groups: Iterable[Hashable], ax: "Axes | None", *, bands: bool) -> "Axes":
        curves = [name for name in groups if name != self.over]
        if self.over is not None and table["time"].nunique() > 1:
            curves.append("time")
        x = self.over or "time"
        ax = plot_curves(table, curves, ax, bands=bands, x=x, kind=self.kind, total=self.total)
        if self.across is not None:
            ax.set_xlabel(self.across)
        return ax


def _limit_height(ax: "Axes", kind: str) -> None:
    """Show every curve whole and from 0, but not all of a band that has blown up."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines if line.get_gid() == "estimate"])
    values = values[np.isfinite(values)]
    if values.size == 0 or not values.any():
        return
    survival = kind in ("survival", "net")
    low = min(values.min(), 0)
    high = max(values.max(), 1 if survival else 0)
    room = (high - low) * (0.0 if survival else 0.5)
    top = max(high, min(ax.dataLim.y1, high + room))
    bottom = low if low == 0 else max(ax.dataLim.y0, low - room)
    ax.set_ylim(bottom, top + 0.03 * (top - bottom))


def plot_at_risk(ax: "Axes", groups: Groups, entry: Array, exit_time: Array) -> None:
    """Print each group's number at risk under the ticks of the time axis."""
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low - TIE <= tick <= high + TIE]
    at_risk = (((entry < tick - TIE) | (entry <= TIE)) & (exit_time >= tick - TIE) for tick in ticks)
    counts = np.array([np.bincount(groups.codes[mask], minlength=groups.size) for mask in at_risk])

    def write(text: str, x: float, line: int, across: str, **style: Any) -> None:
        offset = (-24 if across == "axes fraction" else 0, -46 - 13 * line)
        ax.annotate(
            text,
            (x, 0),
            offset,
            (across, "axes fraction"),
            "offset points",
            annotation_clip=False,
            size="small",
            **style,
        )

    write("At risk", 0, 0, "axes fraction", ha="right", weight="bold")
    for code in range(groups.size):
        line = code + bool(groups.labels)
        name = literal(", ".join(str(levels[code]) for levels in groups.labels.values()))
        write(name, 0, line, "axes fraction", ha="right", color=PALETTE[code % len(PALETTE)])
        for tick, count in zip(ticks, counts[:, code], strict=True):
            write(f"{count:,}", tick, line, "data", ha="center")
