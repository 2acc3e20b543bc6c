"""Normal-theory confidence intervals on a chosen scale."""

import numbers
from statistics import NormalDist

import numpy as np

from ._checks import check_choice
from ._types import Array

#: The scales open to each kind of estimate, the default first.
SCALES = {
    "survival": ("log-log", "log", "plain"),
    "death": ("log-log", "log", "plain"),
    "rate": ("log", "plain"),
    "duration": ("log", "plain"),
    "ratio": ("log", "plain"),
    "amount": ("plain", "log"),
    "difference": ("plain",),
}


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


def interval(estimate: Array, se: Array, kind: str, level: float, ci: str | None = None) -> tuple[Array, Array]:
    """Lower and upper limits. Where a scale is undefined the next is used: log-log, then log, then plain."""
    scale = SCALES[kind][0] if ci is None else ci
    check_choice("ci", scale, SCALES[kind])
    half = np.array([[-1.0], [1.0]]) * normal_quantile(level) * se
    limits = estimate + half
    with np.errstate(all="ignore"):
        if kind == "death" and scale == "log-log":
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


def intervals(estimate: Array, se: Array, kinds: Array, level: float, ci: str | None) -> tuple[Array, Array]:
    """Limits for estimates of several kinds, each on its own scale."""
    lower, upper = np.empty((2, len(estimate)))
    for kind in dict.fromkeys(kinds):
        rows = kinds == kind
        lower[rows], upper[rows] = interval(estimate[rows], se[rows], kind, level, ci)
    return lower, upper
