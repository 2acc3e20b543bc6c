"""The factors from which smooths and random effects are multiplied together."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..columns._labels import find_levels
from ..core._checks import check_count, counted, listed
from ..core._types import Array
from ..core._warnings import PredictionWarning, warn
from ..population._records import Records
from ._design import Design
from ._splines import MAX_DF, check_knots, spline_basis
from ._variables import ROLE

#: The most levels of a random effect.
MAX_LEVELS = 5000


@dataclass(frozen=True)
class Margin:
    """A natural cubic spline in one variable, whose penalty is ∫f″².

    It is parameterised by its values at the knots, and then rotated so that the penalty is diagonal. The first
    column is the constant 1 and the second a line.
    """

    label: str
    #: A design of one column: the variable.
    design: Design
    #: If not None, the spline is in log(x + offset).
    offset: float | None
    #: On the spline's own axis.
    knots: Array
    #: Takes 1 and the columns of ``spline_basis`` to this margin's.
    weights: Array
    penalty: Array

    @classmethod
    def learn(
        cls, label: str, records: Records, df: object, knots: object, *, offset: float | None = None, last: float = 0.0
    ) -> "Margin":
        """With an ``offset`` the variable is a time, and the knots reach from 0 to ``last``."""
        design, matrix = Design.learn(f"0 + I({label})", records)
        if matrix.shape[1] != 1:
            raise ValueError(
                f"{label!r} holds categories, so it has no smooth. Write it as an ordinary term, as by= of a smooth, "
                f"or as re({label})."
            )
        if knots is not None:
            placed = check_knots(knots, "knots")
        else:
            distinct = np.unique(matrix[:, 0])
            count = min(check_count("df", df, 2, MAX_DF) + 1, len(distinct))
            placed = np.quantile(distinct, np.linspace(0, 1, count))
            if offset is not None:
                # Times are tied by the day or the month, most of all at first, and there the knots are needed.
                end = max(last, placed[-1])
                inner = np.unique(np.quantile(matrix[:, 0], np.linspace(0, 1, count)[1:-1]))
                inner = inner[inner < end] if (inner < end).any() else placed[1:-1]
                placed = np.log(np.concatenate([[0.0], inner, [end]]) + offset)
        if len(placed) < 3 or (knots is None and len(distinct) < 3):
            raise ValueError(f"A smooth of {label!r} needs three or more knots and distinct values. Write it as it is.")
        vectors, penalty = _rotation(placed)
        at_knots = np.column_stack([np.ones(len(placed)), spline_basis(placed - placed[0], placed - placed[0])])
        return cls(
            label, design, None if knots is not None else offset, placed, np.linalg.solve(at_knots, vectors), penalty
        )

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{j}]" for j in range(len(self.knots))]

    @property
    def variables(self) -> list[Hashable]:
        return self.design.variables

    @property
    def natural_knots(self) -> Array:
        """In the variable's own units."""
        return self.knots if self.offset is None else np.maximum(np.exp(self.knots) - self.offset, 0)

    def at(self, x: Array) -> Array:
        axis = (x if self.offset is None else np.log(x + self.offset)) - self.knots[0]
        columns = spline_basis(axis, self.knots - self.knots[0]) @ self.weights[1:] + self.weights[0]
        columns[:, 0] = 1
        return columns

    def matrix(self, records: Records) -> Array:
        return self.at(self.design.matrix(records)[:, 0])


