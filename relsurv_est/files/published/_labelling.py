"""Giving every number of a sheet its labels: those of its row, of its column, and of the titles above it."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from .. import _words as words
from .._names import MORTALITY_ROLES
from .._words import folded
from ._headings import FILE, SHEET, ColumnMeaning, Headings, Key
from ._kinds import EMPTY, VALUE
from ._layout import Layout

_VALUE_NAME = re.compile(r"^(obs ?|fact ?)?(value|valeur|valor|valore|wert|waarde|varde|total)( ?numeric)?s?$")


@dataclass
class Codebook:
    """A whole number for each label, the same in all sheets. No label is 0."""

    labels: list[Any] = field(default_factory=lambda: [None])
    _codes: dict[Hashable, int] = field(default_factory=lambda: {(type(None), None): 0})

    def code(self, label: Hashable) -> int:
        code = self._codes.setdefault((type(label), label), len(self.labels))
        if code == len(self.labels):
            self.labels.append(label)
        return code

    def of(self, codes: Any) -> list[Any]:
        """The distinct labels among some codes."""
        return [self.labels[code] for code in pd.unique(np.asarray(codes))]

    def holds(self, codes: Any, test: Callable[[Any], object]) -> Array:
        """For each code, whether its label passes a test."""
        passed = np.zeros(len(self.labels), bool)
        distinct = pd.unique(np.asarray(codes))
        passed[distinct] = [bool(test(self.labels[code])) for code in distinct]
        return passed[codes]


def labelled_numbers(layout: Layout, book: Codebook, options: Mapping[str, Any]) -> pd.DataFrame:
    """One row a number: ``value``, and codes for ``age``, ``period``, ``sex``, ``quantity``, ``unit`` and each Key."""
    sheet = layout.sheet
    values = layout.columns(VALUE)
    labels = _labels_from_above(layout, book, options)
    panels = layout.panels[values]
    for facet, place, codes in _row_labels(layout, book):
        # A column labels its own table, and those beside it that have none of its kind.
        served = layout.panels[layout.columns(layout.kinds[place])]
        applies = (panels == layout.panels[place]) | ~np.isin(panels, served)
        # An empty age or sex in a row is no invitation to take the title's.
        written = (codes > 0) | (facet in ("age", "sex", "period"))
        labels[facet] = np.where(applies & written[:, None], codes[:, None], labels.get(facet, 0))
    keep = _value_columns(layout, labels, book)
    fields = layout.codes[:, values][:, keep]
    frame = pd.DataFrame({"value": sheet.numbers[fields].ravel()})
    frame = frame.join(pd.DataFrame({facet: codes[:, keep].ravel() for facet, codes in labels.items()}))
    _refuse_unreadable(layout, fields, frame, book)
    frame[Key(SHEET)] = book.code(sheet.name)
    frame[Key(FILE)] = book.code(sheet.file)
    return frame


def _labels_from_above(layout: Layout, book: Codebook, options: Mapping[str, Any]) -> dict[Any, Array]:
    """For each kind of label, the code that the titles and headings give each number of the body."""
    values = layout.columns(VALUE)
    starts = np.flatnonzero(np.diff(layout.body, prepend=-2) > 1)
    block = np.searchsorted(starts, np.arange(len(layout.body)), side="right") - 1
    headings = Headings(layout, options)
    states: dict[Any, Array] = defaultdict(lambda: np.zeros((len(starts), len(values)), np.int32))
    skipped = set(layout.left_out.tolist())
    for number, start in enumerate(starts.tolist()):
        gap = range(layout.body[start - 1] + 1 if start else 0, layout.body[start])
        if not _continues(layout, start):
            headings.read([row for row in gap if row not in skipped])
        for place, facets in enumerate(headings.facets):
            for facet, label in facets.items():
                states[facet][number, place] = book.code(label)
    return {facet: states[facet][block] for facet in {*states, "age", "period", "sex", "quantity", "unit", "births"}}


def _continues(layout: Layout, start: int) -> bool:
    """Whether a block of rows takes up the ages where the one before left off, as after the end of a page."""
    places = layout.columns("age")
    if not start or not places:
        return False
    before, after = (layout.sheet.ages.get(code) for code in layout.codes[start - 1 : start + 1, places[0]])
    return before is not None and after is not None and 0 < after.first - before.first <= 5


def _row_labels(layout: Layout, book: Codebook) -> Iterator[tuple[Any, int, Array]]:
    """The kind, the column and the codes of each label that the rows carry."""
    for place, kind in enumerate(layout.kinds):
        if kind in (VALUE, EMPTY):
            continue
        inverse, codes = pd.factorize(layout.codes[:, place])
        for facet, levels in _read_labels(layout, place, codes).items():
            coded = np.array([book.code(level) for level in levels], np.int32)[inverse]
            if coded.any():
                yield facet, place, coded


def _read_labels(layout: Layout, place: int, codes: Array) -> dict[Any, list[Any]]:
    """What some fields of a column of labels say, by the kind of label."""
    texts = [layout.sheet.texts[code] for code in codes]
    name = layout.names[place]
    match layout.kinds[place]:
        case "age":
            return {"age": [layout.sheet.ages.get(code) for code in codes]}
        case "period":
            births = name if words.BIRTH_YEARS.search(folded(name)) else None
            return {
                "period": [words.period_in(text) or text or None for text in texts],
                "births": [births] * len(texts),
            }
        case "sex":
            pairs = words.initials(texts) or {"M": "male", "F": "female"}
            return {"sex": [words.sex_in(text) or pairs.get(text) or _as_level(text) for text in texts]}
        case "quantity":
            return {
                "quantity": [ColumnMeaning(words.quantity_in(text), words.remainder(text)) for text in texts],
                "unit": [words.unit_in(text) for text in texts],
                "sex": [None if sex == words.TOTAL else sex for sex in map(words.sex_in, texts)],
            }
    stratum = name.strip().lstrip("_").lower().rstrip(" *") or f"column_{place + 1}"
    labels: dict[Any, list[Any]] = {Key(stratum): [_as_level(text) for text in texts]}
    if len(texts) < 30:
        labels["unit"] = [words.unit_in(text) for text in texts]
    return labels


def _as_level(text: str) -> Any:
    return int(text) if re.fullmatch(r"0|[1-9][0-9]{0,14}", text) else text or None


def _value_columns(layout: Layout, labels: Mapping[Any, Array], book: Codebook) -> Array:
    """Where a row's label or a title says what the numbers are, not every column of numbers holds them."""
    names = [folded(layout.names[place]) for place in layout.columns(VALUE)]
    if len(book.of(labels["quantity"][0])) > 1:
        return np.ones(len(names), bool)
    chosen = [place for place, name in enumerate(names) if _VALUE_NAME.search(name)]
    alike = all(len(np.unique(labels[facet][0])) == 1 for facet in ("sex", "period", "age"))
    return np.arange(len(names)) == chosen[0] if chosen and alike else np.ones(len(names), bool)


def _refuse_unreadable(layout: Layout, fields: Array, frame: pd.DataFrame, book: Codebook) -> None:
    """Words in place of a number are a gap, but digits that make no number are damage."""
    sheet = layout.sheet
    odd = np.isnan(frame["value"].to_numpy()) & ~sheet.marks[fields].ravel() & (frame["age"].to_numpy() > 0)
    odd &= book.holds(frame["quantity"], lambda quantity: quantity and quantity.role in MORTALITY_ROLES)
    for code in np.unique(fields.ravel()[odd]):
        if re.search(r"\d", sheet.texts[code]):
            row = layout.body[np.flatnonzero(odd & (fields.ravel() == code))[0] // fields.shape[1]]
            raise ValueError(
                f"{sheet.texts[code]!r} in {sheet.where(row)} is not a number. Correct it or, if the decimal mark is "
                "mistaken, pass decimal=."
            )
