"""Reading a saved document, in which nothing is taken on trust."""

import ast
import math
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..columns._expressions import compiled
from ..columns._label_state import label_from_state, label_to_state
from ..columns._safety import refuse_unsafe
from ..columns._syntax import ColumnName, syntax_tree
from ..columns._vocabulary import module_of
from ..core._checks import listed
from ..core._types import Array
from ._archive import CONTENTS, INTEGERS, REALS, Damaged, Document, array_in

#: No time in a file is longer.
MOST_YEARS = 1000
#: The length of each axis, or None where any will do.
Shape = tuple[int | None, ...]


@dataclass
class OpenFile:
    """What all the entries of one document share."""

    #: The arrays that are still unread. Each can be read once, so that a small file cannot fill the memory.
    members: dict[str, bytes]
    #: Whether its expressions may be anything.
    trusted: bool
    characters_left: int = 500_000


@dataclass(frozen=True)
class Entry:
    """A value in the document. Each method returns it as one kind of thing, or says where the file is at fault."""

    value: Any
    place: str
    file: OpenFile

    def require(self, holds: object, expected: str) -> None:
        if not holds:
            raise Damaged(f"{self.place or CONTENTS} must {expected}")

    def __getitem__(self, key: str) -> "Entry":
        self.require(isinstance(self.value, dict) and key in self.value, f"have {key!r}")
        return replace(self, value=self.value[key], place=f"{self.place}.{key}".lstrip("."))

    def __bool__(self) -> bool:
        """Whether it is anything but null."""
        return self.value is not None

    def fields(self) -> dict[str, "Entry"]:
        self.require(isinstance(self.value, dict) and len(self.value) <= 10_000, "be an object")
        return {key: self[key] for key in self.value}

    def _list(self, least: int, most: float) -> list[Any]:
        self.require(isinstance(self.value, list), "be a list")
        self.require(least <= len(self.value) <= most, f"not have {len(self.value):,} items")
        return self.value

    def items(self, least: int = 0, most: int = 10_000) -> list["Entry"]:
        return [replace(self, value=item, place=f"{self.place}.{k}") for k, item in enumerate(self._list(least, most))]

    def text(self) -> str:
        self.require(isinstance(self.value, str), "be text")
        return self.value

    def texts(self) -> list[str]:
        return [item.text() for item in self.items()]

    def code(self) -> str:
        """Text that is about to be parsed, which takes long enough to need a limit."""
        self.file.characters_left -= len(self.text()) + 10
        self.require(self.file.characters_left >= 0, "not take the length of all formulas past its limit")
        return self.value

    def expression(self, columns: frozenset[str]) -> str:
        """Text that is evaluated unless the data have a column of that name. ``columns`` are ``folded`` names."""
        text = self.code()
        if self.file.trusted:
            return text
        if folded([text]) <= columns and _is_no_code(text):
            return ColumnName(text)
        with suppress(SyntaxError):  # Text that is not Python can only ever be a name.
            refuse_unsafe(text)
        return text

    def choice(self, known: Collection[str]) -> str:
        if self.text() not in known:
            raise ValueError(
                f"Its {self.place} is {self.value!r:.60}, and this release knows only {listed(known, 20)} there. If a "
                "newer release wrote the file, upgrade relsurv_est."
            )
        return self.value

    def flag(self) -> bool:
        self.require(isinstance(self.value, bool), "be true or false")
        return self.value

    def flags(self, size: int) -> Array:
        return np.array([item.flag() for item in self.items(size, size)], bool)

    def count(self, below: int = 2**63) -> int:
        self.require(type(self.value) is int and 0 <= self.value < below, f"be a whole number from 0 to {below - 1}")
        return self.value

    def any_number(self) -> float:
        """One that need not be finite."""
        self.require(type(self.value) in (int, float) or self.value in ("inf", "-inf", "nan"), "be a number")
        return float(self.value)

    def number(self, low: float = -math.inf, high: float = math.inf) -> float:
        value = self.any_number()
        self.require(math.isfinite(value) and low <= value <= high, f"be a finite number from {low:g} to {high:g}")
        return value

    def numbers(self, size: int, low: float = -math.inf) -> Array:
        return np.array([item.number(low) for item in self.items(size, size)], float)

    def rising(self, least: int, most: int, low: float = -math.inf, high: float = math.inf) -> Array:
        values = np.array([item.number(low, high) for item in self.items(least, most)], float)
        self.require((values[1:] > values[:-1]).all(), "rise")
        return values

    def label(self) -> Hashable:
        return label_from_state(self.value)

    def labels(self, least: int = 1, most: float = math.inf) -> list[Hashable]:
        """Distinct ones."""
        labels = list(map(label_from_state, self._list(least, most)))
        self.require(len(set(labels)) == len(labels), "hold each label once")
        return labels

    def _array(self, shape: Shape, kind: np.dtype) -> Array:
        self.require(self.text() in self.file.members, "name an array of its own in the file")
        values = array_in(self.file.members.pop(self.value), self.value, kind)
        fits = values.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, values.shape, strict=True))
        self.require(fits, f"have the shape {shape}, not {values.shape}".replace("None", "any"))
        return values

    def array(self, shape: Shape, *, finite: bool = True) -> Array:
        values = self._array(shape, REALS)
        self.require(not finite or np.isfinite(values).all(), "be finite")
        return values

    def positions(self, shape: Shape, below: int, low: int = 0) -> Array:
        values = self._array(shape, INTEGERS)
        self.require(((values >= low) & (values < below)).all(), f"lie from {low} to {below - 1}")
        return values


def folded(names: Iterable[Hashable]) -> frozenset[str]:
    """Columns' names without the case and the spaces that finding one ignores."""
    return frozenset(str(name).strip().casefold() for name in names)


def _is_no_code(text: str) -> bool:
    """Whether a name only looks like Python, as ``Age (years)`` and R's ``age.dx`` do, and could do nothing as that."""
    try:
        compiled(text)
    except (SyntaxError, ValueError):
        return True
    node = syntax_tree(text)
    while isinstance(node, ast.Attribute) and not node.attr.startswith("_") and not module_of(node):
        node = node.value
    return isinstance(node, ast.Name) and not text.isidentifier() and "`" not in text


def write_labels(labels: Iterable[Hashable]) -> list[Any]:
    return [label_to_state(label) for label in labels]


def write_columns(columns: Iterable[tuple[Hashable, pd.Index | pd.Series]]) -> list[Document]:
    """Named columns with no gaps, each as its distinct labels and a code for each row."""
    written = []
    for name, values in columns:
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes = values.array.codes
            labels = values.dtype.categories
            order = bool(values.dtype.ordered)
        else:
            codes, labels = pd.factorize(values)
            order = None
        written.append({"name": label_to_state(name), "labels": write_labels(labels), "codes": codes, "ordered": order})
    return written


def read_columns(entry: Entry, length: int | None = None) -> dict[Hashable, pd.Index]:
    columns: dict[Hashable, pd.Index] = {}
    for column in entry.items(most=1000):
        labels = pd.Index(column["labels"].labels(), tupleize_cols=False)
        codes = column["codes"].positions((length,), len(labels))
        order = column["ordered"]
        column.require((name := column["name"].label()) not in columns and len(codes), "have rows and its own name")
        columns[name] = pd.Index(pd.Categorical.from_codes(codes, labels, order.flag())) if order else labels[codes]
    return columns
