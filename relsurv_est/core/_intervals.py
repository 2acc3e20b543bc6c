"""Normal-theory confidence intervals on a chosen scale."""

import numbers
from statistics import NormalDist
from typing import Literal

import numpy as np
from scipy.special import exprel

from . import _rules as rules
from ._checks import check_choice
from ._types import Array

#: What an estimate is. "death" is a probability of it. The "net" kinds have had the population's mortality taken out,
#: and can pass their bounds unless they are "capped".
Kind = Literal[
    "survival", "death", "rate", "net", "net_death", "net_rate", "capped_net", "capped_net_death",
    "duration", "ratio", "amount", "difference",
]  # fmt: skip
#: The scales open to each kind of estimate, the default first.
SCALES = {
    "survival": ("log-log", "log", "plain"),
    "death": ("log-log", "log", "plain"),
    "net": ("offset-log", "log-log", "log", "plain"),
    "net_death": ("offset-log", "log-log", "log", "plain"),
    "net_rate": ("offset-log", "log", "plain"),
    "capped_net": ("offset-log", "log-log", "log", "plain"),
    "capped_net_death": ("offset-log", "log-log", "log", "plain"),
    "rate": ("log", "plain"),
    "duration": ("log", "plain"),
    "ratio": ("log", "plain"),
    "amount": ("plain", "log"),
    "difference": ("plain",),
}
#: These cannot pass their bound, so their offset is 0.
_WITHOUT_OFFSET = ("survival", "death", "rate")
#: What the net kinds become in a model whose excess hazard is positive by its form, so that they keep their bounds.
IF_EXCESS_IS_POSITIVE: dict[Kind, Kind] = {"net": "capped_net", "net_death": "capped_net_death", "net_rate": "rate"}


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


def interval(estimate: Array, se: Array, kind: str, level: float, ci: str | None = None) -> tuple[Array, Array]:
    """Lower and upper limits. Where a scale is undefined the next is used: log-log, then log, then plain."""
    scale = SCALES[kind][0] if ci is None else ci
    if scale == "offset-log" and kind in _WITHOUT_OFFSET:
        scale = SCALES[kind][0]
    check_choice("ci", scale, SCALES[kind])
    if kind.startswith("capped_"):
        lower, upper = interval(estimate, se, kind.removeprefix("capped_"), level, ci)
        if scale == "offset-log":
            lower = np.maximum(lower, np.minimum(estimate, 0))
            upper = np.minimum(upper, np.maximum(estimate, 1))
        return lower, upper
    half = np.array([[-1.0], [1.0]]) * normal_quantile(level) * se
    limits = estimate + half
    with np.errstate(all="ignore"):
        if scale == "offset-log":
            limits = _through_the_bound(estimate, se, half, kind)
        elif kind in ("death", "net_death") and scale == "log-log":
            alive = 1 - estimate
            bounded = 1 - alive ** np.exp(-half / (alive * np.log(alive)))
            limits = np.where((estimate > 0) & (estimate < 1), bounded, limits)
        elif scale != "plain":
            limits = np.where(estimate > 0, estimate * np.exp(half / estimate), limits)
            if scale == "log-log":
                bounded = estimate ** np.exp(half / (estimate * np.log(estimate)))
                limits = np.where((estimate > 0) & (estimate < 1), bounded, limits)
    lower, upper = np.where(se == 0, estimate, limits)
    return lower, upper


def _through_the_bound(estimate: Array, se: Array, half: Array, kind: str) -> Array:
    """The "offset-log" limits of a quantity that is net of the population's mortality, and so can pass its bound.

    The log scale of a hazard suits it because its variance shrinks with it. The variance of an excess hazard does
    not: it comes from all the deaths. So the log is taken of the excess plus an offset, which is 0 far from the bound.
    """

    def limits(excess: Array, error: Array, step: Array, floor: Array) -> Array:
        # Well past the bound the offset grows without limit, which leaves the plain scale of the hazard.
        bend = np.clip(1 + excess / (rules.OFFSET_PLAIN_BEYOND * error), 0, 1) / np.maximum(excess / error, floor)
        return excess + step * exprel(bend * step / error)

    if kind == "net_rate":
        return limits(estimate, se, half, rules.OFFSET_ERRORS - 2 * np.maximum(estimate / se, 0))
    alive = estimate if kind == "net" else 1 - estimate
    excess = -np.log(alive)
    near, far = rules.OFFSET_FADES
    floor = rules.OFFSET_ERRORS * np.clip((far - excess) / (far - near), 0, 1)
    bounded = np.exp(-limits(excess, se / alive, (-half if kind == "net" else half) / alive, floor))
    return np.where(alive > 0, bounded if kind == "net" else 1 - bounded, estimate + half)


def unseen_share(size: Array, level: float) -> Array:
    """The largest chance of an event that is consistent with none among ``size`` patients (Clopper and Pearson)."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log((1 - level) / 2) / size)


def intervals(estimate: Array, se: Array, kinds: Array, level: float, ci: str | None) -> tuple[Array, Array]:
    """Limits for estimates of several kinds, each on its own scale."""
    lower, upper = np.empty((2, len(estimate)))
    for kind in dict.fromkeys(kinds):
        rows = kinds == kind
        lower[rows], upper[rows] = interval(estimate[rows], se[rows], kind, level, ci)
    return lower, upper
