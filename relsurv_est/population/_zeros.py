"""Zeros that stand for missing rates."""

import numpy as np

from ..core._types import Array

#: Between these ages, any population of some size has deaths every year.
YOUNGEST, OLDEST = 60, 95


def missing_deaths(deaths: Array, person_years: Array, ages: Array) -> Array:
    """Which cells have no deaths where even the rate of a younger age would give 30."""
    sound = (deaths >= 30) & (person_years > 0) & (ages >= YOUNGEST / 2)
    rates = np.divide(deaths, person_years, out=np.zeros(deaths.shape), where=sound)
    younger = np.take_along_axis(rates, np.maximum.accumulate(np.arange(len(ages)) * sound, axis=-1), axis=-1)
    return (deaths == 0) & (ages >= YOUNGEST) & (younger * person_years >= 30)


def missing_zeros(rates: Array, ages: Array) -> Array:
    """Which cells hold a 0 that no population would have, judged along the ages of each stratum and year.

    A small population has zeros here and there, most of all in the young. A table of nothing but zeros is meant so.
    """
    zero = rates == 0
    if not (zero.any() and (rates > 0).any()):
        return np.zeros(rates.shape, bool)
    opens = zero & ~np.concatenate([np.zeros_like(zero[..., :1]), zero[..., :-1]], axis=-1)
    run = np.where(zero, np.cumsum(opens).reshape(zero.shape), 0)
    years = np.diff(np.append(ages, np.inf).clip(YOUNGEST, OLDEST))
    old_years = np.bincount(run.ravel(), np.broadcast_to(years, run.shape).ravel())[run]
    sparse = opens.sum(axis=-1, keepdims=True) > 2
    large = (rates[..., ages < 30] > 0).all(axis=-1, keepdims=True) & (ages[0] < 20)
    padding = (run == run[..., -1:]) & (np.bincount(run.ravel())[run] >= 5) & (ages[-1] >= OLDEST)
    return zero & ((old_years >= np.where(sparse, 15, 5)) | (large & (old_years > 0)) | (padding & large))
