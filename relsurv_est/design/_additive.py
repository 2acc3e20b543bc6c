"""Designs with smooths, random effects and functions of time.

Every block of columns is a product of pieces, some in time and some in the covariates, and every penalty is diagonal.
The fitter sees only the penalties, and knows no kinds of term.
"""

import ast
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..columns._syntax import syntax_tree
from ..core import _rules as rules
from ..core._types import Array
from ..population._records import Records
from ._design import MAX_CELLS, MAX_COLUMNS, Design
from ._factors import variables
from ._implied_terms import with_implied_terms
from ._margins import Columns, Margin, Piece, RandomLevels
from ._smooth_formula import (
    DEFAULT_DF,
    TIME,
    WrittenSmooth,
    WrittenTerms,
    holds_time,
    level_expression,
    product_of,
    time_frame,
)
from ._terms import Terms, refuse_no_intercept


@dataclass(frozen=True)
class Block:
    name: str
    #: "plain" for an ordinary term with t, or "s", "te" or "re".
    kind: str
    covariates: tuple[Piece, ...]
    times: tuple[Piece, ...]
    #: Whether the first covariate piece is a set of groups, each with a smooth of its own.
    grouped: bool = False


@dataclass(frozen=True)
class Smooth:
    """One penalised term, or one group's part of it."""

    name: str
    block: int
    #: Its coefficients, and each one's position in the product of its block's covariate and time pieces.
    columns: Array
    cells: Array
    #: The diagonal of each of its penalties, of shape (penalties, columns).
    penalties: Array
    #: The coefficient that takes away its mean over the data, or -1 if it is not centred.
    anchor: int = -1


class FollowUpTimes(NamedTuple):
    """What a function of time is learnt from."""

    deaths: Array
    last: float


