"""Life tables with a column for each year, each age or each sex."""

import re
from collections.abc import Hashable
from typing import Any

import pandas as pd

from ...columns._bands import parse_band
from ...columns._dates import FIRST_YEAR, LAST_YEAR
from ...columns._labels import spelling_key
from ...columns._numbers import numbers
from ...core._checks import check_choice, listed
from ...core._warnings import FileWarning, warn
from .._names import QUANTITIES, name_key, role_of

# R and Stata put a letter or a stub before a number to make it a name: X1990, _1990, rate1990.
_HEADING = re.compile(r"([a-z_ ]*?)[_ .]?(\d.*)", re.IGNORECASE)


def lengthened(frame: pd.DataFrame, title: str, options: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A wide table with one row a cell, and the options that name its new columns."""
    axis, headings, stub = _headings(frame)
    cells = options.get("cells") or (role_of(stub) if role_of(stub) in QUANTITIES else None)
    if cells is None and (axis == "sex" or stub not in ("", "x", "y", "age", "year") or _hints(title)):
        raise ValueError(
            f"The table is wide, and it is not clear that the columns {listed(headings, 3)} hold rates. Pass "
            "cells='rate', 'death_probability' or 'survival'."
        )
    if cells is None:
        cells = "rate"
        warn(
            "The table is wide and does not say what its cells hold, so they are taken as rates. Pass cells='rate' to "
            "confirm that, or cells='death_probability' if they are probabilities.",
            FileWarning,
        )
    check_choice("cells", cells, QUANTITIES)
    rest = frame.drop(columns=list(headings)).apply(_filled_down) if frame.shape[1] > len(headings) else frame[[]]
    if axis in options or any(axis in (role_of(name), name_key(name)) for name in rest.columns):
        raise ValueError(
            f"The {axis} is in the headings {listed(headings, 3)}, and also in a column or option. Remove one."
        )
    new = {cells: cells} if axis == "sex" else {cells: cells, axis: axis}
    other = "year" if axis == "age" else "age"
    if other not in options and all(role_of(name) != other for name in rest.columns):
        # The corner above the rows' labels may be blank, or name both axes, as in "age/year".
        corners = [name for name in rest.columns if name_key(name).startswith((other, "unnamed"))]
        if len(corners) == 1 and (name_key(corners[0]).startswith(other) or rest.shape[1] == 1):
            new[other] = corners[0]
    parts = [rest.assign(**{axis: label, cells: numbers(frame[name])}) for name, label in headings.items()]
    return pd.concat(parts, ignore_index=True), new


def _filled_down(labels: pd.Series) -> pd.Series:
    """Labels that are written once for a run of rows, as in merged cells, on every row of the run."""
    written = labels.notna()
    starts_runs = written.iloc[0] and not (written & written.shift(-1, fill_value=True)).any()
    return labels.ffill() if starts_runs else labels


def is_wide(frame: pd.DataFrame) -> bool:
    return bool(_headings(frame)[1])


def _hints(title: str) -> bool:
    """Whether a title or a file's name speaks of another quantity than rates."""
    return bool(re.search(r"probab|(?<![a-z])(n?[qpl]x|deaths(?! per)|exposures?)(?![a-z])", title.lower()))


def _headings(frame: pd.DataFrame) -> tuple[str, dict[Hashable, str], str]:
    """The axis that runs across the columns, the label in each of those columns, and the stub before it."""
    found: dict[Hashable, tuple[str, str, float]] = {}
    for name in frame.columns:
        stub = ""
        label = str(name)
        match = _HEADING.fullmatch(label)
        if match and parse_band(label) is None:
            stub = name_key(match[1])
            label = match[2]
            if stub == "x":  # R has also made the dash of 2018-2020 a point.
                label = label.replace(".", "-").rstrip("-")
        band = parse_band(label)
        if band is not None and stub != "unnamed":
            found[name] = stub, label, band[0]
    years = any(FIRST_YEAR <= start <= LAST_YEAR for *_, start in found.values())
    if years or len(found) > 2:
        stubs = sorted({stub for stub, *_ in found.values()})
        if len(stubs) > 1:
            raise ValueError(
                f"The table is wide, but its headings are of several kinds ({listed(stubs)}, before a "
                "number). Keep one kind, or reshape it to one row a cell."
            )
        return "year" if years else "age", {name: label for name, (_, label, _) in found.items()}, stubs[0]
    sexes = {name: str(spelling_key(name, sex=True)) for name in frame.columns}
    return "sex", {name: sex for name, sex in sexes.items() if sex in ("male", "female")}, ""
