"""Giving every number of a sheet its labels: those of its row, of its column, and of the titles above it."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core._types import Array
from .. import _words as words
from .._names import MORTALITY_ROLES
from .._words import TOTAL, folded
from ._headings import FILE, SHEET, Headings, Key, Measure
from ._layout import EMPTY, VALUE, Layout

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

    def holds(self, codes: Any, test: Any) -> Array:
        """For each code, whether its label passes a test."""
        passed = np.zeros(len(self.labels), bool)
        distinct = pd.unique(np.asarray(codes))
        passed[distinct] = [bool(test(self.labels[code])) for code in distinct]
        return passed[codes]


def labelled_cells(layout: Layout, book: Codebook, options: Mapping[str, Any]) -> pd.DataFrame:
    """One row a number: ``value``, and codes for ``age``, ``period``, ``sex``, ``measure``, ``unit`` and each Key."""
    sheet = layout.sheet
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
    columns = {facet: states[facet][block] for facet in {*states, "age", "period", "sex", "measure", "unit", "births"}}
    for facet, place, codes in _row_labels(layout, book):
        own = np.zeros(columns["age"].shape, np.int32) if facet not in columns else columns[facet]
        rivals = {layout.panels[other] for other in layout.columns(layout.kinds[place])}
        applies = (layout.panels[values] == layout.panels[place]) | ~np.isin(layout.panels[values], list(rivals))
        # An empty age or sex in a row is no invitation to take the title's.
        written = (codes > 0) | (facet in ("age", "sex", "period"))
        columns[facet] = np.where(applies & written[:, None], codes[:, None], own)
    keep = _value_columns(layout, columns, book)
    cells = layout.cells[:, values]
    frame = pd.DataFrame({"value": sheet.numbers[cells][:, keep].ravel()})
    frame = frame.join(pd.DataFrame({facet: codes[:, keep].ravel() for facet, codes in columns.items()}))
    _refuse_unreadable(layout, cells[:, keep], frame, book)
    frame[Key(SHEET)], frame[Key(FILE)] = book.code(sheet.name), book.code(sheet.file)
    return frame


def _continues(layout: Layout, start: int) -> bool:
    """Whether a block of rows takes up the ages where the one before left off, as after the end of a page."""
    if not (start and (places := layout.columns("age"))):
        return False
    before, after = (layout.sheet.ages.get(code) for code in layout.cells[start - 1 : start + 1, places[0]])
    return before is not None and after is not None and 0 < after.first - before.first <= 5


def _row_labels(layout: Layout, book: Codebook) -> list[tuple[Any, int, Array]]:
    """The kind, the column and the codes of each label that the rows carry."""
    sheet = layout.sheet
    found = []
    for place, kind in enumerate(layout.kinds):
        if kind in (VALUE, EMPTY):
            continue
        inverse, codes = pd.factorize(layout.cells[:, place])
        texts = [sheet.texts[code] for code in codes]
        name = layout.names[place]
        labels: dict[Any, list[Any]]
        if kind == "age":
            labels = {"age": [sheet.ages.get(code) for code in codes]}
        elif kind == "period":
            labels = {"period": [words.period_in(text) or text or None for text in texts]}
            if words.BIRTH_YEARS.search(folded(name)):
                labels["births"] = [name] * len(texts)
        elif kind == "sex":
            pairs = words.initials(texts) or {"M": "male", "F": "female"}
            labels = {"sex": [words.sex_in(text) or pairs.get(text) or _as_level(text) for text in texts]}
        elif kind == "measure":
            measures = [Measure(words.quantity_in(text), words.remainder(text)) for text in texts]
            labels = {"measure": measures, "unit": [words.unit_in(text) for text in texts]}
            labels["sex_in_measure"] = [sex if (sex := words.sex_in(text)) != TOTAL else None for text in texts]
        else:
            stratum = name.strip().lstrip("_").lower().rstrip(" *") or f"column_{place + 1}"
            labels = {Key(stratum): [_as_level(text) for text in texts]}
            if len(texts) < 30:
                labels["unit"] = [words.unit_in(text) for text in texts]
        for facet, levels in labels.items():
            coded = np.array([book.code(level) for level in levels], np.int32)[inverse]
            if coded.any():
                found.append(("sex" if facet == "sex_in_measure" else facet, place, coded))
    return found


def _as_level(text: str) -> Any:
    return int(text) if re.fullmatch(r"0|[1-9][0-9]{0,14}", text) else text or None


def _value_columns(layout: Layout, columns: Mapping[Any, Array], book: Codebook) -> Array:
    """Where a row's label or a title says what the numbers are, not every column of numbers holds them."""
    names = [folded(layout.names[place]) for place in layout.columns(VALUE)]
    if len(book.of(columns["measure"][0])) > 1:
        return np.ones(len(names), bool)
    chosen = [place for place, name in enumerate(names) if _VALUE_NAME.search(name)]
    alike = all(len(np.unique(columns[facet][0])) == 1 for facet in ("sex", "period", "age"))
    return np.arange(len(names)) == chosen[0] if chosen and alike else np.ones(len(names), bool)


def _refuse_unreadable(layout: Layout, cells: Array, frame: pd.DataFrame, book: Codebook) -> None:
    """Words in place of a number are a gap, but digits that make no number are damage."""
    sheet = layout.sheet
    odd = np.isnan(frame["value"].to_numpy()) & ~sheet.marks[cells].ravel() & (frame["age"].to_numpy() > 0)
    odd &= book.holds(frame["measure"], lambda measure: measure and measure.role in MORTALITY_ROLES)
    for code in np.unique(cells.ravel()[odd]):
        if re.search(r"\d", sheet.texts[code]):
            row = layout.body[np.flatnonzero(odd & (cells.ravel() == code))[0] // cells.shape[1]]
            raise ValueError(
                f"{sheet.texts[code]!r} in {sheet.where(row)} is not a number. Correct it or, if the decimal mark is "
                "mistaken, pass decimal=."
            )
