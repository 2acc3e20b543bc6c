"""What a sheet's column is for, by a table of rules of which the first that holds decides."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...core._checks import as_list
from ...core._types import Array
from .. import _words as words
from .._names import MORTALITY_ROLES, name_key, role_of
from .._words import folded
from ._sheet import Sheet

#: The kinds of column beside ``_ONE_PER_TABLE``: numbers, nothing, and labels of any other sort.
VALUE, EMPTY, OTHER = "value", "empty", "other"
_ONE_PER_TABLE = ("age", "period", "sex", "quantity")

AGE_STEPS = (1, 4, 5, 10)
_CODE = re.compile(
    r"(code|\bid|[a-z]id|index|order|coordinate|decimals|notes?|interval \(n\)|span|^n|^no\.?|^nr)$|^cod"
)
_MOST_LEVELS = 500


class SheetColumn:
    """The codes of a column's filled fields beside the table's numbers, and the headings above them."""

    def __init__(
        self, sheet: Sheet, codes: Array, headings: list[str], options: Mapping[str, Any], ages_across: bool
    ) -> None:
        self.sheet = sheet
        self.codes = codes
        self.headings = headings
        self.options = options
        #: Whether the sheet has a row of ages among its headings.
        self.ages_across = ages_across
        self.name = headings[-1] if headings else ""
        self.folded_name = folded(self.name)
        self.named_as_code = bool(_CODE.search(self.folded_name))
        self.named_as_quantity = any(map(words.quantity_in, headings[-3:]))
        self.levels, self.counts = np.unique(codes, return_counts=True)
        numbers = sheet.numbers[self.levels]
        self.is_number = ~np.isnan(numbers)
        self.numeric = self.counts[self.is_number | sheet.marks[self.levels]].sum() > 0.8 * len(codes)
        self.whole = (np.floor(numbers) == numbers)[self.is_number].all()

    @cached_property
    def texts(self) -> list[str]:
        return [self.sheet.texts[code] for code in self.levels]

    @property
    def could_label(self) -> bool:
        """Whether it holds a few words or whole numbers."""
        return len(self.levels) <= _MOST_LEVELS and (not self.numeric or (self.whole and self.is_number.any()))

    def share(self, holds: Iterable[object]) -> float:
        """The share of its fields of which something holds, given whether it does of each level."""
        return float(self.counts[[bool(held) for held in holds]].sum() / len(self.codes))

    def given_as(self, *options: str) -> bool:
        """Whether the caller named it in one of these options."""
        return _is_named(self.headings, [self.options.get(option) for option in options])


def _is_named(headings: list[str], names: Iterable[Any]) -> bool:
    given = {name_key(name) for name in names if name is not None}
    return any(name_key(text) in given for text in [*headings, " ".join(headings)] if text)


def _holds_ages(column: SheetColumn) -> bool:
    ages = column.sheet.ages
    if not column.could_label or column.share(code in ages for code in column.levels) <= 0.6:
        return False
    if any(map(_names_ages, column.headings[-3:])):
        return True
    if column.named_as_quantity or column.named_as_code or column.ages_across:
        return False
    starts = np.array([ages[code].first for code in column.codes[:5000].tolist() if code in ages])
    return not column.numeric or _runs_like_ages(starts)


def _names_ages(text: str) -> bool:
    text = folded(text)
    return (
        bool(words.AGE_NAME.search(text))
        and words.quantity_in(text) is None
        and not re.search(r"span|\(n\)|width", text)
    )


def _runs_like_ages(starts: Array) -> bool:
    steps = np.abs(np.diff(starts))
    steps = steps[steps > 0]
    return len(steps) > 3 and starts.max() >= 60 and np.isin(steps, AGE_STEPS).mean() > 0.8


def _holds_periods(column: SheetColumn) -> bool:
    if not column.could_label or (column.numeric and words.quantity_in(column.folded_name)):
        return False
    if column.share(words.period_in(text) and len(words.remainder(text).split()) < 3 for text in column.texts) > 0.8:
        return True
    return role_of(column.folded_name) == "year" and column.share(re.search(r"\d", text) for text in column.texts) > 0.8


def _holds_sexes(column: SheetColumn) -> bool:
    if not column.could_label or len(column.levels) >= 6:
        return False
    if words.SEX_NAME.search(column.folded_name) and not column.named_as_quantity:
        return True
    if not column.folded_name and len(column.levels) < 4 and words.initials(column.texts):
        return True
    sexes = (words.sex_in(text) in ("male", "female") and len(text.split()) < 4 for text in column.texts)
    return not column.numeric and column.share(sexes) > 0.3


def _holds_quantities(column: SheetColumn) -> bool:
    if not column.could_label or column.numeric:
        return False
    return (
        column.share(len(text) > 1 and words.quantity_in(text) not in (None, "other") for text in column.texts) > 0.25
    )


def _given_as_stratum(column: SheetColumn) -> bool:
    return _is_named(column.headings, [*as_list(column.options.get("by")), *(column.options.get("where") or ())])


def _headed_as_values(column: SheetColumn) -> bool:
    """Whether its heading is a quantity, or one level of an axis that runs across."""
    name = column.folded_name
    return bool(column.named_as_quantity or words.period_in(name) or words.age_in(name) or words.sex_in(name))


def _holds_codes(column: SheetColumn) -> bool:
    return column.named_as_code or (column.whole and 4 * len(column.levels) <= len(column.codes))


#: The caller's word comes first, then what the fields say, then the heading.
_RULES: list[tuple[str, Callable[[SheetColumn], bool]]] = [
    (EMPTY, lambda column: not column.codes.size),
    ("age", lambda column: column.given_as("age")),
    ("period", lambda column: column.given_as("year")),
    (VALUE, lambda column: column.numeric and column.given_as(*MORTALITY_ROLES)),
    ("age", _holds_ages),
    ("period", _holds_periods),
    ("sex", _holds_sexes),
    ("quantity", _holds_quantities),
    (OTHER, lambda column: not column.numeric),
    (OTHER, _given_as_stratum),
    (VALUE, _headed_as_values),
    (OTHER, _holds_codes),
]


def column_kind(column: SheetColumn) -> str:
    return next((kind for kind, holds in _RULES if holds(column)), VALUE)


def without_rivals(columns: list[SheetColumn], kinds: list[str], panels: Array) -> list[str]:
    """Of columns such as "Age group" and "Age group code" in one table, only the best keeps its kind."""
    kinds = kinds.copy()
    for panel in np.unique(panels):
        for kind in _ONE_PER_TABLE:
            rivals = [place for place, own in enumerate(kinds) if own == kind and panels[place] == panel]
            rivals.sort(key=lambda place: _merit(columns[place], kinds[place]), reverse=True)
            for place in rivals[1:]:
                kinds[place] = OTHER
    return kinds


def _merit(column: SheetColumn, kind: str) -> tuple[bool, ...]:
    if kind == "sex":
        return any(map(words.sex_in, column.texts)), not column.named_as_code
    ages = column.sheet.ages
    return (
        _is_named([column.name], [column.options.get("age"), column.options.get("year")]),
        kind == "age" and _names_ages(column.name),
        not column.named_as_code,
        not column.is_number.all(),
        kind == "age" and any(ages[code].first == 0 for code in column.levels if code in ages),
    )
