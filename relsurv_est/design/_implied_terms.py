"""The terms that a formula with smooths implies without writing them: a baseline, and the main effects of groups."""

import ast
from dataclasses import replace

from ..columns._formula_terms import as_factor
from ..columns._frame import loose_name
from ..columns._syntax import column_name, syntax_tree
from ..core._warnings import held_warnings
from ..population._subjects import Subjects
from ._factors import Factor, parse
from ._levels import Levels
from ._smooth_formula import TIME, WrittenSmooth, WrittenTerms, holds_time


def with_implied_terms(written: WrittenTerms, subjects: Subjects) -> WrittenTerms:
    columns = _Columns(subjects, written.has_time)
    for smooth in written.smooths:
        _refuse_arithmetic_on_codes(smooth, columns)
    smooths = [_with_by_as_elsewhere(smooth, written, columns) for smooth in written.smooths]
    # Each group's smooth is centred, so without a main effect all the groups would have one mean.
    present = {columns.source(term[0]) for term in written.ordinary if len(term) == 1 and columns.are_labels(term[0])}
    present |= {columns.source(one.expressions[0]) for one in smooths if one.kind == "re" and len(one.margins) == 1}
    ordinary = list(written.ordinary)
    for by in (smooth.by for smooth in smooths):
        if by is not None and columns.are_labels(by) and columns.source(by) not in present:
            ordinary.append((by,))
            present.add(columns.source(by))
    if written.has_time and not _has_baseline(written, smooths, columns):
        smooths.insert(0, WrittenSmooth("s", ((TIME, None, None),), None))
    return replace(written, ordinary=tuple(ordinary), smooths=tuple(smooths))


class _Columns:
    """What the expressions of a formula are in some data."""

    def __init__(self, subjects: Subjects, has_time: bool) -> None:
        self._subjects = subjects
        self._has_time = has_time
        self._known: dict[str, bool] = {}

    def source(self, factor: str) -> object:
        """The column or expression under any ``C()``."""
        source = parse(as_factor(factor))[0].source
        return source.expression if source.column is None else loose_name(self._subjects.frame, source.column)

    def are_labels(self, factor: str) -> bool:
        if self._has_time and holds_time(factor):
            return False
        if factor not in self._known:
            with held_warnings():
                learnt = Factor.learn(parse(as_factor(factor))[0], self._subjects)[0]
            self._known[factor] = isinstance(learnt.coding, Levels)
        return self._known[factor]

    def are_numbers(self, node: ast.expr) -> bool:
        name = column_name(node)
        frame = self._subjects.frame
        return name is not None and frame[loose_name(frame, name)].dtype.kind in "biuf"


def _with_by_as_elsewhere(smooth: WrittenSmooth, written: WrittenTerms, columns: _Columns) -> WrittenSmooth:
    """Codes that another term takes as labels are labels in ``by=`` too, and no number to multiply by."""
    by = smooth.by
    if by is None or (written.has_time and holds_time(by)) or columns.are_labels(by):
        return smooth
    source = columns.source(by)
    factors = [factor for term in written.ordinary for factor in term]
    factors += [factor for _, others in written.timed for factor in others]
    in_terms = any(columns.source(factor) == source and columns.are_labels(factor) for factor in factors)
    grouping = [expression for one in written.smooths if one.kind == "re" for expression in one.expressions]
    if in_terms or any(columns.source(expression) == source for expression in grouping):
        return replace(smooth, by=f"C({by})")
    return smooth


def _has_baseline(written: WrittenTerms, smooths: list[WrittenSmooth], columns: _Columns) -> bool:
    """Whether some term gives every patient a shape in time. One that a number multiplies gives none at 0."""
    if any(all(map(columns.are_labels, others)) for _, others in written.timed):
        return True
    return any(
        any(holds_time(margin[0]) for margin in smooth.margins) and (smooth.by is None or columns.are_labels(smooth.by))
        for smooth in smooths
    )


def _refuse_arithmetic_on_codes(smooth: WrittenSmooth, columns: _Columns) -> None:
    for expression in smooth.expressions if smooth.kind == "re" else []:
        match syntax_tree(expression):
            case ast.BinOp(a, ast.Add() | ast.Mult(), b) if columns.are_numbers(a) and columns.are_numbers(b):
                raise ValueError(
                    f"{smooth.name} does arithmetic on two columns of codes, which merges groups. Write re(a) + re(b) "
                    "for crossed effects, re(a/b) for b within a, or re(a:b) for one effect for each combination."
                )
