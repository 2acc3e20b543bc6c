"""Evaluating a harmless tree node by node, so that no text is run and no step outgrows the data."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

#: All other operators have become calls by the time that a tree is walked.
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_CONTAINERS = {ast.List: list, ast.Tuple: tuple, ast.Set: set}


class Walk:
    """One evaluation. Each step gives one value, one for each row, or one for each item of a list in the text."""

    def __init__(self, tree: ast.expr, scope: Mapping[str, Any], n_rows: int) -> None:
        self._tree = tree
        self._scope = scope
        lists = [node for node in ast.walk(tree) if isinstance(node, ast.List | ast.Tuple | ast.Set)]
        self._most_values = max(n_rows, sum(len(one.elts) for one in lists))

    def value(self) -> Any:
        return self._value_of(self._tree)

    def _value_of(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._scope[name]
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return _CONTAINERS[type(node)](map(self._value_of, items))
            case ast.Dict(keys, values):
                return dict(zip(map(self._value_of, keys), map(self._value_of, values), strict=True))
            case ast.Slice(lower, upper, step):
                return slice(*map(self._value_of, (lower, upper, step)))
            case ast.Attribute(owner, name):
                return getattr(self._value_of(owner), name)
            case ast.Subscript(owner, index):
                return self._value_of(owner)[self._value_of(index)]
            case ast.UnaryOp(sign, operand):
                return self._step(_OPERATORS[type(sign)], self._value_of(operand))
            case ast.BinOp(left, sign, right):
                return self._step(_OPERATORS[type(sign)], self._value_of(left), self._value_of(right))
            case ast.Call(function, arguments, keywords):
                callee = self._value_of(function)
                positional = [self._value_of(argument) for argument in arguments]
                named = {str(keyword.arg): self._value_of(keyword.value) for keyword in keywords}
                return self._step(callee, *positional, **named)
        raise TypeError(f"{type(node).__name__} is no part of a harmless expression")

    def _step(self, function: Callable[..., Any], /, *positional: Any, **named: Any) -> Any:
        result = function(*positional, **named)
        if isinstance(result, list | tuple):
            flat = all(np.ndim(item) == 0 for item in result) and len(result) <= self._most_values
        else:
            shape = getattr(result, "shape", ())
            flat = len(shape) <= 1 and math.prod(shape) <= self._most_values
        if not flat:
            raise ValueError("a step in it gives a table, or more values than there are rows")
        return result
