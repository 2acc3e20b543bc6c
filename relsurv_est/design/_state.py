"""The saved form of a design, which is part of file format 1. Keys may be added, but none may change its meaning.

A matrix is rebuilt from this alone: the formula's text is not expanded again, and formulaic is not asked.

design
    ``text``: the terms as written. ``variables``: the headers of the columns that they read. ``factors``: see below.
    ``products``: a list of lists of ``{"factor": position, "reduced": bool}``. Each list gives the row-wise products
    of its factors' columns, the first factor changing fastest, named by joining their names with ":". The empty list
    is the column of ones, "Intercept".
factor
    ``name``: its columns are called ``name``, or ``name[field]``. ``expression``: a column, or Python over columns,
    with backticks around odd names. ``shifts``: ``[center, scale]`` for each center(), scale() or standardize() in
    it, in the order of evaluation. ``orders``: ``[column, labels]`` for each column that it reads as ordered
    categories. ``reads_other_rows``: if true, no new matrix can be made. ``coding``: one of the following, by its
    ``kind``.
number
    One column, the value itself.
levels
    ``levels``: labels, as in ``columns._label_state``; one indicator each, whose field is the label. Reduced, the one
    at position ``reference`` is left out and the fields are "T.label"; or, if ``contrasts`` is not null, a level's
    columns are its row of that, and the fields are ``contrast_names``. ``spans_intercept``: whether it can be
    reduced.
rcs
    ``knots``, with the boundaries; ``clip``, null or the ``[low, high]`` to which values are clipped first. The
    columns are those of ``spline_basis``, from field 1.
bs
    The B-splines of ``degree`` on ``knots``, which hold each boundary once, from field 0. That one is left out if the
    factor is reduced or ``include_intercept`` is false. ``extrapolation``: "raise" or "na" (refuse), "clip", "zero"
    or "extend".
cardinal
    The natural (or, if ``cyclic``, periodic) cubic splines that take ``values``, a row for each of the ``knots``,
    from field 1. ``extrapolation`` as above; a natural spline extends as a straight line.
poly
    ``degree``. If ``norm`` is null, the powers 1 to degree, from field 0. Otherwise P₀ = 1 and Pₖ₊₁ = (x −
    alpha[k])·Pₖ − (norm[k] / norm[k − 1])·Pₖ₋₁, and field k, from 1, is Pₖ / √norm[k].
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ..columns._label_state import label_from_state, label_to_state
from ..columns._syntax import syntax_tree
from ._bases import KINDS, Basis
from ._factors import Factor
from ._levels import Levels
from ._variables import Scaling, Variable, code_of


def checked(value: Any, kind: type, longest: int | None = None) -> Any:
    """A value from a file, which must be of its kind and no longer than it can have been."""
    if type(value) is not kind or (longest is not None and len(value) > longest):  # type: ignore[arg-type]
        raise ValueError(f"{value!r:.60} is not a {kind.__name__} of a possible size")
    return value


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, tuple) else value


def _finite(values: Any) -> Any:
    """Lists of finite numbers, to any depth, as tuples."""
    items = [_finite(item) if isinstance(item, list) else float(item) for item in checked(values, list)]
    if not all(isinstance(item, tuple) or math.isfinite(item) for item in items):
        raise ValueError("a number is not finite")
    return tuple(items)


def factor_to_state(factor: Factor) -> dict[str, Any]:
    variable, coding = factor.variable, factor.coding
    state: dict[str, Any] = {"kind": "number"}
    if coding is not None:
        state |= {field.name: _lists(getattr(coding, field.name)) for field in dataclasses.fields(coding)}  # type: ignore[arg-type]
    if isinstance(coding, Levels):
        state |= {"kind": "levels", "levels": [label_to_state(level) for level in coding.levels]}
    elif coding is not None:
        state["kind"] = coding.kind
    return {
        "name": factor.name,
        "expression": variable.expression,
        "shifts": _lists(variable.shifts),
        "orders": [[name, [label_to_state(level) for level in order]] for name, order in variable.orders],
        "reads_other_rows": variable.reads_other_rows,
        "coding": state,
    }


def factor_from_state(state: Mapping[str, Any]) -> Factor:
    """Nothing is run here, and the expression is not checked for safety."""
    syntax_tree(expression := checked(state["expression"], str))
    variable = Variable(
        expression,
        tuple(Scaling(*map(float, shift)) for shift in _finite(state["shifts"])),
        tuple((checked(name, str), _labels(order)) for name, order in checked(state["orders"], list)),
        checked(state["reads_other_rows"], bool),
    )
    if variable.orders and not {name for name, _ in variable.orders} <= set(code_of(variable.expression).names):
        raise ValueError("there is an order for a column that is not read")
    return Factor(checked(state["name"], str), variable, _coding(state["coding"]))


def _labels(states: Any) -> tuple[Any, ...]:
    return tuple(map(label_from_state, checked(states, list)))


def _coding(state: Mapping[str, Any]) -> Levels | Basis | None:
    if state["kind"] == "number":
        return None
    if state["kind"] == "levels":
        return Levels(
            _labels(state["levels"]),
            checked(state["reference"], int),
            None if state["contrasts"] is None else _finite(state["contrasts"]),
            tuple(checked(name, str) for name in checked(state["contrast_names"], list)),
            checked(state["spans_intercept"], bool),
        )
    kind = KINDS[state["kind"]]
    values = [state[field.name] for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(*(_finite(value) if isinstance(value, list) else value for value in values))
