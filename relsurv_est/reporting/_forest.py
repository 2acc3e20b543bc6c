"""The forest plot."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core._types import Array
from ._results import RATIO, Results
from ._style import PALETTE, literal, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A longer list carries on in a second column, and then a third.
ROWS_IN_A_COLUMN = 50
#: In points. Rows that are closer than this get no text.
SMALLEST_TEXT = 5


def plot_forest(
    summary: pd.DataFrame,
    *,
    time: float | None = None,
    measure: str | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    target: float | None = None,
    sort: bool = True,
    digits: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each group's estimate and confidence interval on a line of its own, with the numbers beside it.

    More than 50 groups are set in two or three columns on one scale. An arrow marks an interval that runs off it, and
    an open circle a flagged estimate. Of a model's coefficients, those that have a ratio are drawn as that.

    Parameters
    ----------
    summary : DataFrame
        From ``summary``, ``contrast``, ``quantile`` or ``coefficients`` of any estimator or strategy.
    time : float, optional
        The time to show, if the summary has several.
    measure : str, optional
        The measure to show, if the summary has several.
    by : str or list of str, optional
        The columns that name the groups, as in `format_table`.
    target : float, optional
        Where to draw a line, on the scale of ``estimate``: 0.6 for 60%. A contrast has one at no difference.
    sort : bool
        Whether the highest estimate comes first. Otherwise the groups keep the summary's order.
    digits : int, optional
        Decimal places, as in `format_table`.
    ax : Axes, optional
        All the groups are drawn in it, without their names and numbers if those would be too small to read.

    Returns
    -------
    Axes
        The first column's. Its ``figure`` holds them all.
    """
    results = Results.read(summary, by).one_for_each_group(time, measure)
    results.check_target(target)
    first = results.rows.iloc[0]
    contrast = "ratio" if first["measure"] == RATIO else first["comparison"]
    factor = first["unit"].factor
    if target is None and contrast:
        target = float(contrast == "ratio")
    values = factor * results.rows[["estimate", "lower", "upper"]].to_numpy()
    if not np.isfinite(values[:, 0]).any():
        raise ValueError("No group has an estimate to draw. Choose an earlier time.")
    order = np.argsort(-values[:, 0], kind="stable") if sort else np.arange(len(values))
    intervals = not np.isnan(values[:, 1:]).all()
    marks, meanings = results.marks()
    flagged = (marks != "").to_numpy()
    texts = np.array([list(map(literal, results.names)), list(results.cells(digits, intervals=intervals) + marks)]).T
    logarithmic = contrast == "ratio" and np.nanmin(values[:, 0]) > 0 and target is not None and target > 0
    span = _span(values, None if target is None else factor * target, logarithmic=logarithmic)

    count = 1 if ax is not None else min(-(-len(order) // ROWS_IN_A_COLUMN), 3)
    panels = new_panels(ax, count)
    lines = -(-len(order) // count)
    if ax is None:
        width = (3.6 if count == 1 else 1.7) + 0.08 * np.char.str_len(texts).max(axis=0).sum()
        panels[0].figure.set_size_inches(
            max(7, count * width), 1.2 + 0.17 * len(meanings) + lines * (0.3 if lines <= 20 else 0.17)
        )
    size = min(10, 0.85 * panels[0].bbox.height * 72 / panels[0].figure.dpi / lines)
    for k, panel in enumerate(panels):
        own = order[k * lines : (k + 1) * lines]
        if logarithmic:
            _log_axis(panel, span)
        panel.set(xlim=span, ylim=(lines - 0.4, -0.6))
        _draw_rows(panel, values[own], flagged[own], span, min(size / 2, 5))
        _write_rows(panel, texts[own], size)
        if target is not None:
            panel.axvline(factor * target, color="0.4", linewidth=0.9, zorder=1)
    words = literal(results.axis_label + (f", with {results.interval_name}" if intervals else ""))
    key = "".join(f"\n{literal(meaning)}" for meaning in meanings)
    if count > 1:
        panels[0].figure.get_layout_engine().set(w_pad=0.15)
        panels[0].figure.supxlabel(words + key, size="medium")
    else:
        panels[0].set_xlabel((words if len(words) < 65 else words.replace(", with ", "\nwith ")) + key)
    return panels[0]


def _span(values: Array, target: float | None, *, logarithmic: bool) -> tuple[float, float]:
    """Room for every estimate and the target, but not for all of an interval that has blown up."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = np.vstack([values, np.full(3, np.nan if target is None else target)])
        scaled = np.log(scaled) if logarithmic else scaled
    scaled[~np.isfinite(scaled)] = np.nan
    widths = scaled[:-1, 2] - scaled[:-1, 1]
    reach = 2 * np.median(widths[widths > 0]) if (widths > 0).any() else np.inf
    low = max(np.nanmin(scaled), np.nanmin(scaled[:, 0]) - reach)
    high = min(np.nanmax(scaled), np.nanmax(scaled[:, 0]) + reach)
    span = np.array([low, high]) + np.array([-0.04, 0.04]) * (high - low or 1)
    left, right = np.exp(span) if logarithmic else span
    return left, right


def _log_axis(ax: "Axes", span: tuple[float, float]) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    ticks = MaxNLocator(5) if span[1] < 8 * span[0] else LogLocator(subs=(1, 2, 5))
    ax.xaxis.set(major_locator=ticks, major_formatter="{x:.4g}", minor_locator=NullLocator())


def _draw_rows(ax: "Axes", values: Array, flagged: Array, span: tuple[float, float], size: float) -> None:
    estimate, lower, upper = values.T
    rows = np.arange(len(values))
    ax.hlines(rows, np.clip(lower, *span), np.clip(upper, *span), color=PALETTE[0], linewidth=max(size / 3, 0.6))
    ax.plot(estimate, rows, "o", color=PALETTE[0], markersize=max(size, 2), gid="estimate")
    if flagged.any():
        ax.scatter(estimate[flagged], rows[flagged], (0.6 * max(size, 2)) ** 2, [ax.get_facecolor()], zorder=3, lw=0)
    for edge, marker, cut in zip(span, "<>", (lower < span[0], upper > span[1]), strict=True):
        if cut.any():
            ax.plot(np.full(cut.sum(), edge), rows[cut], marker, color=PALETTE[0], markersize=size, clip_on=False)


def _write_rows(ax: "Axes", texts: Array, size: float) -> None:
    """Names on the left and numbers on the right."""
    if size < SMALLEST_TEXT:
        ax.set(yticks=[], ylabel=f"{len(texts):,} groups")
        return
    ax.set_yticks(range(len(texts)), texts[:, 0], size=size)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for row, text in enumerate(texts[:, 1]):
        ax.annotate(text, (1, row), (6, 0), ("axes fraction", "data"), "offset points", va="center", size=size)
