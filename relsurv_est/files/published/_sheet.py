"""A sheet or a text file as a rectangle of fields, each read once for what it could be."""

import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd

from ...core._checks import as_list, check_choice, listed
from ...core._types import Array
from .. import _words as words
from .._bands import Band
from ..formats._grid import HEAD, Row
from ..formats._read import Opened
from ..formats._text import SEPARATORS, lines_of, prepared, split_rows
from ..formats._values import MISSING, is_number, number_with
from ..formats._workbook import Workbook

_PLAIN = re.compile(r"0\.\d+(?:[eE]-\d+)?|\d+(?:\.(?:\d\d?|\d{4,}))?", re.ASCII)
_FLAG = re.compile(r"(?<=\d)(?: [a-z]{1,3}|[eprE]| ?\([A-Za-z ]+\)| ?\[[A-Za-z ]+\]| ?[*†]+| ?[%‰])$")
_WORDED = re.compile(r"^[\d<+–-]+(?: [^\W\d]+)+(?= +\d)")
_WHOLE = re.compile(r"^(\d+)[.,]00?$")
_NO_VALUE = re.compile(r"[-–—.:…/xX*]{1,4}( [a-z]{1,3})?|\[[a-z]\]|[Ss]uppressed|[Uu]nreliable|#[A-Z/0]+[!?]")


@dataclass(frozen=True)
class Sheet:
    """Fields as codes into their distinct texts, of which the first is the empty one."""

    file: str
    name: str | None
    codes: Array
    texts: list[str]
    #: Each row's line in the file, and how many fields it has.
    lines: Array
    sizes: Array
    #: For each text: its number (or NaN), whether it stands for a missing one, and the ages that it could mean.
    numbers: Array
    marks: Array
    ages: dict[int, Band]

    @classmethod
    def of(cls, rows: Iterable[Row], opened: Opened, name: str | None, *, presume_point: bool = False) -> "Sheet":
        """``presume_point`` takes the point for the decimal mark if no number shows which it is."""
        index: dict[Any, int] = defaultdict(count(1).__next__, {"": 0})
        flat, lines, sizes = array("i"), array("i"), array("i")
        for line, fields in rows:
            flat.extend(map(index.__getitem__, fields))
            lines.append(line)
            sizes.append(len(fields))
        texts = [_WHOLE.sub(r"\1", " ".join(str(value).split())) for value in index]
        widths = np.array(sizes, int)
        codes = np.zeros((len(lines), widths.max(initial=1)), np.int32)
        blank = np.array([not text for text in texts])
        codes[np.arange(codes.shape[1]) < widths[:, None]] = np.where(blank[flat], 0, flat)
        bands = {code: words.age_in(text) for code, text in enumerate(texts) if _could_be_age(text)}
        ages = {code: band for code, band in bands.items() if band}
        missing = [str(value) for value in as_list(opened.options.get("na_values"))]
        worded = {code for code in ages if not texts[code].isdigit()}
        fields = ["" if code in worded or texts[code] in missing else value for code, value in enumerate(index)]
        numbers = _numbers(fields, opened.options.get("decimal"), presume_point)
        marks = np.zeros(len(texts), bool)
        for code in np.flatnonzero(np.isnan(numbers)):
            marks[code] = _marks_a_gap(texts[code], missing)
        return cls(opened.source.name, name, codes, texts, np.array(lines, int), widths, numbers, marks, ages)

    def where(self, row: int) -> str:
        """A row as a message names it."""
        place = Row(self.lines[row], [self.texts[code] for code in self.codes[row]])
        return str(place) + (f" of the sheet {self.name!r}" if self.name else "")

    @cached_property
    def aged(self) -> Array:
        """For each field, whether it could be an age."""
        return np.isin(np.arange(len(self.texts)), list(self.ages))[self.codes]


def _could_be_age(text: str) -> bool:
    return len(text) < 4 if text.isdigit() else not is_number(text)


def _marks_a_gap(text: str, missing: Collection[str]) -> bool:
    return (
        text in MISSING
        or text in missing
        or bool(_NO_VALUE.fullmatch(text))
        or (len(text) < 20 and words.means_unknown(text))
    )


