"""Finding the table in rows of fields, among titles, empty rows and footnotes."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...columns._dates import FIRST_YEAR, LAST_YEAR
from ...core._checks import counted, listed
from ...core._warnings import FileWarning, warn
from ._values import MISSING, is_number

#: How many rows are looked at to find the separator and the header.
HEAD = 200

_DATE = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{1,4}\b|\d\d?[a-z]{3}\d{4}", re.IGNORECASE)
_PROSE = re.compile(r"[#*]|.*[^\W\d].*[ :]")


class Row(NamedTuple):
    """The fields of a row, and its line in the file, counted from 1."""

    line: int
    fields: Sequence[Any]

    @property
    def texts(self) -> list[str]:
        """The trimmed fields, up to the last that holds anything."""
        texts = [str(field).strip() for field in self.fields]
        while texts and not texts[-1]:
            texts.pop()
        return texts

    @property
    def filled(self) -> int:
        return sum(map(bool, self.texts))

    def __str__(self) -> str:
        return f"line {self.line} ({listed([text[:60] for text in self.texts], 6)})"


@dataclass(frozen=True)
class Table:
    """A file's table, the text above it, and the sheet that it is on."""

    frame: pd.DataFrame
    title: str = ""
    sheet: str | None = None


def usual(counts: Iterable[int]) -> int:
    """The most frequent count; of two, the larger."""
    return max(Counter(counts).items(), key=lambda item: item[::-1], default=(0, 0))[0]


def is_value(text: str) -> bool:
    """Whether a field holds what no column is named: a number, a date or a mark for missing."""
    return text in MISSING or is_number(text) or bool(_DATE.match(text))


class _Rank(NamedTuple):
    """What speaks for a row as the header, the weightiest first."""

    spans_table: bool
    no_remark: bool
    all_words: bool
    names: int


