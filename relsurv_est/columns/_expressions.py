"""Compiling an expression over columns, in which text is read as numbers wherever a number is needed."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ..core._types import Array
from ._kinds import kind_of, plain
from ._labels import gaps_in
from ._numbers import numbers, spelt_numbers
from ._safety import unsafe_part
from ._syntax import brief, called, column_name, equivalent, syntax_tree
from ._vocabulary import FUNCTIONS, MISSING_AWARE, MODULES, OF_NUMBERS, SUMMARIES, module_of
from ._walk import Walk

_LONGEST_TEXT = 500
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


@dataclass(frozen=True)
class Expression:
    #: A harmless tree, which is walked; or any other, compiled as Python. Only the first can come from a file.
    code: ast.expr | CodeType
    #: The names that may be columns, and those of them whose gaps the expression does not provide for.
    names: tuple[str, ...]
    exposed: frozenset[str]
    #: Every function, method and attribute that it uses.
    calls: frozenset[str]
    #: Whether it is sure to give each row something of the others, such as their mean.
    summarises: bool

    def run(self, columns: Mapping[str, pd.Series], functions: Mapping[str, Any]) -> tuple[Any, list[Array]]:
        """The value, and the rows in which text that was read as a number stood for an unknown one."""
        reader = _Reader()
        scope = {
            "__columns": {**FUNCTIONS, **columns},
            "__functions": {**MODULES, **FUNCTIONS, **functions},
            "__read": reader,
        }
        if isinstance(self.code, CodeType):
            return eval(self.code, scope), reader.unknown
        n_rows = max(map(len, columns.values()), default=1)
        return Walk(self.code, scope, n_rows).value(), reader.unknown


@lru_cache(maxsize=512)
def compiled(text: str, functions: frozenset[str] = frozenset()) -> Expression:
    """An expression that may call these further functions. Text that is no expression raises a SyntaxError."""
    tree = syntax_tree(text)
    calls = {
        called(node) or getattr(node, "attr", "[]") for node in _nodes(tree, ast.Call, ast.Attribute, ast.Subscript)
    }
    summarises = any(
        called(call) in SUMMARIES and all(keyword.arg != "axis" for keyword in call.keywords)
        for call in _nodes(tree, ast.Call)
    )
    harmless = unsafe_part(tree) is None
    rewriter = _Rewriter(tree, text, functions)
    code = rewriter.visit(tree)
    if not harmless:
        code = compile(ast.fix_missing_locations(ast.Expression(code)), "<expression>", "eval")
    return Expression(
        code, tuple(rewriter.names), frozenset(rewriter.exposed - rewriter.aware), frozenset(calls), summarises
    )


def _nodes(tree: ast.AST, *kinds: type) -> Iterator[Any]:
    return (node for node in ast.walk(tree) if isinstance(node, kinds))


def _look_up(table: str, name: str) -> ast.expr:
    return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(name), ast.Load())


def _read(method: str, *args: ast.expr | str | bool) -> ast.expr:
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Attribute(ast.Name("__read", ast.Load()), method, ast.Load()), nodes, [])


class _Rewriter(ast.NodeTransformer):
    """Tells columns from functions by where they stand, and routes arithmetic through a ``_Reader``."""

    def __init__(self, tree: ast.expr, text: str, functions: frozenset[str]) -> None:
        self._text, self._functions = text, functions
        self._bound = {node.id for node in _nodes(tree, ast.Name) if isinstance(node.ctx, ast.Store)}
        self._bound |= {node.arg for node in _nodes(tree, ast.arg)}
        methods = [call for call in _nodes(tree, ast.Call) if isinstance(call.func, ast.Attribute)]
        aware = {node for call in methods if called(call) in MISSING_AWARE for node in ast.walk(call)}
        # A gap in one of the values that where() chooses between matters only if it is chosen, and then it shows.
        choices = [call for call in methods if called(call) in ("where", "mask", "select")]
        self._chosen = {node for call in choices for part in (call.func, *call.args[1:]) for node in ast.walk(part)}
        self._sheltered = aware | self._chosen
        self.aware = {column_name(node) for node in aware}
        self.names: dict[str, None] = {}
        self.exposed: set[str] = set()

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        name = str(column_name(node))
        self.names[name] = None
        if node not in self._chosen:
            self.exposed.add(name)
        return _look_up("__columns", name)

    def visit_Attribute(self, node: ast.Attribute, *, has_arguments: bool = True) -> ast.expr:
        module = module_of(node, has_arguments=has_arguments)
        node.value = _look_up("__functions", module) if module else self.visit(node.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and not all(isinstance(x, ast.Compare) for x in (node.left, node.right)):
            raise ValueError(
                f"The ^ in {brief(self._text)} is ambiguous. Write ** for a power, or != for 'one but not both'."
            )
        return self._operation(node, node.op, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            return self.generic_visit(node)
        return self._operation(node, node.ops[0], node.left, node.comparators[0])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self._number(node.operand) if isinstance(node.op, ast.USub) else self.visit(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called(node)
        function = node.func
        has_arguments = bool(node.args or node.keywords)
        of_numbers = name in OF_NUMBERS
        if isinstance(function, ast.Name) and function.id not in self._bound:
            if name not in FUNCTIONS and name not in self._functions:
                advice = equivalent(f"{name}(") or " Those of NumPy and pandas are written as in np.floor(x)."
                raise ValueError(f"{brief(self._text)} cannot use the function {name}().{advice}")
            node.func = _look_up("__functions", function.id)
        elif not isinstance(function, ast.Attribute):
            node.func = self.visit(function)
        elif module_of(function, has_arguments=has_arguments):
            node.func = self.visit_Attribute(function)
        elif of_numbers or _asks_for_numbers(node):
            function.value = self._number(function.value, strict=name != "isin")
        else:
            function.value = self.visit(function.value)
        match node.args:
            case [ast.Name(passed)] if passed in FUNCTIONS and name in ("astype", "apply", "map", "transform", "pipe"):
                node.args = [_look_up("__functions", passed)]
            case _:
                node.args = [self._number(arg) if of_numbers else self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return _read("mapped", node) if name == "map" else node

    def _number(self, node: ast.expr, *, strict: bool = True) -> ast.expr:
        if isinstance(node, ast.Constant | ast.Starred):
            return self.visit(node)
        return _read("number", self.visit(node), node not in self._sheltered, strict)

    def _operation(self, node: ast.expr, op: ast.AST, left: ast.expr, right: ast.expr) -> ast.AST:
        if type(op) not in _OPERATORS:
            return self.generic_visit(node)
        if isinstance(op, ast.Add) and isinstance(left, ast.Name) and isinstance(right, ast.Name):
            return _read("add_columns", self.visit(left), self.visit(right), node not in self._sheltered)
        return _read("operate", _OPERATORS[type(op)], self.visit(left), self.visit(right), node not in self._sheltered)


def _asks_for_numbers(call: ast.Call) -> bool:
    """Whether a method's arguments show that its column is meant as numbers, as in ``age.between(15, 44)``."""
    if called(call) == "astype":
        return bool(call.args) and ast.unparse(call.args[0]).strip("'").removeprefix("np.").startswith(("float", "int"))
    values = [node.value for arg in call.args for node in _nodes(arg, ast.Constant)]
    return called(call) in ("between", "isin") and bool(values) and all(type(x) in (int, float) for x in values)


