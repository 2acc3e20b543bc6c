"""Which rows of a sheet hold a life table's numbers, and which of its columns belong to one table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core._types import Array
from .. import _words as words
from ..formats._grid import usual
from ._kinds import AGE_STEPS, EMPTY, VALUE, SheetColumn, column_kind, without_rivals
from ._sheet import Sheet, last_written


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    #: The positions of the rows of numbers. The rows between them are titles, headings and notes.
    body: Array
    kinds: list[str]
    names: list[str]
    #: Tables that stand side by side are numbered from the left.
    panels: Array
    #: The codes of the body's fields, with labels that are written once for a run of rows on every row of the run.
    codes: Array
    #: Rows that have numbers but no age, such as totals.
    left_out: Array

    def columns(self, kind: str) -> list[int]:
        return _places(self.kinds, kind)


def _places(kinds: list[str], kind: str) -> list[int]:
    return [place for place, own in enumerate(kinds) if own == kind]


def layout_of(sheet: Sheet, options: Mapping[str, Any]) -> Layout | None:
    """The layout of a sheet, or None if it has no table."""
    survey = _Survey(sheet, options.get("header") or 0)
    if not survey.likely.any():
        return None
    columns = survey.columns(options)
    kinds = [column_kind(column) for column in columns]
    panels = _panels(kinds)
    kinds = without_rivals(columns, kinds, panels)
    values = _places(kinds, VALUE)
    ages = _places(kinds, "age")
    if not values:
        return None
    body, left_out = survey.body(values, ages)
    if not body.any():
        return None
    survey.refuse_ragged(np.flatnonzero(body))
    if ages and body.sum() > 4:
        _refuse_unread_ages(sheet, body, left_out | (survey.likely & ~body & (survey.entries > 1)), ages[0])
    codes = sheet.codes[body]
    for place, kind in enumerate(kinds):
        if kind not in (VALUE, EMPTY) and _written_once(codes[:, place]):
            codes[:, place] = codes[last_written(codes[:, place] > 0), place]
    names = [column.name for column in columns]
    return Layout(sheet, np.flatnonzero(body), kinds, names, panels, codes, np.flatnonzero(left_out))


class _Survey:
    """What each field and row of a sheet looks like, before anything is known of its columns."""

    def __init__(self, sheet: Sheet, header: int) -> None:
        self.sheet = sheet
        numeric = ~np.isnan(sheet.numbers)
        years = (sheet.numbers >= 1700) & (sheet.numbers < 2200) & (np.floor(sheet.numbers) == sheet.numbers)
        #: For each field: whether it is a number, a number that is no year, or the mark of a missing one.
        self.numeric = numeric[sheet.codes]
        self.real = (numeric & ~years)[sheet.codes]
        self.marked = sheet.marks[sheet.codes]
        #: For each row: how many fields hold anything, how many a number or a mark, and whether it is a heading.
        self.filled = (sheet.codes > 0).sum(axis=1)
        self.entries = (self.numeric | self.marked).sum(axis=1)
        self.heading = _heads_ages(sheet, self.real)
        #: The rows that may be the table's, from the first that has as many numbers as most.
        self.likely = self.real.any(axis=1) & (self.filled > 1) & ~self.heading
        self.first = self._first_typical(header)
        self.likely[: self.first] = False

    def _first_typical(self, header: int) -> int:
        typical = self.likely & (self.sheet.lines > header)
        if typical.any():
            typical &= 2 * self.entries > np.median(self.entries[self.likely])
        return int(typical.argmax()) if typical.any() else len(typical)

    def columns(self, options: Mapping[str, Any]) -> list[SheetColumn]:
        sheet = self.sheet
        worded = ~self.real.any(axis=1) | self.heading
        above = np.flatnonzero(worded[: self.first])[-12:]
        ages_across = bool((sheet.aged[above].sum(axis=1) > 4).any())
        return [
            SheetColumn(sheet, codes[codes > 0], _headings(sheet, sheet.codes[above], place), options, ages_across)
            for place, codes in enumerate(sheet.codes[self.likely].T)
        ]

    def body(self, values: list[int], ages: list[int]) -> tuple[Array, Array]:
        """Which rows are the table's, and which have numbers but no age, given its columns of numbers and ages."""
        first = self.first
        blank = self.marked | (self.sheet.codes == 0)
        body = (self.real | self.marked)[:, values].any(axis=1) & (self.filled > 1) & ~self.heading
        # The table may start with rows whose numbers are all missing.
        body[:first] &= blank[:first, values].all(axis=1) & (2 * self.filled[:first] > self.filled[first])
        if not ages:
            return body, np.zeros_like(body)
        aged = self.sheet.aged[:, ages].any(axis=1)
        wordless = (self.numeric | blank)[:, values].all(axis=1)
        lone = (self.filled == 1) & ~self.numeric.any(axis=1)
        body |= aged & wordless & ~self.heading & ~lone
        body[:first] &= np.logical_and.accumulate(body[:first][::-1])[::-1]
        if _written_once(self.sheet.codes[body, ages[0]]):
            return body, np.zeros_like(body)
        return body & aged, body & ~aged & self.real[:, values].any(axis=1)

    def refuse_ragged(self, body: Array) -> None:
        """A row of numbers that has lost or gained a field would put its numbers under the wrong headings."""
        sheet = self.sheet
        size = usual(sheet.sizes[body].tolist())
        like_body = self.likely & (self.numeric.sum(axis=1) > 1) & (sheet.sizes >= size - 1)
        rows = np.arange(max(body[0] - 1, 0), min(body[-1] + 2, len(like_body)))
        rows = rows[np.isin(rows, body) | like_body[rows]]
        room = sheet.sizes[: body[0]].max(initial=size)
        wrong = rows[(sheet.sizes[rows] != size) | (sheet.codes[rows, room:] > 0).any(axis=1)]
        if wrong.size:
            raise ValueError(
                f"The headings have {room} fields and most rows have {size}, but {sheet.where(wrong[0])} has "
                f"{sheet.sizes[wrong[0]]}. Mend or remove the line, and quote values that hold the separator. If the "
                "separator is mistaken, pass separator=."
            )


