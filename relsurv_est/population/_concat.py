"""Joining tables that cover different years or strata."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..columns._labels import match_levels
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import UncertaintyWarning, warn
from ..files._bands import Band, Calendar
from ._axes import Axes
from ._mortality import AT_YEAR, SCALED, Mortality
from ._sampling import LogNormal, PoissonCounts, Sampling


def with_stratum(table: Mortality, name: Hashable, label: Any) -> Mortality:
    """The table as the one level of a new stratum."""
    if name in ("age", "year", "rate", *table.axes.strata):
        raise ValueError(f"The tables already have {name!r}. Choose another name for by=, or give them as a list.")
    return replace(table, axes=replace(table.axes, strata={name: [label], **table.axes.strata}))


def joined(tables: Sequence[Mortality]) -> Mortality:
    """One table, on the finest bands of any. A cell that none of them covers is a hole."""
    tables = _middle_years(tables)
    axes = _common_axes([table.axes for table in tables])
    sampling, offsets = _common_sampling(tables)
    rates = np.full(axes.shape, np.nan)
    source = np.full(axes.shape, -1, np.intp)
    for table, offset in zip(tables, offsets, strict=True):
        into, own = _positions(table.axes, axes)
        given = ~np.isnan(table.rates[own])
        if (twice := given & ~np.isnan(rates[into])).any():
            cells = np.arange(rates.size).reshape(axes.shape)[into][twice]
            raise ValueError(
                f"More than one table has a rate for {axes.name_cells(cells)}. If they are of different populations, "
                "give each a label, as in RateTable.concat({'north': a, 'south': b}, by='region')."
            )
        rates[into] = np.where(given, table.rates[own], rates[into])
        if sampling is not None:
            source[into] = np.where(given, table.source[own] + offset, source[into])
    origin = {
        name: listed(dict.fromkeys(table.origin[name] for table in tables if name in table.origin), 4, quote=False)
        for name in dict.fromkeys(name for table in tables for name in table.origin)
    }
    for name in origin.keys() & {SCALED, AT_YEAR}:
        origin[name] += "" if all(name in table.origin for table in tables) else " in part"
    return (
        Mortality(axes, rates, origin=origin)
        if sampling is None
        else Mortality(axes, rates, sampling, source, origin=origin)
    )


def _middle_years(tables: Sequence[Mortality]) -> Sequence[Mortality]:
    """Tables of one period each, such as 2017-2019 and 2018-2020, stand for their middle years if they overlap."""
    periods = [
        Band(t.axes.years[0], t.axes.year_end - 1)
        for t in tables
        if t.axes.years is not None and len(t.axes.years) == 1
    ]
    if len(periods) < len(tables) or len({last - first for first, last in periods}) > 1:
        return tables
    if not (calendar := Calendar.of(list(set(periods)))).overlapping:
        return tables
    starts = np.array(sorted(calendar.starts.values()))
    ends = dict(zip(starts, [*starts[1:], calendar.end], strict=True))
    return [
        replace(table, axes=replace(table.axes, years=np.array([start]), year_end=ends[start]))
        for table, start in zip(tables, map(calendar.starts.__getitem__, periods), strict=True)
    ]


def _common_axes(parts: Sequence[Axes]) -> Axes:
    strata: dict[Hashable, list[Any]] = {name: [] for name in parts[0].strata}
    for part in parts:
        if part.strata.keys() != strata.keys():
            raise ValueError(
                f"One table has the strata {listed(strata) or 'none'} and another {listed(part.strata) or 'none'}. "
                "Give them the same names with rename(), or add one with RateTable.concat({'male': table}, by='sex')."
            )
        for name, levels in strata.items():
            own = part.strata[name]
            levels += [level for level, at in zip(own, match_levels(name, own, levels), strict=True) if at < 0]
    ages = np.unique(np.concatenate([part.ages for part in parts]))
    zeros = min(part.zeros_from for part in parts)
    edges = [np.append(part.years, part.year_end) for part in parts if part.years is not None]
    if not edges:
        return Axes(ages, None, math.inf, strata, zeros)
    years = np.unique(np.concatenate(edges))
    return Axes(ages, years[:-1], float(years[-1]), strata, zeros)


def _positions(part: Axes, whole: Axes) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Indices of the whole's cells that a part covers, and of the part's own cell for each."""
    own_strata = np.arange(part.shape[0])
    strata = np.zeros_like(own_strata)
    levels = dict(zip(part.strata, np.unravel_index(own_strata, part.strata_shape or (1,)), strict=False))
    for name, known in whole.strata.items():
        strata = strata * len(known) + match_levels(name, part.strata[name], known)[levels[name]]
    years = np.arange(whole.shape[1])
    own_years = np.zeros_like(years)
    if part.years is not None and whole.years is not None:
        years = np.flatnonzero((whole.years >= part.years[0]) & (whole.years < part.year_end))
        own_years = np.searchsorted(part.years, whole.years[years], side="right") - 1
    ages = np.flatnonzero(whole.ages >= part.ages[0])
    own_ages = np.searchsorted(part.ages, whole.ages[ages], side="right") - 1
    return np.ix_(strata, years, ages), np.ix_(own_strata, own_years, own_ages)


def _common_sampling(tables: Sequence[Mortality]) -> tuple[Sampling | None, list[int]]:
    """The tables' distributions side by side, as independent, and where each table's sources start."""
    factors = {id(table.sampling): table.factor for table in tables}
    parts = {id(table.sampling): table.sampling for table in tables}
    counts = [(part, factors[key]) for key, part in parts.items() if isinstance(part, PoissonCounts)]
    models = [(part, factors[key]) for key, part in parts.items() if isinstance(part, LogNormal)]
    usable = all(0 < table.factor == factors[id(table.sampling)] for table in tables)
    sampling: Sampling
    if usable and len(counts) == len(parts):
        sizes = [len(part.deaths) for part, _ in counts]
        lived = [part.person_years / factor for part, factor in counts]
        sampling = PoissonCounts(np.concatenate([part.deaths for part, _ in counts]), np.concatenate(lived))
    elif usable and len(models) == len(parts):
        sizes = [sum(len(log_rates) for log_rates, _ in part.blocks) for part, _ in models]
        sampling = LogNormal(
            [(logs + math.log(factor), steps) for part, factor in models for logs, steps in part.blocks]
        )
    else:
        if counts or models:
            warn(
                "The joined table has fixed rates, so no interval will count its error. It can be redrawn only if all "
                "its parts are from counts, or all from PopMortModel, and none is another one rescaled.",
                UncertaintyWarning,
            )
        return None, [0] * len(tables)
    offsets = dict(zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False))
    return sampling, [offsets[id(table.sampling)] for table in tables]
