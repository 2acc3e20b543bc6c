"""Labelled numbers as series over age: one for each stratum and period, on axes that they all share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core._checks import listed
from ...core._types import Array
from .._bands import Band
from ._numbers import Numbers, combinations

MAX_VALUES = 200_000_000


@dataclass(frozen=True)
class AgeGrid:
    """The age bands of each series, which need not be the same in all. Arrays are of shape (series, ages)."""

    ages: Array
    #: The label, among the file's, of the band that starts at each age; -1 where none does.
    label: Array
    #: That band's width, which is infinite if it is open.
    width: Array
    #: The age at which the band that covers each age starts; -1 for a hole.
    owner: Array
    #: The labels that were left out, as sums of other bands.
    sums: list[Band]

    @classmethod
    def of(cls, bands: list[Band], present: Array, valued: Array) -> "AgeGrid":
        """``present`` and ``valued`` say which of the bands each series has a row for, and a number in."""
        patterns, which = np.unique(np.packbits(np.hstack([present, valued]), axis=1), axis=0, return_inverse=True)
        which = which.ravel()
        sums = set[Band]()
        examples = np.unique(which, return_index=True)[1]
        parts = [_partition(bands, present[row], valued[row], sums) for row in examples]
        starts = {bands[label].first for part in parts for label in part}
        last = max(bands[label].first for label in np.flatnonzero(valued.any(axis=0)) if bands[label].first in starts)
        # Where a band ends before the next starts, the ages between must be holes.
        starts |= {
            bands[label].first + width
            for part in parts
            for label, width in part.items()
            if bands[label].last > bands[label].first + 1
        }
        ages = np.array(sorted(start for start in starts if start <= last))
        label, owner = np.full((2, len(patterns), len(ages)), -1)
        widths = np.full(label.shape, np.nan)
        for row, part in enumerate(parts):
            for own, width in part.items():
                start, stop = np.searchsorted(ages, [bands[own].first, bands[own].first + width])
                if start < len(ages):
                    label[row, start], widths[row, start], owner[row, start:stop] = own, width, start
        return cls(ages, label[which], widths[which], owner[which], sorted(sums))

    @property
    def has_wide_bands(self) -> bool:
        return bool((np.isfinite(self.width) & (self.width > 1)).any())

    def placed(self, values: Array) -> Array:
        """Values by label, as values by the age at which their band starts."""
        return np.where(self.label >= 0, np.take_along_axis(values, self.label, axis=1), np.nan)

    def following(self, values: Array) -> Array:
        """For each band, the value of the band that starts where it ends."""
        ends = self.ages + np.nan_to_num(self.width, nan=np.inf, posinf=np.inf)
        place = np.searchsorted(self.ages, ends).clip(max=len(self.ages) - 1)
        return np.where(self.ages[place] == ends, np.take_along_axis(values, place, axis=1), np.nan)

    def spread(self, values: Array) -> Array:
        """Each band's value at all the ages that it covers."""
        return np.where(self.owner >= 0, np.take_along_axis(values, self.owner, axis=1), np.nan)


def _partition(bands: list[Band], present: Array, valued: Array, sums: set[Band]) -> dict[int, float]:
    """The width of each band that is no sum of others."""
    full = [bands[label] for label in np.flatnonzero(valued)]
    firsts, lasts = np.array(full).reshape(-1, 2).T
    kept = []
    for label in np.flatnonzero(present):
        first, last = band = bands[label]
        if valued[label]:
            if (((firsts > first) & (firsts < last)) | ((firsts == first) & (lasts < last))).any():
                sums.add(band)
                continue
        elif (((firsts <= first) & (first < lasts)) | (firsts == first) | ((firsts > first) & (firsts < last))).any():
            continue
        kept.append(label)
    kept = sorted({bands[label].first: label for label in kept}.values(), key=lambda label: bands[label])
    starts, lasts = np.array([bands[label] for label in kept]).reshape(-1, 2).T
    steps = np.diff(starts)
    # The band before 85 is written 80-84 or 80-85.
    touching = (lasts[:-1] == starts[1:]).sum() > len(steps) / 2
    widths = {}
    for place, label in enumerate(kept):
        before = steps[place - 1] if place else 1.0
        step = steps[place] if place < len(steps) else np.inf
        if lasts[place] > starts[place]:
            width = min(lasts[place] - starts[place] + (not touching), step)
        elif np.isinf(step):
            width = before
        else:  # Among single years, a longer step is a row that was lost.
            lost = place and before == 1 and step > 1 and steps[place + 1 : place + 2].tolist() == [1]
            width = 1.0 if lost else step
        widths[int(label)] = float(width)
    return widths


class Column(NamedTuple):
    """One quantity's values, of shape (series, ages), and the unit that the file states."""

    role: str | None
    name: str
    unit: int | None
    values: Array

    @property
    def coverage(self) -> int:
        """How many series it has numbers for."""
        return int((~np.isnan(self.values)).any(axis=1).sum())


def columns_of(numbers: Numbers, series: Array) -> tuple[list[Column], AgeGrid]:
    """Each quantity's values by series and age, given the series of each number."""
    frame = numbers.frame
    label, codes = pd.factorize(frame["age"])
    bands = [numbers.book.labels[code] for code in codes]
    which = combinations(frame, ["quantity", "unit"])
    shape = series.max() + 1, len(bands)
    _check_size({"series": shape[0], "ages": shape[1], "columns": which.max() + 1})
    values = frame["value"].to_numpy()
    main = frame["main"].to_numpy()
    place = series * shape[1] + label
    present, valued = np.zeros((2, *shape), bool)
    present.flat[place[main]] = valued.flat[place[main & ~np.isnan(values)]] = True
    grid = AgeGrid.of(bands, present, valued)
    columns = []
    for number in range(which.max() + 1):
        rows = np.flatnonzero((which == number) & ~np.isnan(values))
        if rows.size and np.bincount(place[rows]).max() == 1:  # A check that is itself in doubt is none.
            table = np.full(shape, np.nan)
            table.flat[place[rows]] = values[rows]
            quantity, unit = (numbers.book.labels[frame[facet].iloc[rows[0]]] for facet in ("quantity", "unit"))
            columns.append(Column(quantity.role, quantity.name, unit, grid.placed(table)))
    return columns, grid


def _check_size(sizes: Mapping[str, int]) -> None:
    total = np.prod(list(sizes.values()), dtype=float)
    if total > MAX_VALUES:
        parts = listed([f"{size:,} {name}" for name, size in sizes.items()], quote=False)
        raise ValueError(
            f"The file spans {total:,.0f} values ({parts}), and the limit is {MAX_VALUES:,}. Keep a part with "
            "where= or sheet=."
        )