@dataclass(frozen=True)
class AdditiveDesign:
    """The covariates are the plain design's, then each block's. The functions of time are 1, then each block's."""

    plain: Design
    blocks: tuple[Block, ...]
    #: A random effect that has no columns; see ``Terms``.
    sparse: RandomLevels | None

    @classmethod
    def learn(
        cls, written: WrittenTerms, records: Records, times: FollowUpTimes | None
    ) -> tuple["AdditiveDesign", Array]:
        written = with_implied_terms(written, records)
        plain, matrix = Design.learn(written.plain, records)
        refuse_no_intercept(plain)
        blocks = [_timed_term(*term, written, records, times) for term in written.timed]
        blocks += [_smooth(smooth, records, times) for smooth in written.smooths]
        random = [block for block in blocks if block.kind == "re"]
        sparse = None
        if random and times is not None:
            largest = max(random, key=lambda block: len(block.covariates[0].names))
            assert isinstance(largest.covariates[0], RandomLevels)
            blocks[next(k for k, block in enumerate(blocks) if block is largest)] = replace(largest, covariates=())
            sparse = largest.covariates[0]
        design = cls(plain, tuple(blocks), sparse)
        return design, design._beside(matrix, records)

    def __post_init__(self) -> None:
        width = sum(_width(block.covariates) * _width(block.times) for block in self.blocks)
        if width > MAX_COLUMNS:
            raise ValueError(
                f"The smooths and random effects make {width:,} columns, and the limit is {MAX_COLUMNS:,}. Lower their "
                "df, or use fewer groups."
            )

    def matrix(self, records: Records) -> Array:
        return self._beside(self.plain.matrix(records), records)

    def _beside(self, plain: Array, records: Records) -> Array:
        if (size := len(plain) * sum(_width(block.covariates) for block in self.blocks)) > MAX_CELLS:
            raise ValueError(
                f"The smooths make {size:,} values for these rows, and the limit is {MAX_CELLS:,}. Lower their df, or "
                "use fewer groups."
            )
        parts = [plain, *(_columns(block.covariates, records) for block in self.blocks if block.covariates)]
        return np.column_stack(parts + ([] if self.sparse is None else [self.sparse.codes(records)]))

    def at(self, times: Array) -> Array:
        """T(t)."""
        frame = time_frame(times)
        return np.column_stack(
            [np.ones(len(times)), *(_columns(block.times, frame) for block in self.blocks if block.times)]
        )

    @property
    def plain_names(self) -> list[str]:
        """Those of the ordinary terms, whose columns come before any of smooths or random effects."""
        return self.plain.names

    @property
    def pieces(self) -> list[Piece]:
        return [piece for block in self.blocks for piece in (*block.covariates, *block.times)]

    @property
    def variables(self) -> list[Hashable]:
        own = [piece for block in self.blocks for piece in block.covariates] + ([self.sparse] if self.sparse else [])
        return list(dict.fromkeys([*self.plain.variables, *(name for piece in own for name in piece.variables)]))

    @property
    def knots(self) -> dict[str, Array]:
        """Those of each splined expression, t among them."""
        found = dict(self.plain.knots)
        for piece in self.pieces:
            if not isinstance(piece, RandomLevels):
                found = (
                    {piece.label: piece.natural_knots} if isinstance(piece, Margin) else piece.design.knots
                ) | found
        return found

    @property
    def bends(self) -> Array:
        """Times at which T may not be smooth: knots, and any number that is written in a function of t."""
        found: list[float] = []
        for piece in (piece for block in self.blocks for piece in block.times):
            if isinstance(piece, Margin):
                found += (
                    piece.natural_knots.tolist() if piece.label == TIME else np.exp(np.minimum(piece.knots, 5)).tolist()
                )
            elif isinstance(piece, Columns):
                found += [
                    knot
                    for knots in piece.design.knots.values()
                    for knot in (*knots, *np.exp(np.minimum(knots, 5)) * ("log" in piece.design.text))
                ]
                for factor in piece.design.factors:
                    nodes = ast.walk(syntax_tree(factor.variable.expression))
                    found += [
                        node.value
                        for node in nodes
                        if isinstance(node, ast.Constant) and isinstance(node.value, int | float)
                    ]
        return np.unique(np.array(found, float))

    @property
    def time_offset(self) -> float:
        """A c for which T is smooth in log(t + c). It is 0 if T has no value at time 0."""
        try:
            self.at(np.zeros(1))
        except ValueError:
            return 0.0
        offsets = [piece.offset for piece in self.pieces if isinstance(piece, Margin) and piece.offset]
        return min(offsets, default=1.0)

    @cached_property
    def layout(self) -> tuple[Terms, list[Smooth]]:
        """The coefficients: the plain ones, those of each block, and the levels of a sparse random effect."""
        entries = [(a, 0, name) for a, name in enumerate(self.plain.names)]
        smooths: list[Smooth] = []
        sparse = None
        next_covariate = len(entries)
        next_time = 1
        for number, block in enumerate(self.blocks):
            if block.kind == "re" and not block.covariates:
                sparse = len(smooths), number
                smooths.append(Smooth(block.name, number, *np.empty((3, 0), int)))
                continue
            x, t = _positions(block.covariates, next_covariate), _positions(block.times, next_time)
            next_covariate, next_time = next_covariate + int((x > 0).sum()), next_time + int((t > 0).sum())
            labels = list(product(*(piece.names for piece in (*block.covariates, *block.times))))
            own = [(x[cell // len(t)], t[cell % len(t)], ":".join(label)) for cell, label in enumerate(labels)]
            if block.kind == "plain":
                entries += own
                continue
            penalties = _penalties((*block.covariates, *block.times))
            groups = block.covariates[0].names if block.grouped else [""]
            centred = block.grouped or all(isinstance(piece, Margin) for piece in (*block.covariates, *block.times))
            for group, cells in zip(groups, np.arange(len(own)).reshape(len(groups), -1), strict=True):
                # A centred smooth has no constant of its own. That cell instead holds minus its mean.
                columns = len(entries) + np.arange(len(cells))
                free = slice(int(centred), None)
                name = block.name + group[group.rfind("[") :]
                entries += [(own[cell][0], own[cell][1], f"{name}.{k}") for k, cell in enumerate(cells)]
                anchor = int(columns[0]) if centred else -1
                smooths.append(Smooth(name, number, columns[free], cells[free], penalties[:, cells[free]], anchor))
        levels = 0 if self.sparse is None else len(self.sparse.levels)
        if sparse is not None:
            each = np.arange(levels)
            smooths[sparse[0]] = replace(
                smooths[sparse[0]], columns=len(entries) + each, cells=each, penalties=np.ones((1, levels))
            )
        covariate, time, names = zip(*entries, strict=True)
        return Terms(np.array(covariate, int), np.array(time, int), list(names), levels), smooths

    def random_levels(self, smooth: Smooth) -> RandomLevels | None:
        block = self.blocks[smooth.block]
        piece = (block.covariates or (self.sparse,))[0] if block.kind == "re" else None
        return piece if isinstance(piece, RandomLevels) else None


def _width(pieces: Sequence[Piece]) -> int:
    return int(np.prod([len(piece.names) for piece in pieces], dtype=float))


def _starts_with_one(pieces: Sequence[Piece]) -> bool:
    return all(isinstance(piece, Margin) for piece in pieces)


def _positions(pieces: Sequence[Piece], first: int) -> Array:
    """Where each column of a product stands. A column of ones is the shared one, at 0."""
    if _starts_with_one(pieces):
        return np.append(0, first + np.arange(_width(pieces) - 1))
    return first + np.arange(_width(pieces))


def row_product(matrices: Sequence[Array]) -> Array:
    """Every product of one column of each. The last one's columns change fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), matrices)


def _columns(pieces: Sequence[Piece], records: Records) -> Array:
    return row_product([piece.matrix(records) for piece in pieces])[:, int(_starts_with_one(pieces)) :]


def _penalties(pieces: Sequence[Piece]) -> Array:
    """One for each margin, which acts along it at every knot of the others; or one for a random effect's levels."""
    ones = [np.ones(len(piece.names)) for piece in pieces]
    return np.array(
        [
            reduce(np.kron, [*ones[:k], piece.penalty if isinstance(piece, Margin) else ones[k], *ones[k + 1 :]])
            for k, piece in enumerate(pieces)
            if not isinstance(piece, Columns)
        ]
    )


def _timed_term(
    timed: tuple[str, ...],
    others: tuple[str, ...],
    written: WrittenTerms,
    records: Records,
    times: FollowUpTimes | None,
) -> Block:
    assert times is not None
    in_time = Columns(Design.learn(f"1 + {product_of(timed)}", time_frame(times.deaths))[0], 1)
    if not others:
        return Block(product_of(timed), "plain", (), (in_time,))
    # As in any formula, a factor keeps all its levels only if nothing else spans the function of time.
    spanned = (timed, ()) in written.timed or any(
        smooth.by is None and any(holds_time(margin[0]) for margin in smooth.margins) for smooth in written.smooths
    )
    design = Design.learn(f"{int(spanned)} + {product_of(others)}", records)[0]
    return Block(product_of(others + timed), "plain", (Columns(design, int(spanned)),), (in_time,))


def _smooth(written: WrittenSmooth, records: Records, times: FollowUpTimes | None) -> Block:
    covariates: list[Piece] = []
    in_time: list[Piece] = []
    if written.kind == "re":
        if times is not None and any(map(holds_time, written.expressions)):
            raise ValueError(f"{written.name} is in time, which has no groups. Write s(t).")
        headers = variables(product_of(tuple(written.expressions), " + "), records.frame)
        parts = tuple(map(level_expression, written.expressions))
        return Block(written.name, "re", (RandomLevels.learn(parts, records, headers),), ())
    grouped = False
    if written.by is not None:
        timed = times is not None and holds_time(written.by)
        rows = time_frame(times.deaths) if times is not None and timed else records
        design = Design.learn(f"0 + {product_of((written.by,))}", rows)[0]
        (in_time if timed else covariates).append(Columns(design))
        grouped = not timed and len(design.names) > 1
    for label, df, knots in written.margins:
        if times is None or not holds_time(label):
            covariates.append(Margin.learn(label, records, DEFAULT_DF[written.kind] if df is None else df, knots))
            continue
        df = DEFAULT_DF["s" if written.kind == "s" else "te of time"] if df is None else df
        # A hazard moves fastest just after diagnosis. In the log of time one penalty suits the start and the end alike.
        early = np.quantile(times.deaths, rules.TIME_OFFSET_CENTILE)
        offset = float(np.clip(early / 2, *rules.TIME_OFFSET_BOUNDS)) if label == TIME else None
        in_time.append(Margin.learn(label, time_frame(times.deaths), df, knots, offset=offset, last=times.last))
    return Block(written.name, written.kind, tuple(covariates), tuple(in_time), grouped)
