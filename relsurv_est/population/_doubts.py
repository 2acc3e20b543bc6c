"""Signs that a life table has lost something on its way, each with the table that it might have been."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core._types import Array
from ._axes import Axes
from ._people import People

#: Mortality levels off near this rate, at about this age.
_PLATEAU, _PLATEAU_AGE = 0.7, 105
#: Few offices publish later ages than this, so a table that reaches it is not doubted.
_OLD_ENOUGH = 99


@dataclass(frozen=True)
class Doubt:
    seen: str
    remedy: str
    age_ends: Array
    year_ends: Array
    rates: Array

    def applied(self, people: People) -> People:
        return replace(people, age_ends=self.age_ends, year_ends=self.year_ends, rates=self.rates)


def doubts(axes: Axes, people: People, stop: Array) -> Iterator[Doubt]:
    """Those that touch these people's follow-up."""
    oldest = float((people.age + stop).max())
    yield from _gaps(axes, people.rates, "ages", people.age.min(), oldest)
    if axes.years is not None:
        yield from _gaps(axes, people.rates, "years", people.year.min(), people.year.max() + stop.max())
    yield from _middles(axes, people.rates)
    yield from _early_end(axes, people.rates, oldest)


def _gaps(axes: Axes, rates: Array, name: str, low: float, high: float) -> Iterator[Doubt]:
    """Bands far wider than their neighbours: what a table looks like when rows were lost after one."""
    starts = axes.ages if name == "ages" else axes.years
    if starts is None or len(starts) < 3:
        return
    widths = np.diff(starts)
    before, after = np.append(0, widths[:-1]), np.append(widths[1:], 0)
    usual = np.median(widths)
    wide = widths > 1.5 * np.minimum(np.maximum(before, after), usual)
    wide[0] &= name == "years"  # All the young may well share one band.
    wide &= (starts[1:] > low) & (starts[:-1] < high)
    if not wide.any():
        return
    fine = np.union1d(starts, np.concatenate([np.arange(starts[k], starts[k + 1]) for k in np.flatnonzero(wide)]))
    band = np.searchsorted(starts, fine, side="right") - 1
    share = np.append(wide, False)[band] * (fine - starts[band]) / np.append(widths, 1)[band]
    along = np.moveaxis(rates, 2 if name == "ages" else 1, -1)
    following = along[..., np.minimum(band + 1, len(starts) - 1)]
    with np.errstate(all="ignore"):
        filled = np.where(following > 0, along[..., band] ** (1 - share) * following**share, along[..., band])
    ends = np.append(fine[1:], np.inf)
    k = int(np.argmax(widths * wide))
    yield Doubt(
        f"jumps from {name[:-1]} {starts[k]:g} to {starts[k + 1]:g}, so the rate at {starts[k]:g} is used in between",
        f"Add the missing {name}",
        ends if name == "ages" else axes.age_ends,
        axes.year_ends if name == "ages" else ends,
        np.ascontiguousarray(np.moveaxis(filled, -1, 2 if name == "ages" else 1)),
    )


def _middles(axes: Axes, rates: Array) -> Iterator[Doubt]:
    adult = axes.ages[(axes.ages >= 20) & (axes.ages < axes.ages[-1])]
    if len(adult) < 3 or np.ptp(np.diff(adult)) > 1e-9:
        return
    width = adult[1] - adult[0]
    offset = adult[0] % width
    # Bands of ten years may well start at 25, 35 and so on, but not in a table whose first age is 5.
    if offset % 5 > 1e-9 or (offset and axes.ages[0] == offset):
        yield Doubt(
            f"has the ages {adult[0]:g}, {adult[1]:g}, {adult[2]:g} and so on, which look like the "
            f"{'ends' if offset == width - 1 > 1 else 'middles'} of bands but are taken as their starts",
            f"If so, subtract {offset:g} from the table's ages",
            axes.age_ends - offset,
            axes.year_ends,
            rates,
        )


def _early_end(axes: Axes, rates: Array, oldest: float) -> Iterator[Doubt]:
    """The last rate, which may be repeated at all later ages, holds for life, while real mortality goes on rising."""
    count = len(axes.ages)
    while count > 1 and np.array_equal(rates[..., count - 1], rates[..., count - 2], equal_nan=True):
        count -= 1
    ages, rates = axes.ages[:count], rates[..., :count]
    if count < 4 or ages[-1] >= _OLD_ENOUGH or oldest <= ages[-1] + 1:
        return
    middles = (ages[1:] + ages[:-1]) / 2
    earlier = min(int(np.searchsorted(middles, middles[-1] - 15)), len(middles) - 2)
    level, before = (np.nansum(rates[..., k]) for k in (-2, earlier))
    if not level > before > 0:
        return
    slope = min(np.log(level / before) / (middles[-1] - middles[earlier]), 0.12)
    added = np.arange(ages[-1], _PLATEAU_AGE + 5)
    rising = rates[..., -2:-1] * np.exp(slope * (added + 0.5 - middles[-1]))
    rising = np.minimum(rising, np.maximum(rates[..., -1:], _PLATEAU))
    yield Doubt(
        f"stops{' changing' * (count < len(axes.ages))} at age {ages[-1]:g}, and that one rate is used for everyone "
        "older",
        "Use a table, or population counts, with single ages to 99 or beyond",
        np.concatenate([ages[1:], added[1:], [np.inf]]),
        axes.year_ends,
        np.concatenate([rates[..., :-1], np.where(rising > 0, rising, rates[..., -1:])], axis=2),
    )