def _numbers(fields: Sequence[Any], decimal: str | None, presume_point: bool) -> Array:
    """Each field's number without its flags, under the decimal mark that most of the sheet's numbers need."""
    point, comma = np.full((2, len(fields)), np.nan)
    for place, field in enumerate(fields):
        if not isinstance(field, str):
            if isinstance(field, int | float):
                point[place] = comma[place] = field
            continue
        field = field.strip()
        if _PLAIN.fullmatch(field):
            point[place] = float(field)
            comma[place] = np.nan if "." in field else point[place]
        elif not words.is_part_of_a_year(field):
            bare = _FLAG.sub("", field)
            point[place], comma[place] = number_with(bare, "."), number_with(bare, ",")
    votes = np.isnan(comma).sum() - np.isnan(point).sum()
    if decimal:
        return comma if decimal == "," else point
    if votes:
        return point if votes > 0 else comma
    if presume_point:
        return point
    differ = np.flatnonzero(np.abs(point - comma) > 0)
    if differ.size > 3:
        raise ValueError(
            f"{listed([fields[place] for place in differ.tolist()], 3)} could have a decimal mark or grouped "
            "thousands, and the file's other numbers do not settle it. Pass decimal='.' or decimal=','."
        )
    point[differ] = np.nan  # Perhaps in a note. In the table itself, it is refused as no number.
    return point


def last_written(written: Array) -> Array:
    """For each place along the last axis, the nearest at or before it that is written, or else 0."""
    return np.maximum.accumulate(np.where(written, np.arange(written.shape[-1]), 0), axis=-1)


def sheets_of(opened: Opened) -> Iterator[Sheet]:
    """The sheets that were asked for, or else all. Any other file is one sheet."""
    option = opened.options.get
    if opened.kind == "Excel":
        book = Workbook(opened.source.data)
        for name in as_list(option("sheet", book.names)):
            check_choice("sheet", name, book.names)
            yield Sheet.of(book.rows(name, unmerged=True), opened, name)
    elif opened.kind == "text":
        data, separator = prepared(opened.source, option("encoding"), option("separator"))
        separator = separator or _separator(data)
        yield Sheet.of(_text_rows(data, separator), opened, None, presume_point=separator == ",")
    else:
        yield Sheet.of(_frame_rows(opened.table().frame), opened, None)


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    yield Row(1, list(frame.columns))
    for line, values in enumerate(frame.astype(object).where(frame.notna(), "").to_numpy().tolist(), 2):
        yield Row(line, [int(v) if isinstance(v, float) and v.is_integer() else v for v in values])


def _text_rows(data: bytes, separator: str, *, checked: bool = True) -> Iterator[Row]:
    lines = lines_of(data, separator)
    if separator == " ":
        lines = (_WORDED.sub(_quoted_age, line) for line in lines)
    return split_rows(lines, separator, _swallows if checked else None)


def _quoted_age(label: re.Match[str]) -> str:
    return f'"{label[0]}"' if words.age_in(label[0]) else label[0]


def _swallows(fields: list[str], separator: str) -> bool:
    """Whether text over several lines is rows of numbers, swallowed by a stray quotation mark, and no footnote."""
    lines = [line for field in fields if "\n" in field for line in field.split("\n")]
    rows = [[part.strip() for part in line.split(separator) if part.strip()] for line in lines]
    return any(1 < len(row) <= 2 * sum(map(is_number, row)) for row in rows)


def _separator(data: bytes) -> str:
    """The separator that leaves the most numbers standing alone."""

    def numbers(separator: str) -> float:
        rows = islice(_text_rows(data[:1_000_000], separator, checked=False), HEAD)
        found = sum(is_number(_FLAG.sub("", text)) for row in rows if len(row.fields) > 1 for text in row.texts)
        return found / {" ": 5, ",": 2.5}.get(separator, 1)  # These also split titles, labels and numbers.

    return max(SEPARATORS, key=numbers)
