"""The way from files to cells, step by step.

Each sheet (`_sheet`) has its numbers found (`_layout`, `_kinds`) and labelled (`_headings`, `_labelling`). Those of
all sheets are gathered (`_numbers`), rid of totals (`_selection`, `_strata`) and sorted into series over age
(`_series`). One column is chosen (`_choice`) by its agreement with the others (`_witnesses`), and closed (`_closing`).
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core._checks import as_list, check_choice, listed
from ...core._types import Array
from ...core._warnings import FileWarning, warn
from .._bands import Calendar, written
from .._names import QUANTITIES
from ..formats._read import Opened
from ._choice import Chooser, ChosenRates
from ._headings import SHEET, Key
from ._numbers import Numbers, combinations
from ._selection import keep_mortality, keep_wanted, settle_periods, settle_sexes
from ._series import AgeGrid, columns_of
from ._strata import settle_strata


@dataclass(frozen=True)
class PublishedCells:
    """One row a cell: the strata, ``age``, perhaps ``year``, and ``rate`` or ``deaths, person_years, pool``."""

    frame: pd.DataFrame
    by: list[Hashable]
    year_end: float
    facts: dict[str, str]


def read_published(files: Sequence[Opened], options: Mapping[str, Any]) -> PublishedCells:
    """The one life table that is spread over these files."""
    if "cells" in options:
        check_choice("cells", options["cells"], QUANTITIES)
    numbers = Numbers(files, options)
    keep_wanted(numbers)
    keep_mortality(numbers)
    settle_sexes(numbers)
    calendar = settle_periods(numbers)
    axes: list[Any] = [*settle_strata(numbers)]
    if numbers.frame["sex"].any():
        axes.insert(0, "sex")
    if calendar:
        axes.append("period")
    series = combinations(numbers.frame, axes)
    columns, grid = columns_of(numbers, series)
    chosen = Chooser(columns, grid, options, numbers.call).chosen()
    labels = _series_labels(numbers, series, axes, calendar)
    by = [name for name in labels if name != "year"]
    cells, year_end = _trimmed(_cells(labels, grid, chosen), by, calendar, grid, chosen.rates)
    if numbers.year_end_ages:
        warn(
            f"The table's ages are those reached by the end of the year ({numbers.year_end_ages!r}), so each rate "
            "is that of people half a year younger than its label, and some 5% too low in old age. Use a table "
            "by completed or exact age if there is one.",
            FileWarning,
        )
    return PublishedCells(cells, by, year_end, _facts(numbers, calendar, grid, chosen))


def _series_labels(
    numbers: Numbers, series: Array, axes: list[Any], calendar: Calendar | None
) -> dict[Hashable, list[Any]]:
    """Each series' strata and year, under the names that they have in the table."""
    examples = numbers.frame.iloc[np.unique(series, return_index=True)[1]]
    labels: dict[Hashable, list[Any]] = {}
    for axis in axes:
        levels = [numbers.book.labels[code] for code in examples[axis]]
        if calendar and axis == "period":
            labels["year"] = [calendar.starts[level] for level in levels]
        else:
            labels[_stratum_name(numbers, axis)] = levels
    return labels


def _stratum_name(numbers: Numbers, key: Any) -> Hashable:
    for name in as_list(numbers.options.get("by")):
        if numbers.key(name, "by") == key:
            return name
    return "sex" if key == "sex" else key.name


def _cells(labels: Mapping[Hashable, list[Any]], grid: AgeGrid, chosen: ChosenRates) -> pd.DataFrame:
    """One row for each series and age."""
    series, ages = chosen.rates.shape
    cells = {name: np.repeat(np.array(levels, dtype=object), ages) for name, levels in labels.items()}
    cells["age"] = np.tile(grid.ages, series)
    if chosen.counts is None:
        cells["rate"] = grid.spread(chosen.rates).ravel()
    else:  # The ages of one band share its counts.
        inner = (grid.owner >= 0) & (grid.label < 0)
        cells["deaths"], cells["person_years"] = (np.where(inner, 0, part).ravel() for part in chosen.counts)
        own = np.where(grid.owner >= 0, grid.owner, np.arange(ages))
        cells["pool"] = (own + ages * np.arange(series)[:, None]).ravel()
    return pd.DataFrame(cells).infer_objects()


def _trimmed(
    cells: pd.DataFrame, by: list[Hashable], calendar: Calendar | None, grid: AgeGrid, rates: Array
) -> tuple[pd.DataFrame, float]:
    """The cells without the strata, outer years and last ages that have no rate at all, and where their years end."""
    covered = np.isfinite(grid.spread(rates)).any(axis=0)
    if not covered.any():
        raise ValueError("The table has no rates at all. Download it again.")
    rated = pd.Series(np.repeat(np.isfinite(rates).any(axis=1), len(grid.ages)))
    in_rated_strata = [rated.groupby(cells[name]).transform("any") for name in by]
    keep = np.logical_and.reduce(in_rated_strata) & (cells["age"] <= grid.ages[covered][-1])
    if calendar is None:
        return cells[keep], math.inf
    years = cells["year"]
    keep &= years.between(years[rated].min(), years[rated].max())
    return cells[keep], min([calendar.end, *years[years > years[rated].max()].unique()])


def _facts(numbers: Numbers, calendar: Calendar | None, grid: AgeGrid, chosen: ChosenRates) -> dict[str, str]:
    """How the table was read, for its summary."""
    left_out = numbers.left_out.copy()
    if grid.sums:
        left_out.append(f"bands that sum others ({listed(map(written, grid.sums), 4, quote=False)})")
    facts = {
        "file": listed([opened.source.name for opened in numbers.files], 4),
        "sheet": listed([name for name in numbers.labels(Key(SHEET)) if name], 3),
        **chosen.facts,
        "ages are": numbers.year_end_ages,
        "periods": "overlap, so each stands for its middle year" if calendar and calendar.overlapping else None,
        "left out": ", ".join(left_out),
    }
    return {name: fact for name, fact in facts.items() if fact}