def find_header(rows: Sequence[Row], line: int | None) -> int:
    """The position of the row of column names among the first rows, none of which is empty."""
    if not rows:
        raise ValueError("The file is empty. Export or download it again.")
    if line is not None:
        lines = [row.line for row in rows]
        if line not in lines:
            raise ValueError(f"header={line} is an empty line or past the end. Lines are counted from 1.")
        return lines.index(line)
    lower = rows[len(rows) // 2 :]
    width = usual(len(row.fields) for row in lower)
    filled = usual(row.filled for row in lower)
    best: _Rank | None = None
    header = 0
    for position, (row, below) in enumerate(pairwise([*rows, Row(0, [])])):
        texts = row.texts
        fits = len(texts) <= width <= len(row.fields)
        if not _could_name(texts, below.texts):
            if fits and row.filled >= filled and (best is not None or any(map(is_value, below.texts))):
                break  # The data have begun.
            continue
        named = row.filled + (not texts[0])  # The corner of a table is often blank.
        remark = texts[0].startswith("# ") or texts[0].endswith((",", ":"))
        rank = _Rank(
            spans_table=2 * named > filled and (fits or len(texts) == width - 1),
            no_remark=not remark,
            all_words=not any(map(is_value, texts)),
            names=named,
        )
        if best is None or rank > best or (rank == best and _follows_title(rows, position)):
            best = rank
            header = position
        if rank.spans_table and not any(is_value(text) for later in rows[position + 1 :] for text in later.texts):
            break  # In a table of words alone, a later row is never a better header.
    if best is None or (2 * best.names <= filled and best.names < width):
        first = next(row for row in rows if row.filled >= filled)
        raise ValueError(
            f"There is no row of column names: {first} looks like data. Add one or, if the file has one, "
            "give its line as header=."
        )
    return header


def _could_name(texts: list[str], below: list[str]) -> bool:
    """Whether a row is all words, or words and the years or ages that head a wide table."""
    values = {place: text for place, text in enumerate(texts) if is_value(text)}
    if not all(text.isascii() and text.isdigit() and len(text) < 5 for text in values.values()):
        return False
    numbers = [int(text) for text in values.values()]
    if all(FIRST_YEAR <= number <= LAST_YEAR for number in numbers):
        under = [below[place] for place in values if place < len(below)]
        return not (under and all(re.fullmatch(r"(1[6-9]|2\d)\d\d", t) for t in under))
    steps = set(np.diff(numbers).tolist())
    return len(numbers) > 2 and 0 not in values and steps <= {1, 4, 5, 10}


def _follows_title(rows: Sequence[Row], position: int) -> bool:
    """Whether a row comes after an empty line, and has distinct words above two or more values."""
    row, below = rows[position], rows[position + 1 : position + 2]
    return (
        row.line > rows[position - 1].line + 1
        and len(set(row.texts)) == len(row.texts)
        and not any(map(is_value, row.texts))
        and sum(is_value(text) for later in below for text in later.texts) > 1
    )


def warn_of_total(frame: pd.DataFrame, file: str) -> None:
    """Warn of a last row of totals, which would pass for one more patient."""
    first = frame.iloc[:, 0]
    last = str(first.iloc[-1])
    if re.fullmatch(r"(grand )?(totals?|sum):?", last.lower()) and (first == last).sum() == 1:
        warn(f"The last row of {file} starts with {last!r}. It is kept: remove it if it sums the others.", FileWarning)


def column_names(header: Row, width: int) -> list[str]:
    """Trimmed names for ``width`` columns. A column with none is ``unnamed_1``, by its place."""
    texts = [" ".join(text.split()) for text in header.texts]
    names = [text or f"unnamed_{place}" for place, text in enumerate(texts + [""] * (width - len(texts)), 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one column is named {listed(repeated)} in {header}. Give each its own name.")
    return names


def title_of(rows: Iterable[Row]) -> str:
    return "\n".join(" ".join(row.texts) for row in rows)


def tabulate(rows: list[Row], position: int, file: str) -> Table:
    """The untyped table under the header at ``position``. Every row must have a field for each name."""
    header, body = rows[position], rows[position + 1 :]
    names = header.texts
    width = len(header.fields)
    body = [row for row in body if str(row.fields[0]).strip() != names[0] or row.texts != names]
    if notes := footnotes(body, len(names)):
        del body[-len(notes) :]
    if not body:
        raise ValueError(f"There are no rows under the column names in {header}. Export the file again.")
    size = usual(len(row.fields) for row in body)
    for row in body:
        if len(row.fields) == size == width:
            continue
        if len(row.fields) < len(names) or len(row.texts) > len(names) or len(row.fields) != size:
            raise ValueError(
                f"The header, {header}, has {counted(width, 'field')} and most rows have {size}, but {row} "
                f"has {len(row.fields)}. Mend or remove the line, and quote values that hold the separator. "
                "If the header or the separator is mistaken, pass header= or separator=."
            )
    if notes:
        warn_of_notes(notes, file)
    fields = np.empty((len(body), size), dtype=object)
    fields[:] = [row.fields for row in body]
    named = [*names, *[""] * (size - len(names))]
    columns = {
        name: pd.Series(values, dtype=object)
        for name, given, values in zip(column_names(header, size), named, fields.T, strict=True)
        if given or any(str(value).strip() for value in values)
    }
    return Table(pd.DataFrame(columns, copy=False), title_of(rows[:position]))


def warn_of_notes(notes: list[Row], file: str) -> None:
    warn(f"{file} ends in notes, which are left out: {listed(notes, 3, quote=False, separator='; ')}.", FileWarning)


def footnotes(body: list[Row], width: int) -> list[Row]:
    """The last rows, if they are prose: a lone field, or too few fields after an empty line."""
    start = len(body)
    for position in range(len(body) - 1, 0, -1):
        row = body[position]
        if not (width > 1 and _PROSE.match(row.texts[0]) and (row.filled == 1 or len(row.fields) != width)):
            break
        lone = row.filled == 1 and start == position + 1
        if lone or row.line > body[position - 1].line + 1:
            start = position
    return body[start:]
