"""Simulated registry cohorts and population counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ..cohort._cohort import check_table, single_date
from ..cohort._estimator import prediction_frame
from ..columns._frame import as_frame, column
from ..columns._numbers import numbers
from ..core._checks import check_count, check_number, check_times
from ..core._types import DAYS_PER_YEAR, Array, Frame, Times
from ..population import _walk
from ..population._records import Records
from ..population._table import RateTable


@dataclass(frozen=True)
class ExcessHazard:
    """A Weibull excess hazard with proportional effects: Λ(t) = ``level`` · t^``shape`` · hazard ratio.

    The defaults give about the survival of colon cancer.

    Parameters
    ----------
    level : float
        The cumulative excess hazard at one year, for a patient of 70.
    shape : float
        Below 1 the excess hazard falls with time.
    age_ratio : float
        The hazard ratio for each year of age at diagnosis.
    ratios : dict
        Hazard ratios by column and label, such as ``{"stage": {"distant": 4.0}}``. Other labels have 1.
    """

    level: float = 0.22
    shape: float = 0.5
    age_ratio: float = 1.015
    ratios: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)

    def _levels(self, frame: pd.DataFrame) -> Array:
        check_number("shape", self.shape)
        age = numbers(column(frame, "age", "the age at diagnosis"))
        level = check_number("level", self.level, zero=True) * check_number("age_ratio", self.age_ratio) ** (age - 70)
        for name, ratios in self.ratios.items():
            values = column(frame, name, "ratios=")
            for label, ratio in ratios.items():
                level = np.where(values == label, level * check_number("A hazard ratio", ratio, zero=True), level)
        return level

    def net_survival(self, X: Frame, times: Times) -> pd.DataFrame:
        """Each patient's true net survival, as X's index by times. Its ``.mean()`` is the cohort's."""
        frame = as_frame(X)
        survival = np.exp(-np.outer(self._levels(frame), check_times(times) ** self.shape))
        return prediction_frame(survival, frame.index, np.atleast_1d(np.asarray(times)))


def simulate_cohort(
    n: int,
    rate_table: RateTable,
    *,
    excess: ExcessHazard | None = None,
    diagnosed: tuple[Any, Any] = ("1995-01-01", "2009-12-31"),
    closing_date: Any = "2014-12-31",
    age_mean: float = 70.0,
    age_sd: float = 11.0,
    age_range: tuple[float, float] = (18.0, 90.0),
    shares: Mapping[str, Mapping[Any, float]] | None = None,
    random_state: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a registry's patients, who die at the table's rates plus an excess hazard.

    Parameters
    ----------
    n : int
        The number of patients.
    rate_table : RateTable
        Their other-cause mortality. Its strata become columns.
    excess : ExcessHazard, optional
        The disease's mortality, whose ``net_survival`` is the truth. The default is ``ExcessHazard()``.
    diagnosed : tuple of dates
        The first and last day of diagnosis, between which the dates are uniform.
    closing_date : date
        When the living are censored.
    age_mean, age_sd, age_range
        Age at diagnosis is normal, truncated to the range.
    shares : dict, optional
        The distribution of further columns, or of the table's strata, which are otherwise uniform:
        ``{"stage": {"local": 0.6, "distant": 0.4}}``.
    random_state : int or Generator, optional

    Returns
    -------
    DataFrame
        The strata, ``age``, the ``date`` of diagnosis, the ``exit`` date, ``time`` in years, and ``dead``. As in a
        registry, follow-up is in whole days, rounded up.
    """
    rng = np.random.default_rng(random_state)
    table = check_table(rate_table, "rate_table")
    n = check_count("n", n, 1, 1_000_000_000)
    first, last, closing = (_day(day) for day in (*diagnosed, closing_date))
    if not first <= last <= closing or not 0 <= age_range[0] < age_range[1]:
        raise ValueError("diagnosed and age_range must each run from low to high, and closing_date must come last.")
    distributions = {name: dict.fromkeys(levels, 1.0) for name, levels in table.axes.strata.items()} | dict(
        shares or {}
    )
    frame = pd.DataFrame(index=pd.RangeIndex(n))
    for name, share in distributions.items():
        weights = np.array([check_number("A share", value, zero=True) for value in share.values()])
        frame[name] = pd.Index(list(share))[rng.choice(len(share), n, p=weights / weights.sum())]
    bounds = ndtr((np.array(age_range) - age_mean) / check_number("age_sd", age_sd))
    frame["age"] = age_mean + age_sd * ndtri(rng.uniform(bounds[0], bounds[1], n))
    day = rng.integers(first, last + 1, n)
    frame["date"] = pd.to_datetime(day, unit="D")

    excess = excess or ExcessHazard()
    people = table.follow(Records(frame, "age", "date", None), (closing - day) / DAYS_PER_YEAR)
    with np.errstate(divide="ignore", over="ignore"):
        disease = (rng.exponential(size=n) / excess._levels(frame)) ** (1 / excess.shape)
    lifetime = np.ceil(np.fmin(disease, _walk.time_of_hazard(*people.arrays, rng.exponential(size=n))) * DAYS_PER_YEAR)
    days = np.minimum(lifetime, closing - day).astype(int)
    return frame.assign(
        exit=pd.to_datetime(day + days, unit="D"), time=days / DAYS_PER_YEAR, dead=1 * (lifetime == days)
    )


def _day(date: Any) -> int:
    day = single_date(date, "A date").day
    if day is None:
        raise ValueError(f"Give a calendar day, such as '2010-12-31', not {date!r}.")
    return int(day[0])


def simulate_population(
    rate_table: RateTable,
    size: float = 1_000_000,
    *,
    years: Sequence[int] = range(1995, 2015),
    ages: Sequence[int] = range(18, 100),
    random_state: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate the Poisson death counts of a population whose true rates are the table's.

    Parameters
    ----------
    rate_table : RateTable
    size : float
        The people alive at these ages in each year. Their ages are those of a stationary population, and all
        strata have equally many at the first age.
    years, ages : sequence of int
    random_state : int or Generator, optional

    Returns
    -------
    DataFrame
        One row a cell: the strata, ``year``, ``age``, ``deaths`` and ``person_years``.
    """
    strata = check_table(rate_table, "rate_table").axes.strata
    axes = {**strata, "year": list(years), "age": sorted(ages)}
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    rates = rate_table.rate(**{str(name): cells[name] for name in axes}).reshape(-1, len(years), len(ages))
    alive = np.exp(rates / 2 - np.cumsum(rates, axis=2))
    person_years = (check_number("size", size) * alive / alive.sum(axis=(0, 2), keepdims=True)).ravel()
    deaths = np.random.default_rng(random_state).poisson(rates.ravel() * person_years)
    return cells.assign(deaths=deaths, person_years=person_years)
