"""Columns of numbers and of events. Missing values become NaN."""

import re

import numpy as np
import pandas as pd

from ..core._checks import listed, refuse_rows, rows
from ..core._types import DAYS_PER_YEAR, Array
from ..core._warnings import CodingWarning, warn
from ._labels import Labels
from ._syntax import quoted

# How SEER*Stat writes an age, the last age of all, and a number that is not known.
_YEARS = re.compile(r"(\d+(?:\.\d+)?)\s*(\+?)\s*(?:years?)?")
_UNKNOWN = {"unknown", "blank(s)"}


def numbers_or_nan(values: pd.Series) -> tuple[Array, Array]:
    """A new array of floats, and which rows held something that is neither a number nor missing."""
    if values.dtype.kind in "biuf":
        if isinstance(values.dtype, np.dtype):
            return values.to_numpy().astype(float), np.zeros(len(values), bool)
        return np.array(values.to_numpy(dtype=float, na_value=np.nan)), np.zeros(len(values), bool)
    labels = Labels.of(values)
    parsed = np.array([_number(level) for level in labels.levels], dtype=float)
    return labels.spread(parsed, np.nan), labels.spread(np.isnan(parsed), False)


def _number(value: object) -> float:
    try:
        return float(value) if not isinstance(value, np.datetime64 | np.timedelta64) else np.nan  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def spelt_numbers(values: pd.Series) -> tuple[Array, Array]:
    """As ``numbers_or_nan``, but '87 years' and '90+ years' are numbers, and 'Unknown' and 'Blank(s)' are missing."""
    result, unreadable = numbers_or_nan(values)
    if not unreadable.any():
        return result, unreadable
    labels = Labels.of(values)
    words = [str(level).strip().casefold() for level in labels.levels]
    ages = [_YEARS.fullmatch(word) for word in words]
    spelt = labels.spread(np.array([float(age[1]) if age else np.nan for age in ages]), np.nan)
    result = np.where(unreadable, spelt, result)
    unreadable = unreadable & np.isnan(spelt) & ~labels.spread(np.array([word in _UNKNOWN for word in words]), False)
    open_ended = labels.spread(np.array([bool(age and age[2]) for age in ages]), False)
    if open_ended.any() and not unreadable.any():
        warn(
            f"{values.name!r} has no upper limit in {rows(open_ended, values)}, and is taken as the lower limit. The "
            "true values are higher: for an age, expected mortality is then too low, and so is net survival. Leave "
            "these rows out, or replace the values with the mean of their band.",
            CodingWarning,
        )
    return result, unreadable


def numbers(values: pd.Series) -> Array:
    """A column of finite numbers, also if they are held as text or categories."""
    result, unreadable = spelt_numbers(values)
    refuse_rows(unreadable, values, "is not a number", "Correct these values, or make them missing (NaN).")
    refuse_rows(np.isinf(result), values, "is not finite", "Correct these values or remove the rows.")
    return result


def years(values: pd.Series) -> Array:
    """A column of years, or of timedeltas, in years."""
    if values.dtype == object and pd.api.types.infer_dtype(values) == "timedelta":
        values = pd.to_timedelta(values)
    if values.dtype.kind == "m":
        return numbers(values / pd.Timedelta(days=1)) / DAYS_PER_YEAR
    return numbers(values)


def events(values: pd.Series) -> Array:
    """An event indicator as 0.0 and 1.0."""
    read = values
    if values.dtype.kind not in "biuf":
        words = {"true": 1, "false": 0}
        labels = Labels.of(values)
        levels = np.array([words.get(str(level).strip().lower(), level) for level in labels.levels], object)
        read = pd.Series(labels.spread(levels, None))
    result, unreadable = numbers_or_nan(read)
    wrong = unreadable | ((result != 0) & (result != 1) & ~np.isnan(result))
    if wrong.any():
        seen = Labels.of(values).levels
        deaths = [level for level in seen if str(level).strip().lower().startswith(("dead", "died", "deceased"))]
        if seen.dtype.kind in "iuf":  # Either 0 is alive or, as in R, the codes are 1 and 2.
            deaths = [level for level in seen if level != 0] if 0 in seen else [2] * (list(seen) == [1, 2])
        name = f"({values.name})" if values.attrs.get("computed") else quoted(values.name)
        raise ValueError(
            f"The event {values.name!r} must be 0/1 or boolean, but its values are {listed(seen)}; see "
            f"{rows(wrong, values)}. Say in the formula which of them mean death, from any cause: for example "
            f"Surv(..., {name}.isin([{listed(deaths) or '...'}]))."
        )
    return result
