"""Which rows of a sheet hold a life table's numbers, and what each column beside them is for."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core._checks import as_list
from ...core._types import Array
from .._names import MORTALITY_ROLES, name_key, role_of
from .._words import (
    AGE_NAME,
    SEX_NAME,
    age_in,
    folded,
    initials,
    is_part_of_a_year,
    means_total,
    means_unknown,
    period_in,
    quantity_in,
    remainder,
    sex_in,
)
from ..formats._grid import usual
from ._sheet import Sheet

#: The kinds of column. One of ``KEYS`` labels its row; any other label is "other".
VALUE, EMPTY, OTHER = "value", "empty", "other"
KEYS = ("age", "period", "sex", "measure")

_STEPS = (1, 4, 5, 10)
_CODE = re.compile(
    r"(code|\bid|[a-z]id|index|order|coordinate|decimals|notes?|interval \(n\)|span|^n|^no\.?|^nr)$|^cod"
)
_MOST_LEVELS = 500


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    #: The positions of the rows of numbers. The rows between them are titles, headings and notes.
    body: Array
    kinds: list[str]
    names: list[str]
    #: Tables that stand side by side are numbered from the left.
    panels: Array
    #: The body's cells, with labels that are written once for a run of rows on every row of the run.
    cells: Array
    #: Rows that have numbers but no age, such as totals.
    left_out: Array

    def columns(self, kind: str) -> list[int]:
        return [place for place, own in enumerate(self.kinds) if own == kind]


def layout_of(sheet: Sheet, options: Mapping[str, Any]) -> Layout | None:
    """The layout of a sheet, or None if it has no table."""
    numeric = ~np.isnan(sheet.numbers)
    years = numeric & (sheet.numbers >= 1700) & (sheet.numbers < 2200) & (np.floor(sheet.numbers) == sheet.numbers)
    filled = (sheet.codes > 0).sum(axis=1)
    real = (numeric & ~years)[sheet.codes]
    counts = (numeric | sheet.marks)[sheet.codes].sum(axis=1)
    if not real.any():
        return None
    heading = _heads_ages(sheet, real)
    likely = real.any(axis=1) & (filled > 1) & ~heading
    if not likely.any():
        return None
    typical = likely & (2 * counts > np.median(counts[likely]))
    typical[: np.searchsorted(sheet.lines, options.get("header") or 0, side="right")] = False
    if not typical.any():
        return None
    first = int(typical.argmax())
    likely[:first] = False
    above = sheet.codes[:first][~real[:first].any(axis=1) | heading[:first]][-12:]
    headings = [_headings(sheet, above, place) for place in range(sheet.codes.shape[1])]
    across = any(sum(code in sheet.ages for code in row) > 4 for row in above)
    kinds = [
        _kind(sheet, column, texts, options, ages_across=across)
        for column, texts in zip(sheet.codes[likely].T, headings, strict=True)
    ]
    names = [texts[-1] if texts else "" for texts in headings]
    panels = _panels(kinds)
    _keep_one_of_each(sheet, kinds, names, panels, sheet.codes[likely], options)
    values = [place for place, kind in enumerate(kinds) if kind == VALUE]
    if not values:
        return None
    body = (real | sheet.marks[sheet.codes])[:, values].any(axis=1) & (filled > 1) & ~heading
    body[:first] &= (sheet.marks[sheet.codes[:first]] | (sheet.codes[:first] == 0))[:, values].all(axis=1)
    body[:first] &= 2 * filled[:first] > filled[first]
    left_out = np.zeros(len(body), bool)
    if places := [place for place, kind in enumerate(kinds) if kind == "age"]:
        aged = sheet.aged[:, places].any(axis=1)
        wordless = (numeric | sheet.marks | (np.arange(len(numeric)) == 0))[sheet.codes[:, values]].all(axis=1)
        lone = (filled == 1) & ~numeric[sheet.codes].any(axis=1)
        body |= aged & wordless & ~heading & ~lone
        body[:first] &= np.logical_and.accumulate(body[:first][::-1])[::-1]
        if not _written_once(sheet.codes[body, places[0]]):
            left_out = body & ~aged & real[:, values].any(axis=1)
            body &= aged
    if not body.any():
        return None
    _refuse_ragged(sheet, np.flatnonzero(body), numeric[sheet.codes].sum(axis=1), likely)
    if places and body.sum() > 4:
        _refuse_unread_ages(sheet, body, left_out | (likely & ~body & (counts > 1)), places[0])
    cells = sheet.codes[body]
    for place, kind in enumerate(kinds):
        if kind not in (VALUE, EMPTY) and _written_once(cells[:, place]):
            cells[:, place] = cells[np.maximum.accumulate(np.arange(len(cells)) * (cells[:, place] > 0)), place]
    return Layout(sheet, np.flatnonzero(body), kinds, names, panels, cells, np.flatnonzero(left_out))


def _heads_ages(sheet: Sheet, real: Array) -> Array:
    """Which rows are a run of ages, or of column numbers, and so are headings."""
    whole = sheet.aged & real
    heading = (whole.sum(axis=1) > 3) & (whole == real).all(axis=1) & ~sheet.marks[sheet.codes].any(axis=1)
    for row in np.flatnonzero(heading):
        steps = np.diff(sheet.numbers[sheet.codes[row, whole[row]]])
        rising = np.isin(steps, _STEPS)
        heading[row] = rising.all() or (rising.sum() > 9 and (rising | (steps == 0) | (steps < -40)).all())
    first = int(real.any(axis=1).argmax())
    heading[first] |= sheet.numbers[sheet.codes[first]].tolist() in ([0, 1, 2], [1, 2, 3])  # Three numbered columns.
    return heading


def _headings(sheet: Sheet, above: Array, place: int) -> list[str]:
    """The texts above a column, without the titles, which stand alone in their rows."""
    alone = np.array([len(set(row) - {0}) == 1 for row in above], bool)
    texts = [sheet.texts[code] for code in above[:, place]]
    return [text for text, title in zip(texts, alone, strict=True) if text and not (title and len(text.split()) > 3)]


def _is_named(headings: list[str], *names: Any) -> bool:
    given = {name_key(name) for name in names if name is not None}
    return any(name_key(text) in given for text in [*headings, " ".join(headings)] if text)


def _kind(sheet: Sheet, column: Array, headings: list[str], options: Mapping[str, Any], *, ages_across: bool) -> str:
    column = column[column > 0]
    codes, counts = np.unique(column, return_counts=True)
    if not codes.size:
        return EMPTY
    if _is_named(headings, options.get("age")):
        return "age"
    if _is_named(headings, options.get("year")):
        return "period"
    name = folded(headings[-1]) if headings else ""
    numbers = sheet.numbers[codes]
    numeric = counts[~np.isnan(numbers) | sheet.marks[codes]].sum() > 0.8 * len(column)
    if numeric and _is_named(headings, *(options.get(role) for role in MORTALITY_ROLES)):
        return VALUE
    whole = bool((np.floor(numbers) == numbers)[~np.isnan(numbers)].all())
    quantity = any(quantity_in(text) for text in headings[-3:])
    if len(codes) <= _MOST_LEVELS and (whole or not numeric) and not (numeric and np.isnan(numbers).all()):
        texts = [sheet.texts[code] for code in codes]

        def share(holds: list[Any]) -> float:
            return float(counts[np.array([bool(held) for held in holds])].sum() / len(column))

        named_age = any(_names_ages(text) for text in headings[-3:])
        aged = share([code in sheet.ages for code in codes])
        if aged > 0.6 and (named_age or not (quantity or ages_across or _CODE.search(name))):
            starts = np.array([sheet.ages[code].first for code in column[:5000].tolist() if code in sheet.ages])
            if named_age or not numeric or _runs_like_ages(starts):
                return "age"
        dated = share([period_in(text) and len(remainder(text).split()) < 3 for text in texts])
        named_year = role_of(name) == "year" and share([re.search(r"\d", text) for text in texts]) > 0.8
        if (dated > 0.8 or named_year) and not (numeric and quantity_in(name)):
            return "period"
        sexes = [sex_in(text) in ("male", "female") and len(text.split()) < 4 for text in texts]
        if (SEX_NAME.search(name) and len(codes) < 6 and not quantity) or (
            share(sexes) > 0.3 and len(codes) < 6 and not numeric
        ):
            return "sex"
        if not name and initials(texts) and len(codes) < 4:
            return "sex"
        if not numeric and share([len(text) > 1 and quantity_in(text) not in (None, "other") for text in texts]) > 0.25:
            return "measure"
    if not numeric or _is_named(headings, *as_list(options.get("by")), *(options.get("where") or ())):
        return OTHER
    if quantity or (headings and (period_in(name) or age_in(name) or sex_in(name))):
        return VALUE
    return OTHER if _CODE.search(name) or (whole and 4 * len(codes) <= len(column)) else VALUE


def _names_ages(text: str) -> bool:
    text = folded(text)
    return bool(AGE_NAME.search(text)) and quantity_in(text) is None and not re.search(r"span|\(n\)|width", text)


def _runs_like_ages(starts: Array) -> bool:
    steps = np.abs(np.diff(starts))
    steps = steps[steps > 0]
    return len(steps) > 3 and starts.max() >= 60 and np.isin(steps, _STEPS).mean() > 0.8


def _panels(kinds: list[str]) -> Array:
    """A new table starts after the last column of numbers that comes before a further column of ages."""
    panels = np.zeros(len(kinds), int)
    last_value = None
    aged = False
    for place, kind in enumerate(kinds):
        if kind == "age":
            if aged and last_value is not None:
                panels[last_value + 1 :] += 1
            aged, last_value = True, None
        elif kind == VALUE:
            last_value = place
    return panels


def _keep_one_of_each(
    sheet: Sheet, kinds: list[str], names: list[str], panels: Array, cells: Array, options: Mapping[str, Any]
) -> None:
    """Of columns such as "Age group" and "Age group code", the best is the key, and the rest is left aside."""

    def merit(place: int) -> tuple[bool, ...]:
        codes = np.unique(cells[:, place])
        name = names[place]
        if kinds[place] == "sex":
            return (any(sex_in(sheet.texts[code]) for code in codes), not _CODE.search(folded(name)))
        return (
            _is_named([name], options.get("age"), options.get("year")),
            kinds[place] == "age" and _names_ages(name),
            not _CODE.search(folded(name)),
            bool(np.isnan(sheet.numbers[codes[codes > 0]]).any()),
            kinds[place] == "age" and any(sheet.ages[code].first == 0 for code in codes if code in sheet.ages),
        )

    for panel in np.unique(panels):
        for kind in KEYS:
            rivals = [place for place, own in enumerate(kinds) if own == kind and panels[place] == panel]
            for place in sorted(rivals, key=merit, reverse=True)[1:] if len(rivals) > 1 else []:
                kinds[place] = OTHER


def _written_once(labels: Array) -> bool:
    """Whether labels head runs of rows, as in cells that were merged."""
    written = labels > 0
    return bool(written[:1].any() and (written[:-1] & written[1:]).sum() <= 0.2 * written.sum() and not written.all())


def _refuse_ragged(sheet: Sheet, body: Array, numbers: Array, likely: Array) -> None:
    """A row of numbers that has lost or gained a field would put its numbers under the wrong headings."""
    rows = np.arange(max(body[0] - 1, 0), min(body[-1] + 2, len(numbers)))
    size = usual(sheet.sizes[body].tolist())
    rows = rows[np.isin(rows, body) | (likely[rows] & (numbers[rows] > 1) & (sheet.sizes[rows] >= size - 1))]
    room = sheet.sizes[: body[0]].max(initial=size)
    wrong = rows[(sheet.sizes[rows] != size) | (sheet.codes[rows, room:] > 0).any(axis=1)]
    if wrong.size:
        raise ValueError(
            f"The headings have {room} fields and most rows have {size}, but {sheet.where(wrong[0])} has "
            f"{sheet.sizes[wrong[0]]}. Mend or remove the line, and quote values that hold the separator. If the "
            "separator is mistaken, pass separator=."
        )


def _refuse_unread_ages(sheet: Sheet, body: Array, ageless: Array, place: int) -> None:
    """A row of numbers among or beside the table's own is left out only if its label says that it has no age."""
    inside = np.flatnonzero(body)
    rows = np.flatnonzero(ageless)
    youngest, oldest = (sheet.ages.get(code) for code in sheet.codes[inside[[0, -1]], place])
    for code in np.unique(sheet.codes[rows, place]):
        text = sheet.texts[code]
        if not text or means_total(text) or means_unknown(text) or is_part_of_a_year(text) or quantity_in(text):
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
