"""Finding columns and calls in the text of a formula, without judging whether it is a valid one."""

import ast
import itertools
import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import pandas as pd

from ..columns._frame import loose_name

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_NAME = re.compile(rf"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|{_QUOTED}|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))""")


def columns_in(text: Hashable, frame: pd.DataFrame) -> list[Hashable]:
    """The columns that a name, an expression or some terms mention."""
    if text is None:
        return []
    names = [text]
    if isinstance(text, str) and loose_name(frame, text) not in frame.columns:
        names = ["".join(groups) for groups in _NAME.findall(text)]
    return [header for header in dict.fromkeys(loose_name(frame, name) for name in names) if header in frame.columns]


class Written(NamedTuple):
    """A call in a formula."""

    text: str
    function: str
    arguments: list[str]

    @property
    def in_names(self) -> str:
        """As the name of a term spells it."""
        try:
            return ast.unparse(ast.parse(self.text))
        except SyntaxError:
            return self.text


def calls_in(text: str, functions: Collection[str], *, in_quotes: bool = False) -> list[Written]:
    """The calls of these functions. Text in quotes is a name or a label, and is skipped unless ``in_quotes``."""
    found = []
    for start in re.finditer(("" if in_quotes else f"{_QUOTED}|") + rf"(?<![\w.])({'|'.join(functions)})\(", text):
        if start[1] is None:
            continue
        depth, cuts = 1, [start.end()]
        for token in re.compile(rf"{_QUOTED}|[()\[\]{{}},]").finditer(text, start.end()):
            depth += (token[0] in "([{") - (token[0] in ")]}")
            if depth == 0 or (depth == 1 and token[0] == ","):
                cuts.append(token.end())
            if depth == 0:
                arguments = [text[low : high - 1].strip() for low, high in itertools.pairwise(cuts)]
                found.append(Written(text[start.start() : token.end()], start[1], arguments))
                break
    return found