def _is_text(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "OUST" and kind_of(pd.Series(value.ravel())) != "times"
    return isinstance(value, pd.Series) and value.dtype.kind not in "biuf" and kind_of(value) != "times"


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (hasattr(value, "dtype") and value.dtype.kind in "iuf")


def _within_length(joined: Any) -> Any:
    if _is_text(joined) and any(isinstance(one, str) and len(one) > _LONGEST_TEXT for one in np.ravel(joined)):
        raise ValueError(f"it joins text to more than {_LONGEST_TEXT} characters a row")
    return joined


class _Reader:
    """The arithmetic of one evaluation. It notes the rows in which a word such as 'Unknown' stood for a number."""

    def __init__(self) -> None:
        self.unknown: list[Array] = []

    def number(self, value: Any, exposed: bool, strict: bool = True) -> Any:
        if not _is_text(value):
            return value
        values = value if isinstance(value, pd.Series) else pd.Series(value.ravel())
        if strict:
            result = numbers(values)
            unknown = np.isnan(result)
        else:  # A test for equality may meet codes such as 'X' among the numbers.
            result, unreadable = spelt_numbers(values)
            if unreadable.any() and np.isnan(result).all():
                numbers(values)
            unknown = np.isnan(result) & ~unreadable
        if exposed and unknown.any():
            self.unknown.append(unknown & ~gaps_in(values))
        return pd.Series(result, values.index, name=values.name) if value is values else result.reshape(value.shape)

    def operate(self, name: str, left: Any, right: Any, exposed: bool) -> Any:
        function: Callable[[Any, Any], Any] = getattr(operator, name)
        if name in ("add", "eq", "ne", "lt", "le", "gt", "ge"):  # These have a meaning for text too.
            if not (_is_number(left) or _is_number(right)):
                result = function(left, right)
                return _within_length(result) if name == "add" else result
        elif any(isinstance(side, str | bytes | list | tuple) for side in (left, right)):
            raise TypeError("arithmetic needs numbers, not text or a list")
        elif name == "pow" and isinstance(left, int):
            left = float(left)  # Python's whole numbers grow without limit.
        strict = name not in ("eq", "ne")
        left, right = self.number(left, exposed, strict), self.number(right, exposed, strict)
        if name == "pow" and isinstance(left, pd.Series) and left.dtype.kind in "iu":
            left = left.astype(float)  # A year to the sixth power overflows in silence.
        return function(left, right)

    def add_columns(self, left: Any, right: Any, exposed: bool) -> Any:
        if all(_is_text(side) and not spelt_numbers(pd.Series(side))[1].any() for side in (left, right)):
            raise TypeError(
                "+ could add or join two columns of digits; write a.astype(float) + b to add, or a.str.cat(b) to join"
            )
        return self.operate("add", left, right, exposed)

    @staticmethod
    def mapped(values: Any) -> Any:
        """Categories that are mapped to numbers are numbers, as text would be."""
        if isinstance(values, pd.Series) and values.dtype == "category" and values.cat.categories.dtype.kind in "biuf":
            return plain(values.astype(object))
        return values
