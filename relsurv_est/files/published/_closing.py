"""A rate for the last age of each series, where the table has certain death."""

import numpy as np

from ...core._types import Array
from ...core._warnings import FileWarning, warn
from ._series import AgeGrid, Column
from ._sheet import last_written


def closed(rates: Array, grid: AgeGrid, expectancies: list[Column]) -> tuple[Array, str]:
    """Rates that are finite, and a note of how. In the last band 1/e serves, and otherwise the age before."""
    ages = grid.ages
    certain = np.isinf(rates)
    if not certain.any():
        return rates, ""
    later = np.cumsum((np.isfinite(rates) & (rates > 0))[:, ::-1], axis=1)[:, ::-1] > 0
    wrong = certain & later & (ages < 95)
    if wrong.any():
        raise ValueError(f"By the table, death is certain at age {ages[wrong.any(axis=0)][0]:g}. Correct that value.")
    last = certain & (np.cumsum(~np.isnan(rates[:, ::-1]), axis=1)[:, ::-1] == 1) & (certain.cumsum(axis=1) == 1)
    rates = np.where(certain, np.nan, rates)
    for column in expectancies:
        rates = np.where(last & (column.values > 0.5), 1 / np.maximum(column.values, 0.5), rates)
    carried = certain & np.isnan(rates)
    before = last_written(~np.isnan(rates))
    rates = np.where(carried, np.take_along_axis(rates, before, axis=1), rates)
    youngest = ages[certain.any(axis=0)][0]
    how = "the rate of the age before" if carried.any() else "one over the life expectancy"
    age = min(ages[carried.any(axis=0)], default=np.inf)
    if age < 95:
        warn(
            f"The table closes with certain death at age {age:g}, and gives no rate there. The rate of the age "
            "before is used, which is too low. Download the table with its rates (mx) or life expectancies (ex).",
            FileWarning,
        )
    return rates, f"from age {youngest:g}, given {how}"
