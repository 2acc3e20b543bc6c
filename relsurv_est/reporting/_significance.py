"""The result of a significance test."""

from typing import NamedTuple

from scipy.special import chdtrc


class ChiSquaredTest(NamedTuple):
    """A statistic that is chi-squared on ``df`` degrees of freedom under the null hypothesis."""

    statistic: float
    df: int
    p_value: float


def chi_squared_test(statistic: float, df: int) -> ChiSquaredTest:
    return ChiSquaredTest(float(statistic), int(df), float(chdtrc(df, statistic)))
