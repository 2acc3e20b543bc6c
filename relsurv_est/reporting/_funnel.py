"""The funnel plot."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core._checks import as_list, counted, listed, suggestion
from ..core._intervals import normal_quantile
from ..core._types import Array
from ..core._warnings import SparseDataWarning, warn
from ._control_limits import ControlLimits, spread
from ._point_labels import label_points
from ._results import RATIO, Results
from ._style import PALETTE, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = {0.95: "--", 0.998: ":"}
#: With this many groups or fewer, all are named.
FEW = 15


def plot_funnel(
    summary: pd.DataFrame,
    *,
    time: float | None = None,
    measure: str | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    target: float | None = None,
    overdispersion: bool = False,
    label: str | Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each group's estimate against its precision, with 95% and 99.8% control limits.

    If all groups are alike, about 1 in 20 falls outside the inner limits and 1 in 500 outside the outer ones. The
    limits assume independent estimates. A probability's standard error depends on its value, so each group's
    precision is the one that it would have if it were on target.

    Parameters
    ----------
    summary : DataFrame
        From ``summary`` of any estimator or strategy.
    time : float, optional
        The time to show, if the summary has several.
    measure : str, optional
        The measure to show, if the summary has several.
    by : str or list of str, optional
        The columns that name the groups, as in `format_table`.
    target : float, optional
        The value to compare with, on the scale of ``estimate``: 0.6 for 60%. It is taken as exact. By default it
        is the groups' precision-weighted mean, and the limits allow for each group's share in that.
    overdispersion : bool
        Whether to widen the limits by the variance between groups, estimated so that a few outliers do not set it.
    label : str or list of str, optional
        The groups to name. By default those outside the 99.8% limits, those outside the 95% limits if they are
        few, and every group if there are 15 or fewer.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    results = Results.read(summary, by).one_for_each_group(time, measure)
    if (
        (results.rows["comparison"] != "").any()
        or results.rows["total"].any()
        or (results.rows["measure"] == RATIO).any()
    ):
        raise ValueError(
            "A funnel plot needs each group's own mean. Contrasts share a reference group, and totals grow with a "
            "group's size. Pass a plain summary(), or use plot_forest."
        )
    results.check_target(target)
    rows = results.rows
    first = results.rows.iloc[0]

    def spread_at(values: Array) -> Array:
        return spread(values, first["measure"], first["time"])

    usable = _usable(results, spread_at(rows["estimate"].to_numpy()))
    names = np.array(results.names)[usable]
    estimate, se = rows[["estimate", "se"]].to_numpy()[usable].T
    variance = se**2 / spread_at(estimate)
    variance = variance * spread_at(np.array(ControlLimits.about(estimate, variance, target).target))
    if not (variance > 0).all():
        raise ValueError(f"At target={target!r} this measure cannot vary, so there are no limits. Choose another.")
    limits = (ControlLimits.overdispersed if overdispersion else ControlLimits.about)(estimate, variance, target)
    z = np.abs(estimate - limits.target) / limits.sd(variance)
    beyond = np.digitize(z, [normal_quantile(level) for level in LEVELS])
    named = _to_name(results.names, names, beyond, label)

    ax = new_axes(ax, height=5.2)
    points = np.column_stack([1 / variance, first["unit"].factor * estimate])
    _draw_limits(ax, limits, points, first["unit"].factor, "Target" if target is not None else "Weighted mean")
    size = 4 if len(names) > 50 else 5.5
    for zone, words in enumerate(["Inside 95%", "Between the limits", "Outside 99.8%"]):
        x, y = points[beyond == zone].T
        ax.plot(x, y, "osD"[zone], color=PALETTE[(0, 4, 1)[zone]], markersize=size, label=f"{words} ({len(x)})")
    if (flagged := (rows["flag"] != "").to_numpy()[usable]).any():
        x, y = points[flagged].T
        ax.scatter(x, y, (2 * size) ** 2, "none", edgecolors="0.4", linewidths=0.8, label=f"Flagged ({len(x)})")
    ax.set(xlabel="Precision (1 / variance)", ylabel=literal(results.axis_label))
    title = "Limits allow for overdispersion" if overdispersion else None
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", title=title)
    if unplaced := label_points(ax, points, {row: names[row] for row in np.argsort(-z) if named[row]}):
        words = f"No room for {counted(unplaced, 'name')}"
        ax.annotate(words, (1, 0), (0, -34), "axes fraction", "offset points", ha="right", size=8, color="0.35")
    return ax


def _usable(results: Results, spreads: Array) -> Array:
    """The groups whose precision is known."""
    estimate, se = results.rows[["estimate", "se"]].to_numpy().T
    usable = np.isfinite(estimate) & np.isfinite(se) & (se > 1e-12) & (spreads > 0)
    if usable.sum() < 2:
        raise ValueError(
            f"A funnel plot needs two or more groups with an estimate and a positive 'se', and there are "
            f"{usable.sum()}. Choose a time at which the groups have both deaths and survivors."
        )
    if not usable.all():
        warn(
            f"The funnel plot leaves out {counted(int((~usable).sum()), 'group')} with no estimate or no standard "
            f"error: {listed(np.array(results.names)[~usable])}. That happens where nobody died or nobody is left, so "
            "they may be extreme. See them with plot_forest, merge small groups, or choose another time.",
            SparseDataWarning,
        )
    return usable


def _to_name(known: list[str], names: Array, beyond: Array, label: str | Sequence[str] | None) -> Array:
    if label is None:
        return beyond >= next((zone for zone in (0, 1) if np.sum(beyond >= zone) <= FEW), 2)
    wanted = [str(name) for name in as_list(label)]
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"label= names {name!r}, which is no group.{suggestion(name, known)} Some are {listed(known)}."
            )
    return np.isin(names, wanted)


def _draw_limits(ax: "Axes", limits: ControlLimits, points: Array, factor: float, name: str) -> None:
    """The target and its limits, on axes that fit the points. Very unequal precisions go on a log scale."""
    least, most = points[:, 0].min(), points[:, 0].max()
    if most > 30 * least:
        ax.set_xscale("log")
        left, right = least / 1.4, most * 1.4
    else:
        left = 0
        right = most * 1.08
    precision = np.geomspace(left or least / 20, right, 400)
    centre = factor * limits.target
    sd = factor * limits.sd(1 / precision)
    ax.axhline(centre, color="0.25", linewidth=1.1, label=f"{name}: {centre:.3g}", gid="target")
    for level, dash in LEVELS.items():
        for sign, words in {1: f"{100 * level:g}% limits", -1: None}.items():
            ax.plot(
                precision, centre + sign * normal_quantile(level) * sd, dash, color="0.4", linewidth=1.1, label=words
            )
    reach = 3.3 * factor * float(limits.sd(1 / np.quantile(points[:, 0], 0.1)))
    low = min(points[:, 1].min(), centre - reach)
    high = max(points[:, 1].max(), centre + reach)
    ax.set(xlim=(left, right), ylim=(low - 0.08 * (high - low), high + 0.08 * (high - low)))
