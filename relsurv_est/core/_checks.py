"""The wording of messages, and checks of simple arguments."""

import difflib
import numbers
from collections.abc import Collection, Hashable, Iterable
from dataclasses import fields
from functools import cache
from typing import Any, Literal, cast, get_args, get_origin

import numpy as np
import pandas as pd

from ._types import Array, Times

MOST_TIMES, LATEST_TIME = 100_000, 10_000


def shown(value: Any) -> str:
    """A value as a user would type it."""
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return repr(value.item() if isinstance(value, np.generic) else value)


def listed(values: Iterable[Any], most: int = 8, *, quote: bool = True, separator: str = ", ") -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    text = separator.join(shown(value) if quote else str(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def first_line(error: Exception) -> str:
    """Another library's message without what follows it, which for formulaic is terminal colour codes."""
    return str(error).partition("\n")[0]


def counted(count: int, noun: str) -> str:
    """``1 row`` or ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rows(mask: Array, column: pd.Series) -> str:
    """How many rows are marked, with the index and value of the first few."""
    where = np.flatnonzero(mask)
    first = column.iloc[where[:4]]
    examples = "; ".join(f"row {shown(label)}: {shown(value)}" for label, value in first.items())
    return f"{counted(len(where), 'row')} ({examples}{'; ...' if len(where) > 4 else ''})"


def refuse_rows(mask: Array, column: pd.Series, problem: str, remedy: str) -> None:
    """Raise an error that names the column, the rows and the remedy, if any row is marked."""
    if mask.any():
        raise ValueError(f"{column.name!r} {problem} in {rows(mask, column)}. {remedy}")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """The near match of a misspelt name, if there is one."""
    plain = {str(option).strip().casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), plain, n=1)
    return f" Did you mean {plain[near[0]]!r}?" if near else ""


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its choices."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(
            f"{name}={value!r} is not available here.{suggestion(value, choices)} Choose from {listed(choices, 20)}."
        )


def check_choices(options: Any) -> None:
    """Refuse a dataclass whose option is none of the values that its type lists."""
    for name, choices in _choices_of(cast(Hashable, type(options))).items():
        check_choice(name, getattr(options, name), choices)


@cache
def _choices_of(kind: Any) -> dict[str, tuple[Any, ...]]:
    listed_values = {own.name: get_args(own.type) for own in fields(kind) if get_origin(own.type) is Literal}
    return listed_values | {own.name: (False, True) for own in fields(kind) if own.type is bool}


def check_count(name: str, value: Any, least: int, most: int) -> int:
    """Refuse an option that is not a whole number in its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, *, zero: bool = False) -> float:
    """Refuse an option that is not a finite positive number (or zero, where allowed)."""
    if not isinstance(value, bool) and isinstance(value, numbers.Real):
        number = float(value)
        if np.isfinite(number) and (number > 0 or (zero and number == 0)):
            return number
    raise ValueError(f"{name} must be a finite number {'of 0 or more' if zero else 'above 0'}, not {value!r}.")


def check_times(times: Times, name: str = "times", *, endless: bool = False) -> Array:
    """Years since diagnosis as a flat array of floats, in the caller's order."""
    try:
        given = np.atleast_1d(np.asarray(times))
        values = given.astype(float) if given.dtype.kind in "iufO" else None
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a number of years or a list of them, such as [1, 5], not {times!r}.")
    bad = ~(values >= 0) if endless else ~((values >= 0) & np.isfinite(values))
    if bad.any():
        raise ValueError(f"{name} must be finite and not negative, but holds {listed(values[bad])}.")
    if values.size > MOST_TIMES or values.max(where=np.isfinite(values), initial=0) > LATEST_TIME:
        raise ValueError(
            f"{name} holds {counted(values.size, 'value')}, up to {values.max():g}. At most {MOST_TIMES:,} are "
            f"allowed, of up to {LATEST_TIME:,}. Give them in years."
        )
    return values


def check_probabilities(probabilities: Any) -> Array:
    values = check_times(probabilities, "probabilities")
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(f"probabilities must lie between 0 and 1, such as 0.5 for the median, not {probabilities!r}.")
    return values


def as_list(names: Any) -> list[Any]:
    """No name, one name or several, as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
