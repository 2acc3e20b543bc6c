"""An open-ended last age band for the Human Mortality Database's raw cells."""

import numpy as np
import pandas as pd
from scipy.special import exprel

from ...core._types import Array
from ._hmd import HmdFile, combined

OPEN_AGE, YOUNGEST_POOLED = 100, 80
#: A Poisson count with this mean is 0 once in 500 million draws.
LEAST_DEATHS = 20
#: Where only rates are known: about that many die within so many years below the first age with no death.
MARGIN = 6


def hmd_cells(files: list[HmdFile]) -> pd.DataFrame:
    """A rate table's rows: ``sex, year, age``, and ``rate`` or else ``deaths, person_years, pool``.

    Rows with one value of ``pool`` share the rate of their summed counts.
    """
    cells = combined(files)
    # The HMD has already smoothed the oldest ages of its life tables.
    if files[0].kind != "life table":
        cells = _pooled(cells)
    year = cells["year"]
    last = cells.pop("year_end").astype(int) - 1
    return cells if year.equals(last) else cells.assign(year=year.astype(str) + "-" + last.astype(str))


def _pooled(cells: pd.DataFrame) -> pd.DataFrame:
    ages = np.unique(cells["age"])
    if ages[-1] < YOUNGEST_POOLED:
        return cells.assign(pool=np.arange(len(cells)))
    last = int(np.searchsorted(ages, OPEN_AGE).clip(max=len(ages) - 1))
    grids = {
        name: cells[name].to_numpy().reshape(-1, len(ages))
        for name in ("deaths", "person_years", "rate")
        if name in cells
    }
    grids = {"rate": _rates(grids["rate"], ages, last)} if "rate" in grids else _counts(grids, ages, last)
    return cells[cells["age"] <= ages[last]].assign(**{name: grid.ravel() for name, grid in grids.items()})


def _from_the_top(values: Array) -> Array:
    """For each age, the sum over it and all older ages."""
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _first_pooled(enough: Array, ages: Array, last: int) -> Array:
    """For each sex and year, the oldest band with enough in and above it, from 80 to 100."""
    youngest = int(np.searchsorted(ages, YOUNGEST_POOLED))
    return (enough[:, youngest : last + 1].sum(axis=1, keepdims=True) - 1).clip(min=0) + youngest


def _counts(grids: dict[str, Array], ages: Array, last: int) -> dict[str, Array]:
    deaths, lived = grids["deaths"].astype(float), grids["person_years"].astype(float)
    known = ~np.isnan(deaths + lived)
    tails = _from_the_top(np.where(known, deaths, 0)), _from_the_top(np.where(known, lived, 0))
    first = _first_pooled(tails[0] >= LEAST_DEATHS, ages, last)
    band = np.arange(len(ages))
    # The first pooled band takes the whole sum. With no death at all it is a hole: 0 would be immortality.
    some = tails[0] > 0
    deaths, lived = (
        np.select([band < first, band > first, some], [cell, 0.0, tail], np.nan)
        for cell, tail in zip((deaths, lived), tails, strict=True)
    )
    pool = np.minimum(band, first) + len(ages) * np.arange(len(first))[:, None]
    return {"deaths": deaths[:, : last + 1], "person_years": lived[:, : last + 1], "pool": pool[:, : last + 1]}


def _rates(rates: Array, ages: Array, last: int) -> Array:
    """Pool rates by the person-years that a life table would give each age, as the true ones are unknown."""
    width = np.append(np.diff(ages), 1)
    known = ~np.isnan(rates)
    deathless = np.where(~(rates > 0) & (ages >= YOUNGEST_POOLED), ages, np.inf).min(axis=1, keepdims=True)
    first = _first_pooled(ages <= deathless - MARGIN, ages, last)
    pooled = np.arange(len(ages)) >= first
    rate = np.where(pooled & known, rates, 0.0)
    hazard = rate * width
    alive = np.exp(hazard - np.cumsum(hazard, axis=1))
    lived = alive * (pooled & known) * width * exprel(-hazard)
    died, lived = (rate * lived).sum(axis=1, keepdims=True), lived.sum(axis=1, keepdims=True)
    mean = np.divide(died, lived, out=np.full(died.shape, np.nan), where=died > 0)
    return np.where(pooled, mean, rates)[:, : last + 1]
