"""How categories become columns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..columns._kinds import Contrast, in_order
from ..columns._labels import Labels, find_levels
from ..core._checks import as_list, listed, refuse_rows
from ..core._types import Array
from ..core._warnings import CodingWarning, warn

MAX_LEVELS = 2_000
_PREFIXES = {"sum": "S.", "helmert": "H.", "diff": "D."}


@dataclass(frozen=True)
class Levels:
    """An indicator for each level; or, beside what they would repeat, for each but the reference, or some contrasts."""

    levels: tuple[Hashable, ...]
    reference: int = 0
    #: If there are contrasts: one row a level and one entry a column, and what the columns are called.
    contrasts: tuple[tuple[float, ...], ...] | None = None
    contrast_names: tuple[str, ...] = ()
    spans_intercept: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.reference, int) and 0 <= self.reference < len(set(self.levels)) == len(self.levels)):
            raise ValueError("The levels must be distinct, and the reference must be one of them.")
        if len(self.levels) > MAX_LEVELS:
            raise ValueError(f"There are more levels than the limit of {MAX_LEVELS:,}.")
        if self.contrasts is not None and np.shape(self.contrasts) != (len(self.levels), len(self.contrast_names)):
            raise ValueError(f"The contrasts need one row for each of the levels {listed(self.levels)}.")

    @classmethod
    def learn(
        cls,
        values: pd.Series,
        labels: Labels,
        contrasts: Any = None,
        *,
        levels: Any = None,
        spans_intercept: bool = True,
    ) -> "Levels":
        """The arguments after the first two are those of ``C()``."""
        found = in_order(values, labels, levels).levels
        if len(found) > MAX_LEVELS:
            raise ValueError(
                f"{values.name!r} has {len(found):,} levels, and the limit is {MAX_LEVELS:,}. If it holds numbers, "
                "make them numbers; if it names patients or hospitals, use cluster=, or re() in PenalizedExcessRS."
            )
        known = found.tolist()
        asked = Contrast("treatment") if contrasts is None else contrasts
        if not (isinstance(asked, Contrast) and asked.has_reference):
            return cls(tuple(known), 0, *_contrasts(asked, known), spans_intercept=bool(spans_intercept))
        if (reference := asked.reference(known)) is None:
            raise ValueError(f"The reference level of {values.name!r} is not among its levels, {listed(known)}.")
        if contrasts is None and levels is not None and (first := as_list(levels)[0]) != known[0]:
            warn(
                f"No row of {values.name!r} has {first!r}, the first of levels=, so the others are compared with "
                f"{known[0]!r}. Put the reference level that you want first.",
                CodingWarning,
            )
        return cls(tuple(known), reference, spans_intercept=bool(spans_intercept))

    def fields(self, *, reduced: bool) -> list[str]:
        if not reduced:
            return [f"{level}" for level in self.levels]
        if self.contrasts is not None:
            return list(self.contrast_names)
        return [f"T.{level}" for position, level in enumerate(self.levels) if position != self.reference]

    def codes(self, values: pd.Series, labels: Labels) -> Array:
        """Each row's position among the levels, however it spells its label."""
        codes = labels.spread(find_levels(values.name, labels.levels.tolist(), self.levels), -1)
        refuse_rows(labels.codes < 0, values, "is missing", "Correct the rows, or change the term.")
        refuse_rows(codes < 0, values, "has a level that was not fitted", f"The fit has {listed(self.levels)}.")
        return codes

    def columns(self, codes: Array, *, reduced: bool) -> Array:
        if reduced and self.contrasts is not None:
            return np.array(self.contrasts, float)[codes]
        positions = np.arange(len(self.levels))
        return ((positions[positions != self.reference] if reduced else positions)[:, None] == codes).T


def _contrasts(asked: Any, levels: list[Hashable]) -> tuple[tuple[tuple[float, ...], ...], tuple[str, ...]]:
    """formulaic's coding matrix and the names of its columns."""
    from formulaic.transforms import ContrastsRegistry

    if isinstance(asked, str | int | float):
        raise ValueError(f"To make {asked!r} the reference level, write C(x, Treatment({asked!r})).")
    asked = asked if isinstance(asked, Contrast) else Contrast("custom", (asked,))
    if len(levels) == 1:
        return ((),), ()
    coding = getattr(ContrastsRegistry, asked.name)(*asked.args, **asked.options).get_coding_matrix(levels)
    names = tuple(f"{_PREFIXES.get(asked.name, '')}{name}" for name in coding.columns)
    return tuple(map(tuple, coding.to_numpy(float).tolist())), names