def _rotation(knots: Array) -> tuple[Array, Array]:
    """Orthogonal patterns of values at the knots, each of mean square 1, and the ∫f″² of each."""
    x = (knots - knots[0]) / np.ptp(knots)
    width = np.diff(x)
    count = len(x)
    # The second derivatives at the inner knots solve B·f″ = D·f, and then ∫f″² = f″ᵀB·f″.
    d = np.diff(np.diff(np.eye(count), axis=0) / width[:, None], axis=0)
    b = np.diag((width[:-1] + width[1:]) / 3) + np.diag(width[1:-1] / 6, 1) + np.diag(width[1:-1] / 6, -1)
    lines = np.column_stack([np.ones(count), (x - x.mean()) / x.std()])
    bends = null_space(lines.T)
    penalty, vectors = np.linalg.eigh(bends.T @ d.T @ np.linalg.solve(b, d) @ bends)
    curved = bends @ vectors * np.sqrt(count)
    return np.column_stack([lines, curved * np.sign(curved[0] + 1e-300)]), np.append([0.0, 0.0], np.abs(penalty))


@dataclass(frozen=True)
class Columns:
    """Some columns of an ordinary design, from the one numbered ``first`` on."""

    design: Design
    first: int = 0

    @property
    def names(self) -> list[str]:
        return self.design.names[self.first :]

    @property
    def variables(self) -> list[Hashable]:
        return self.design.variables

    def matrix(self, records: Records) -> Array:
        return self.design.matrix(records)[:, self.first :]


@dataclass(frozen=True)
class RandomLevels:
    """The groups of a random intercept."""

    #: Columns or expressions. With several, each level is a tuple of their labels.
    parts: tuple[str, ...]
    levels: tuple[Hashable, ...]
    headers: tuple[Hashable, ...]

    @classmethod
    def learn(cls, parts: tuple[str, ...], records: Records, headers: list[Hashable]) -> "RandomLevels":
        groups = records.groups(parts, ROLE)
        if not 2 <= groups.size <= MAX_LEVELS:
            raise ValueError(
                f"re({':'.join(parts)}) has {counted(groups.size, 'level')}, and needs from 2 to {MAX_LEVELS:,}. Name "
                "the column of hospitals or areas."
            )
        labels = [groups.labels[part].tolist() for part in parts]
        return cls(parts, tuple(labels[0] if len(parts) == 1 else zip(*labels, strict=True)), tuple(headers))

    @property
    def label(self) -> str:
        return ":".join(self.parts)

    @property
    def names(self) -> list[str]:
        return [":".join(map(str, labels)) for labels in self._combinations]

    @property
    def shown_levels(self) -> list[Hashable]:
        """As a table has them: a combination is text, such as ``north:3``."""
        return list(self.levels if len(self.parts) == 1 else self.names)

    @property
    def _combinations(self) -> list[Any]:
        return [(level,) for level in self.levels] if len(self.parts) == 1 else list(self.levels)

    @property
    def variables(self) -> list[Hashable]:
        return list(self.headers)

    def codes(self, records: Records) -> Array:
        """Each row's level, or -1 for a new one."""
        groups = records.groups(self.parts, ROLE)
        # Each part's labels are matched by themselves, so that 3.0 is 3 and 'North' is 'north'.
        fitted, given = [], []
        for part, labels in zip(self.parts, zip(*self._combinations, strict=True), strict=True):
            known = list(dict.fromkeys(labels))
            fitted.append(find_levels(part, labels, known).tolist())
            given.append(find_levels(part, list(groups.labels[part]), known).tolist())
        position = {combination: k for k, combination in enumerate(zip(*fitted, strict=True))}
        by_group = np.array([position.get(combination, -1) for combination in zip(*given, strict=True)])
        codes = by_group[groups.codes]
        if (by_group < 0).any():
            new = [groups.name(code) for code in np.flatnonzero(by_group < 0).tolist()]
            warn(
                f"{listed(new, 4, quote=False, separator='; ')} was not fitted, so it is taken as a typical one, whose "
                "random effect is 0. The intervals are for such a one, and leave out how far a real one may differ.",
                PredictionWarning,
            )
        return codes

    def matrix(self, records: Records) -> Array:
        return 1.0 * (self.codes(records)[:, None] == np.arange(len(self.levels)))


Piece = Margin | Columns | RandomLevels
