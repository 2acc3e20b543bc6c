"""The labelled numbers of all sheets and files in one frame, from which each later step drops some."""

from collections.abc import Callable, Mapping, Sequence
from os import fspath
from typing import Any

import numpy as np
import pandas as pd

from ...core._checks import counted, listed, suggestion
from ...core._types import Array
from .. import _words as words
from .._bands import Band
from .._names import SEX, name_key
from ..formats._read import Opened
from ._headings import Key
from ._labelling import Codebook, labelled_numbers
from ._layout import layout_of
from ._sheet import Sheet, sheets_of


class NoLifeTable(ValueError):
    """Nothing in a file has the shape of a life table."""


def call_of(files: Sequence[Opened], options: Mapping[str, Any]) -> str:
    """A call that reads these files with these options, for a message."""
    paths = [fspath(opened.source.path) for opened in files]
    options = {**files[0].options, **options}
    arguments = [repr(paths[0] if len(paths) == 1 else paths), *(f"{k}={v!r}" for k, v in options.items())]
    return f"RateTable.read({', '.join(arguments)})"


class Numbers:
    """The numbers of some files, and a record of what has been left out.

    ``frame`` has one row a number, as from `labelled_numbers`, and ``book`` has the labels behind its codes.
    """

    def __init__(self, files: Sequence[Opened], options: Mapping[str, Any]) -> None:
        self.files = files
        self.options = options
        self.book = Codebook()
        #: The heading, if any, by which ages are those reached by the end of the year.
        self.year_end_ages: str | None = None
        self._idle_sheets: list[str | None] = []
        self._ageless_rows = 0
        self._first_ageless: str | None = None
        frame = pd.concat([part for opened in files for part in self._parts(opened)], ignore_index=True)
        labels = [name for name in frame if name != "value"]
        self.frame = frame.fillna(dict.fromkeys(labels, 0)).astype(dict.fromkeys(labels, np.int32))
        self.left_out: list[str] = []
        if self._idle_sheets:
            self.left_out.append(f"sheets with no table ({listed(self._idle_sheets, 5)})")
        if self._ageless_rows:
            self.left_out.append(f"{counted(self._ageless_rows, 'row')} with no age, such as {self._first_ageless}")

    def _parts(self, opened: Opened) -> list[pd.DataFrame]:
        """The numbers of each of a file's sheets that has a table."""
        parts = []
        for sheet in sheets_of(opened):
            part = self._part(sheet)
            if part is None:
                self._idle_sheets.append(sheet.name)
            else:
                parts.append(part)
        chosen_in_vain = self._idle_sheets and "sheet" in opened.options
        if chosen_in_vain or not parts:
            place = f"The sheet {self._idle_sheets[0]!r}" if chosen_in_vain else opened.source.name
            raise NoLifeTable(
                f"{place} has no ages with numbers beside or below them. If it has a column of ages, name it with age=."
            )
        return parts

    def _part(self, sheet: Sheet) -> pd.DataFrame | None:
        layout = layout_of(sheet, self.options)
        if layout is None:
            return None
        part = labelled_numbers(layout, self.book, self.options)
        ages = sum(isinstance(age, Band) for age in self.book.of(part["age"][part["value"].notna()]))
        if ages < (5 if sheet.name else 2):  # A sheet of notes may have a few numbered lines.
            return None
        if layout.left_out.size and not self._ageless_rows:
            self._first_ageless = sheet.where(layout.left_out[0])
        self._ageless_rows += layout.left_out.size
        for code in np.unique(sheet.codes[: layout.body[0]]):
            if words.means_year_end_age(sheet.texts[code]):
                self.year_end_ages = sheet.texts[code]
        return part

    @property
    def dated(self) -> bool:
        """False if the caller wants no calendar axis."""
        return self.options.get("year", True) is not None

    def call(self, **changes: Any) -> str:
        return call_of(self.files, {**self.options, **changes})

    def labels(self, facet: Any) -> list[Any]:
        """The distinct labels of a kind."""
        return self.book.of(self.frame[facet])

    def holds(self, facet: Any, test: Callable[[Any], object]) -> Array:
        """For each number, whether its label of a kind passes a test."""
        return self.book.holds(self.frame[facet], test)

    def main(self) -> pd.DataFrame:
        """The numbers that may be mortality, once `keep_mortality` has marked them."""
        return self.frame[self.frame["main"] & self.frame["value"].notna()]

    def drop(self, mask: Array, what: str | None = None) -> None:
        """Leave some numbers out and, given ``what`` they are, put that on record."""
        if mask.any():
            self.frame = self.frame[~mask]
            if what:
                self.left_out.append(what)

    def key(self, name: Any, option: str) -> Any:
        """The kind of label that the caller means by a name."""
        keys = {key.name: key for key in self.frame if isinstance(key, Key) and self.frame[key].any()}
        if name_key(name) in SEX or words.SEX_NAME.fullmatch(words.folded(str(name))):
            return "sex"
        key = next((key for own, key in keys.items() if name_key(own) == name_key(name)), None)
        if key is None:
            raise ValueError(
                f"There is no column {name!r} ({option}=).{suggestion(name, keys)} The table's labels are "
                f"{listed(['sex', *keys], 20)}."
            )
        return key


def combinations(frame: pd.DataFrame, by: Sequence[Any]) -> Array:
    """A code from 0 up for each combination of these labels."""
    codes = np.zeros(len(frame), np.int64)
    for name in by:
        own = frame[name].to_numpy()
        codes = pd.factorize(codes * (int(own.max()) + 1) + own)[0]
    return codes
