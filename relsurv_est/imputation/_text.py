"""Finding columns and calls in the parts of a formula."""

import ast
from collections.abc import Collection, Hashable, Iterator

import pandas as pd

from ..columns._frame import loose_name
from ..columns._syntax import ColumnName, column_name, syntax_tree


def columns_in(text: Hashable, frame: pd.DataFrame) -> list[Hashable]:
    """The columns that a name or an expression mentions."""
    if text is None:
        return []
    names: list[Hashable] = [text]
    if isinstance(text, str) and not isinstance(text, ColumnName) and loose_name(frame, text) not in frame.columns:
        try:
            names = list(_names(syntax_tree(text)))
        except SyntaxError:  # Whoever reads it will say what is wrong.
            return []
    return [header for header in dict.fromkeys(loose_name(frame, name) for name in names) if header in frame.columns]


def _names(node: ast.AST) -> Iterator[str]:
    """The names in a tree, as they are written, without those of its functions."""
    if (name := column_name(node)) is not None:
        yield name
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)):
            yield from _names(child)


def calls_in(factors: Collection[str], functions: Collection[str]) -> list[ast.Call]:
    """The calls of these functions that have a first argument."""
    return [
        node
        for factor in factors
        for node in ast.walk(syntax_tree(factor))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in functions and node.args
    ]