def _heads_ages(sheet: Sheet, real: Array) -> Array:
    """Which rows are a run of ages, or of column numbers, and so are headings."""
    whole = sheet.aged & real
    heading = (whole.sum(axis=1) > 3) & (whole == real).all(axis=1) & ~sheet.marks[sheet.codes].any(axis=1)
    for row in np.flatnonzero(heading):
        steps = np.diff(sheet.numbers[sheet.codes[row, whole[row]]])
        rising = np.isin(steps, AGE_STEPS)
        heading[row] = rising.all() or (rising.sum() > 9 and (rising | (steps == 0) | (steps < -40)).all())
    for row in np.flatnonzero(real.any(axis=1))[:1]:
        heading[row] |= sheet.numbers[sheet.codes[row]].tolist() in ([0, 1, 2], [1, 2, 3])  # Three numbered columns.
    return heading


def _headings(sheet: Sheet, above: Array, place: int) -> list[str]:
    """The texts above a column, without the titles, which stand alone in their rows."""
    alone = np.array([len(set(row) - {0}) == 1 for row in above], bool)
    texts = [sheet.texts[code] for code in above[:, place]]
    return [text for text, title in zip(texts, alone, strict=True) if text and not (title and len(text.split()) > 3)]


def _panels(kinds: list[str]) -> Array:
    """A new table starts after the last column of numbers that comes before a further column of ages."""
    panels = np.zeros(len(kinds), int)
    last_value = None
    aged = False
    for place, kind in enumerate(kinds):
        if kind == "age":
            if aged and last_value is not None:
                panels[last_value + 1 :] += 1
            aged = True
            last_value = None
        elif kind == VALUE:
            last_value = place
    return panels


def _written_once(labels: Array) -> bool:
    """Whether labels head runs of rows, as in a merged range."""
    written = labels > 0
    return bool(written[:1].any() and (written[:-1] & written[1:]).sum() <= 0.2 * written.sum() and not written.all())


def _refuse_unread_ages(sheet: Sheet, body: Array, ageless: Array, place: int) -> None:
    """A row of numbers among or beside the table's own is left out only if its label says that it has no age."""
    inside = np.flatnonzero(body)
    rows = np.flatnonzero(ageless)
    youngest, oldest = (sheet.ages.get(code) for code in sheet.codes[inside[[0, -1]], place])
    for code in np.unique(sheet.codes[rows, place]):
        text = sheet.texts[code]
        if not text or words.is_no_level(text) or words.is_part_of_a_year(text) or words.quantity_in(text):
            continue
        for row in rows[sheet.codes[rows, place] == code]:
            # Beside the table, it could be the youngest or the oldest band.
            first = row == inside[0] - 1 and (youngest is None or youngest.first > 0)
            last = row == inside[-1] + 1 and (oldest is None or np.isfinite(oldest.last))
            if inside[0] < row < inside[-1] or ((first or last) and len(text) < 30):
                raise ValueError(
                    f"{text!r} in {sheet.where(row)} cannot be read as an age. Write a number or a band such as "
                    "80-84 or 85+, or remove the row."
                )
