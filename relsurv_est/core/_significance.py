"""Significance tests."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ._types import Array


class ChiSquaredTest(NamedTuple):
    """A statistic that is chi-squared on ``df`` degrees of freedom under the null hypothesis."""

    statistic: float
    df: int
    p_value: float


def chi_squared_test(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), int(df), float(chdtrc(df, statistic)))


def with_wald_tests(table: pd.DataFrame, has_ratio: Array | bool) -> pd.DataFrame:
    """Add Wald tests and ratios to a table of coefficients with ``estimate``, ``se``, ``lower`` and ``upper``."""
    sources = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
    with np.errstate(all="ignore"):
        z = table["estimate"] / table["se"]
        ratios = {name: np.where(has_ratio, np.exp(table[source]), np.nan) for name, source in sources.items()}
    return table.assign(z=z, p_value=2 * ndtr(-z.abs()), **ratios)
