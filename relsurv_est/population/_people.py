"""People placed in a rate table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core._kernel import slices, thread_map
from ..core._thinning import order_by_content, thinned
from ..core._types import TIE, Array
from ..core._warnings import LifeTableWarning, warn
from . import _walk
from ._axes import Axes

_CHUNK = 50_000


@dataclass(frozen=True)
class People:
    """Age and decimal year at diagnosis and stratum of each person, and the rates that apply to them."""

    age: Array
    year: Array
    stratum: Array
    age_ends: Array
    year_ends: Array
    rates: Array

    def __len__(self) -> int:
        return len(self.age)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The leading arguments of every kernel."""
        return self.age, self.year, self.stratum, self.age_ends, self.year_ends, self.rates

    def take(self, index: Array | slice) -> "People":
        return People(self.age[index], self.year[index], self.stratum[index], self.age_ends, self.year_ends, self.rates)

    def thinned(self, most: int) -> "People":
        """At most so many of them, for a rough mean."""
        return self.take(thinned(order_by_content(self.age, self.year, self.stratum), most))

    def with_rates(self, rates: Array | None) -> "People":
        """The same people under other rates on the same axes; None keeps the rates."""
        return self if rates is None else replace(self, rates=rates)

    def cells(self, t: Array | float) -> Array:
        """The cell that each person is in at time ``t``, which at an edge is the one being entered."""
        a = np.searchsorted(self.age_ends, self.age + t + TIE, side="right")
        y = np.searchsorted(self.year_ends, self.year + t + TIE, side="right")
        return np.ravel_multi_index((self.stratum, y, a), self.rates.shape)

    def hazard_at(self, times: Array) -> Array:
        """Λ*(t) of shape (people, times), at rising times: one row of them for all, or one for each."""
        return _walk.cumulative(*self.arrays, np.array(times, float, ndmin=2, order="C"))

    def hazard_until(self, own_times: Array) -> Array:
        """Λ*(t) at each person's own time."""
        own = np.array(own_times, float).reshape(-1, 1)
        parts = thread_map(lambda part: _walk.cumulative(*self.take(part).arrays, own[part]), slices(len(self), _CHUNK))
        return np.concatenate(parts)[:, 0]

    def pieces(self, start: Any, stop: Any) -> Iterator[tuple[Array, Array, Array, Array]]:
        """The person, start, stop and cell of each stretch of (start, stop] within one cell, in batches."""
        start, stop = (np.array(np.broadcast_to(t, len(self)), float) for t in (start, stop))
        for part in slices(len(self), _CHUNK):
            person, *rest = _walk.pieces(*self.take(part).arrays, start[part], stop[part])
            yield (person + part.start, *rest)  # type: ignore[misc]

    def reached(self, stop: Array | float) -> Array:
        """Which cells anyone is in, from diagnosis up to and including ``stop``, as a flat mask."""
        mask = np.zeros(self.rates.size, bool)
        for *_, cell in self.pieces(0.0, np.add(stop, 2 * TIE)):
            mask[cell] = True
        return mask

    def refuse_holes(self, axes: Axes, stop: Array | float, table: str = "rate table") -> None:
        """Refuse to go on if anyone passes through a cell with no rate between diagnosis and ``stop``."""
        holes = np.isnan(self.rates).ravel()
        if holes.any():
            passed = np.zeros_like(holes)
            for *_, cell in self.pieces(0.0, stop):
                passed[cell] = True
            refuse_cells(axes, np.flatnonzero(holes & passed), table)

    def check_cover(self, axes: Axes, start: Array | float, stop: Array | float, table: str = "rate table") -> bool:
        """Whether time is spent outside the table's years or below its ages, which draws a warning.

        People who are wholly outside are refused.
        """
        first, last = (-np.inf, np.inf) if axes.years is None else (axes.years[0], axes.year_end)
        # Days counted at 365.241 a year drift against the calendar, so a day's overhang is no news.
        slack = 1.5 / 365
        early = self.year.min() < first - slack
        late = self.year.max() + np.max(stop) > last + slack and (self.year + stop).max() > last + slack
        young = self.age.min() < axes.ages[0]
        if not (early or late or young):
            return False
        opens = np.maximum(first - self.year, axes.ages[0] - self.age)
        closes = last - self.year
        inside = np.minimum(stop, closes) - np.maximum(start, opens)
        spans = [f"ages from {axes.ages[0]:g}"] if young else []
        seen = [f"ages from {self.age.min():.4g}"] if young else []
        if early or late:
            spans.append(f"the years {first:g} up to {last:g}")
            seen.append(f"{self.year.min():.1f} to {(self.year + stop).max():.1f}")
        facts = f"The {table} covers {' and '.join(spans)}, and the data {' and '.join(seen)}."
        if not ((inside > 0) | ((opens <= start) & (start < closes))).any():
            raise ValueError(
                f"The cohort lies wholly outside the {table}. {facts} Check the date and age columns, use a "
                "table that covers them, or choose one year's rates on purpose with table.at_year(year)."
            )
        total = np.broadcast_to(np.subtract(stop, start), len(self)).sum()
        share = 1 - np.maximum(inside, 0).sum() / total if total > 0 else 0.0
        if share > 1e-12:
            warn(
                f"{100 * share:.3g}% of the person-time is outside the {table} and takes the nearest cell's rate. "
                f"{facts} If that is too much, extend the table or censor earlier, and check that time is in years.",
                LifeTableWarning,
            )
        return bool(share > 1e-12)


def refuse_cells(axes: Axes, holes: Array, table: str = "rate table") -> None:
    """The error for needed cells that have no rate."""
    if holes.size:
        raise ValueError(
            f"The {table} has a hole where it is needed: there is no rate for {axes.name_cells(holes)}. Add "
            "these cells, merge them into wider bands, or smooth the counts with PopMortModel."
        )
