"""The United States life tables."""

from functools import cache
from importlib.resources import files

import pandas as pd

from ..population._table import RateTable


@cache
def load_us_rates(*, race: bool = False) -> RateTable:
    """United States mortality, 1940 to 2014, at ages 0 to 109, by ``sex`` and optionally by ``race``.

    The figures are the National Center for Health Statistics' public life tables, as compiled and interpolated
    between census years by Terry Therneau for R's survival package (``survexp.us`` and ``survexp.usr``, version
    3.5-3). Its daily rates are multiplied by 365.25, by which they had been divided.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> rs.datasets.load_us_rates(race=True).strata
    {'sex': ['female', 'male'], 'race': ['black', 'white']}
    """
    by, name = (["sex", "race"], "us_by_sex_and_race") if race else (["sex"], "us_by_sex")
    with files(__package__).joinpath(f"{name}.csv.gz").open("rb") as file:
        wide = pd.read_csv(file, compression="gzip")
    return RateTable.from_frame(wide.melt([*by, "year"], var_name="age", value_name="rate"), by=by, rate="rate")
