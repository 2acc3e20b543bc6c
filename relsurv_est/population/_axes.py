"""The axes of a rate table: strata, calendar periods and age bands."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..columns._labels import Labels, match_levels, means_sex, spelling_key
from ..core._checks import listed, rows, shown
from ..core._types import Array

MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Axes:
    """Rates are held in an array of shape (strata, periods, age bands), the strata in row-major order."""

    ages: Array
    years: Array | None
    #: Where the last calendar period ends.
    year_end: float
    strata: dict[Hashable, list[Any]]
    #: The youngest age at which a hole was written as a rate of 0.
    zeros_from: float = math.inf

    def __post_init__(self) -> None:
        if math.prod(self.shape) > MAX_CELLS:
            sizes = {"age": len(self.ages), "year": self.shape[1], **{k: len(v) for k, v in self.strata.items()}}
            raise ValueError(
                f"The table would have {math.prod(self.shape):,} cells, and the limit is {MAX_CELLS:,}. Its axes "
                f"have these sizes: {sizes}. Leave identifiers out of by=, and give age and year as bands."
            )

    @property
    def shape(self) -> tuple[int, int, int]:
        return math.prod(self.strata_shape), 1 if self.years is None else len(self.years), len(self.ages)

    @property
    def strata_shape(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.strata.values())

    @property
    def age_ends(self) -> Array:
        """Where each band gives way to the next. The last never does."""
        return np.append(self.ages[1:], np.inf)

    @property
    def year_ends(self) -> Array:
        return np.array([np.inf]) if self.years is None else np.append(self.years[1:], np.inf)

    def same_cells(self, other: "Axes") -> bool:
        ends = (self.age_ends, other.age_ends), (self.year_ends, other.year_ends)
        return self is other or (self.strata == other.strata and all(np.array_equal(*pair) for pair in ends))

    def frame(self, cells: Array) -> pd.DataFrame:
        """The strata, year and age of these cells."""
        *levels, year, age = np.unravel_index(cells, (*self.strata_shape, *self.shape[1:]))
        columns = {name: pd.Index(self.strata[name])[at] for name, at in zip(self.strata, levels, strict=True)}
        if self.years is not None:
            columns["year"] = _tidy(self.years)[year]
        return pd.DataFrame({**columns, "age": _tidy(self.ages)[age]})

    def name_cells(self, cells: Array) -> str:
        """How many cells these are, and the first few in words."""
        names = [
            "(" + ", ".join(f"{name}={shown(value)}" for name, value in cell.items()) + ")"
            for cell in self.frame(cells[:4]).to_dict("records")
        ]
        more = f" and {len(cells) - 4:,} more" if len(cells) > 4 else ""
        if self.ages[cells % len(self.ages)].max() >= self.zeros_from:
            more += (
                f" (from age {self.zeros_from:g} the table has rates of 0, which no population has, so they are taken "
                "as missing; if they are meant, build it from rates with per=1)"
            )
        return f"{len(cells):,} cell{'' if len(cells) == 1 else 's'}: {', '.join(names)}{more}"

    def stratum_codes(self, columns: Mapping[Hashable, tuple[pd.Series, Labels]], n: int, table: str) -> Array:
        """The stratum of each of ``n`` people, from their labels, however those are spelt."""
        codes = np.zeros(n, np.int32)
        for name, known in self.strata.items():
            values, labels = columns[name]
            positions = match_levels(name, list(labels.levels), known).astype(np.int32)
            position = labels.spread(positions, -1)
            if position.min() < 0:
                raise ValueError(_unmatched(name, values, position < 0, list(labels.levels), known, table))
            codes = codes * np.int32(len(known)) + position
        return codes


def _tidy(bounds: Array) -> Array:
    return bounds.astype(int) if (bounds % 1 == 0).all() else bounds


def _unmatched(name: Hashable, values: pd.Series, mask: Array, given: list[Any], known: list[Any], table: str) -> str:
    def coded(levels: list[Any]) -> bool:
        return all(isinstance(spelling_key(level), float) for level in levels)

    message = (
        f"The {table} has no rates for {name!r} in {rows(mask, values)}. The data have {listed(given, 12)}, "
        f"and the table has {listed(known, 12)}. "
    )
    pairs = ", ".join(f"{shown(level)}: ..." for level in known[:4])
    call = f"{name}={{{pairs}}}" if str(name).isidentifier() else f"**{{{name!r}: {{{pairs}}}}}"
    if coded(given) != coded(known):
        why = " (1 is male in one registry and female in the next)" if means_sex(name, known) else ""
        return message + (
            f"Numeric codes are never matched to words{why}. Say what each of the table's labels is called in "
            f"the data: table.relabel({call})."
        )
    return message + f"Correct or remove these rows, or, if only the labels differ, use table.relabel({call})."
