"""The terms that a formula with smooths implies without writing them: a baseline, and the main effects of groups."""

import ast
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns._formula_terms import as_factor
from ..columns._syntax import quoted, syntax_tree
from ..core._types import Array
from ..core._warnings import held_warnings
from ..population._records import Records
from ._factors import Factor, parse, variables
from ._levels import Levels
from ._smooth_formula import TIME, WrittenSmooth, WrittenTerms, holds_time


def with_implied_terms(written: WrittenTerms, records: Records) -> WrittenTerms:
    factors = _Factors(records, written.has_time)
    for smooth in written.smooths:
        _refuse_arithmetic_on_codes(smooth, factors)
    smooths = [_with_by_as_elsewhere(smooth, written, factors) for smooth in written.smooths]
    # Each group's smooth is centred, so without a main effect all the groups would have one mean.
    effects = [term[0] for term in written.ordinary if len(term) == 1 and factors.has_each_level(term[0])]
    effects += [one.expressions[0] for one in smooths if one.kind == "re" and len(one.margins) == 1]
    ordinary = list(written.ordinary)
    for by in (smooth.by for smooth in smooths):
        if by is not None and factors.are_labels(by) and not any(factors.group_alike(by, one) for one in effects):
            ordinary.append((by,))
            effects.append(by)
    if written.has_time and not _has_baseline(written, smooths, factors):
        smooths.insert(0, WrittenSmooth("s", ((TIME, None, None),), None))
    return replace(written, ordinary=tuple(ordinary), smooths=tuple(smooths))


class _FactorValues(NamedTuple):
    are_labels: bool
    #: The distinct values, numbered as they first occur.
    codes: Array


class _Factors:
    """What the factors of a formula are in some data."""

    def __init__(self, records: Records, has_time: bool) -> None:
        self._subjects = records
        self._has_time = has_time
        self._values = cache(self._read)

    def _read(self, factor: str) -> _FactorValues:
        with held_warnings():
            learnt, values = Factor.learn(parse(as_factor(factor))[0], self._subjects)
        return _FactorValues(isinstance(learnt.coding, Levels), pd.factorize(values)[0])

    def is_timed(self, factor: str) -> bool:
        return self._has_time and holds_time(factor)

    def columns(self, factor: str) -> list[str]:
        return [quoted(name) for name in variables(as_factor(factor), self._subjects.frame)]

    def codes(self, factor: str) -> Array:
        return self._values(factor).codes

    def are_labels(self, factor: str) -> bool:
        return not self.is_timed(factor) and self._values(factor).are_labels

    def has_each_level(self, factor: str) -> bool:
        """Whether, as a term, it gives each of its values an effect of its own."""
        return self.are_labels(factor) or self.codes(factor).max() == 1

    def group_alike(self, first: str, second: str) -> bool:
        return not self.is_timed(second) and np.array_equal(self.codes(first), self.codes(second))


def _with_by_as_elsewhere(smooth: WrittenSmooth, written: WrittenTerms, factors: _Factors) -> WrittenSmooth:
    """Codes that another term takes as labels are labels in ``by=`` too, and no number to multiply by."""
    by = smooth.by
    if by is None or factors.is_timed(by) or factors.are_labels(by):
        return smooth
    terms = [*written.ordinary, *(others for _, others in written.timed)]
    labels = [factor for term in terms for factor in term if factors.are_labels(factor)]
    labels += [expression for one in written.smooths if one.kind == "re" for expression in one.expressions]
    if any(factors.group_alike(by, other) and factors.columns(by) == factors.columns(other) for other in labels):
        return replace(smooth, by=f"C({by})")
    return smooth


def _has_baseline(written: WrittenTerms, smooths: list[WrittenSmooth], factors: _Factors) -> bool:
    """Whether some term gives every patient a shape in time. One that a number multiplies gives none at 0."""
    if any(all(map(factors.are_labels, others)) for _, others in written.timed):
        return True
    return any(
        any(holds_time(margin[0]) for margin in smooth.margins) and (smooth.by is None or factors.are_labels(smooth.by))
        for smooth in smooths
    )


def _refuse_arithmetic_on_codes(smooth: WrittenSmooth, factors: _Factors) -> None:
    """Inside re(), the signs of a formula are Python's. That is harmless unless it merges groups."""
    for expression in smooth.expressions if smooth.kind == "re" else []:
        tree = syntax_tree(expression)
        if not isinstance(tree, ast.BinOp) or factors.is_timed(expression):
            continue
        if any(isinstance(node, ast.Compare | ast.Call) for node in ast.walk(tree)):
            continue
        if isinstance(tree.op, ast.BitOr) or _merges_combinations(expression, factors):
            raise ValueError(
                f"{smooth.name} does arithmetic on codes, which merges groups. Write re(a) for a random intercept, "
                "re(a) + re(b) for crossed effects, re(a/b) for b within a, or re(a:b) for each combination. If the "
                "arithmetic is meant, put it in I()."
            )


def _merges_combinations(expression: str, factors: _Factors) -> bool:
    columns = [factors.codes(name) for name in factors.columns(expression)]
    return len(columns) > 1 and factors.codes(expression).max() + 1 < pd.MultiIndex.from_arrays(columns).nunique()
