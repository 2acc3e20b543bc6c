"""Bands of ages or years as a file writes them, and the calendar that a set of periods makes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    """A band's first and last value as they are written. An open band's last is infinite."""

    first: float
    last: float


def written(band: Band) -> str:
    first, last = band
    if first == last:
        return f"{first:g}"
    return f"{first:g}+" if np.isinf(last) else f"{first:g}-{last:g}"


@dataclass(frozen=True)
class Calendar:
    """The year from which each period's rates hold. Periods that are sums of others have none."""

    starts: dict[Band, float]
    end: float
    overlapping: bool

    @classmethod
    def of(cls, periods: list[Band]) -> "Calendar":
        kept = sorted(
            p for p in periods if not any(q != p and p.first <= q.first and q.last <= p.last for q in periods)
        )
        firsts, lasts = np.array(kept, float).T
        # 1950-1955 and 1955-1960 only touch, but 2018-2019 and 2019-2020 overlap.
        touching = len(kept) > 1 and (lasts[:-1] <= firsts[1:]).all() and (lasts - firsts > 1).all()
        touching = touching and (lasts[:-1] == firsts[1:]).any()
        if not touching and (lasts[:-1] >= firsts[1:]).any():
            middles = (firsts + lasts) / 2
            return cls(dict(zip(kept, middles.tolist(), strict=True)), middles[-1] + 1, True)
        end = lasts[-1] + (not touching)
        if len(kept) > 1 and (firsts == lasts).all():
            end = firsts[-1] + min(np.diff(firsts))
        return cls(dict(zip(kept, firsts.tolist(), strict=True)), float(end), False)
