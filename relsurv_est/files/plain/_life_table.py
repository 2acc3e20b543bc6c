"""Working out what each column of a plain life table holds: one with a single row of column names."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...columns._bands import bands, parse_band
from ...columns._dates import FIRST_YEAR, LAST_YEAR
from ...columns._frame import column, loose_name
from ...columns._labels import Labels, means_sex, merge_spellings
from ...columns._numbers import numbers
from ...core._checks import as_list, check_number, listed, shown
from ...core._types import Array
from ...core._warnings import FileWarning, warn
from .._names import COUNTS, MORTALITY_ROLES, NAMES, QUANTITIES, SEX, STRATA, find, name_key, role_of
from ..formats._grid import Table
from ._wide import is_wide, lengthened

TABLE_OPTIONS = (*NAMES, "by", "per", "cells", "where")
_UNIT = re.compile(r"per[ _]?1(?:0*[,. ]?000|00)")


def recognised(table: Table, given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A plain table's rows, and the arguments of ``RateTable.from_frame`` for them."""
    frame = table.frame
    if frame.empty:
        raise ValueError("The table has no rows. Export it again.")
    named = any(role in given for role in MORTALITY_ROLES)
    usual = any(role_of(name) in (*QUANTITIES, "deaths") for name in frame.columns)
    if not named and not usual and is_wide(frame):
        frame, made = lengthened(frame, table.title, given)
        stated = given.pop("cells", None) is not None
        given = given | made
        named = stated or "rate" in made
    elif "cells" in given:
        raise ValueError("cells= is for wide tables. Name the column with rate= or the like.")
    roles = {role: _loosely(frame, name) for role, name in given.items() if role in NAMES}
    by = as_list(given.get("by"))
    frame = frame.rename(columns={_loosely(frame, name): name for name in by})
    _find_roles(frame, ("age", "year"), roles, by)
    _check_axes(frame, roles, by)
    per = given.get("per")
    if not roles.keys().isdisjoint(COUNTS):
        _find_roles(frame, COUNTS, roles, by)
    elif roles.keys().isdisjoint(QUANTITIES):
        _find_roles(frame, MORTALITY_ROLES, roles, by)
        roles, per = _preferred(frame, roles, per)
    if not named:
        _check_one_year(frame, roles)
    unit = _UNIT.search(table.title.lower())
    if unit and per is None and "deaths" not in roles:
        raise ValueError(f"The title says {unit[0]!r}. Pass that number as per=, or per=1 if it does not apply.")
    roles.setdefault("year", None)
    if "by" not in given:
        strata = _strata(frame, roles)
        by = [str(name).strip().lstrip("_").lower() for name in strata]
        frame = frame.rename(columns=dict(zip(strata, by, strict=True)))
    return frame, {**roles, "by": by, "per": per}


def _find_roles(frame: pd.DataFrame, wanted: Iterable[str], roles: dict[str, Any], by: list[Hashable]) -> None:
    """Add to ``roles`` the columns that have usual names for those that it lacks."""
    for role in wanted:
        name = None if role in roles else find(frame, role, [*roles.values(), *by])
        if name is not None:
            roles[role] = name


def _loosely(frame: pd.DataFrame, name: Any) -> Any:
    return loose_name(frame, name) if isinstance(name, str) else name


def _lacks(frame: pd.DataFrame, what: str, remedy: str) -> ValueError:
    return ValueError(
        f"No column has a usual name for {what}. The columns are {listed(frame.columns, 20)}. {remedy} If "
        "those are not the names, give the line that holds them as header=."
    )


def _check_axes(frame: pd.DataFrame, roles: Mapping[str, Any], by: list[Hashable]) -> None:
    if "age" not in roles:
        raise _lacks(frame, "age", "Name it with age=.")
    if "year" in roles:
        return
    # Taken for a stratum, a calendar year would stand still during follow-up.
    for name, values in frame.items():
        starts = [(parse_band(level) or (0, 0))[0] for level in values.dropna().unique()[:500]]
        years = [FIRST_YEAR <= start <= LAST_YEAR for start in starts]
        dated = values.dtype.kind == "M" or (years and np.mean(years) > 0.5)
        if dated and name not in by and name not in roles.values() and role_of(name) is None:
            raise ValueError(
                f"No column has a usual name for the year, but {name!r} looks like one. Pass year={name!r}, "
                "or year=None for a table with no calendar axis."
            )


def _preferred(frame: pd.DataFrame, roles: dict[str, Any], per: Any) -> tuple[dict[str, Any], Any]:
    """One account of mortality, and its unit: the counts, which can be redrawn, unless contradicted."""
    axes = {role: name for role, name in roles.items() if role in ("age", "year")}
    counts = {role: roles[role] for role in COUNTS if role in roles}
    published = [role for role in QUANTITIES if role in roles]
    if not published:
        if len(counts) < 2:
            remedy = "Name it with rate=, survival=, death_probability=, or deaths= and person_years=."
            raise _lacks(frame, "mortality", remedy)
        return axes | counts, per
    role = published[0]
    unit = 1 if per is None else check_number("per", per)
    values = numbers(column(frame, roles[role], f"{role}="))
    if len(counts) == 2:
        deaths, lived = (numbers(column(frame, name, "counts")) for name in counts.values())
        rates = np.divide(deaths, lived, out=np.full(len(lived), np.nan), where=lived > 0)
        units = [1, 1000, 100_000] if per is None else [unit]
        if any(_rounds_to(_as(role, rates) * factor, values) for factor in units):
            return axes | counts, None
        warn(
            f"{roles[role]!r} is not what {counts['deaths']!r} over {counts['person_years']!r} gives; it may "
            f"be smoothed. It is used as it stands, so the table cannot be redrawn. Choose with "
            f"{role}={roles[role]!r}, or with deaths= and person_years=.",
            FileWarning,
        )
    if per is None and len(published) > 1 and not _has_wide_bands(frame[roles["age"]]):
        _check_agreement(frame, roles, *published[:2])
    return axes | {role: roles[role]}, per


def _as(role: str, rates: Array) -> Array:
    """Rates as the quantity of that role."""
    survival = np.exp(-np.abs(rates))
    return {"rate": rates, "survival": survival, "death_probability": 1 - survival}[role]


def _rounds_to(exact: Array, printed: Array) -> bool:
    """Whether two columns differ by no more than the rounding of the second, wherever it has a value."""
    exact, printed = exact[~np.isnan(printed)], printed[~np.isnan(printed)]
    digits = next((k for k in range(10) if np.allclose(printed, printed.round(k), rtol=2e-7, atol=0)), 10)
    scale = np.minimum(np.abs(printed), np.abs(1 - printed) + 1e-3)
    return bool(printed.any() and (np.abs(exact - printed) <= 0.51 * 10.0**-digits + 1e-3 * scale).all())


def _check_agreement(frame: pd.DataFrame, roles: Mapping[str, Any], used: str, other: str) -> None:
    """Refuse two accounts of mortality that differ by more than the ways of making a life table do."""
    risks = []
    for role in (used, other):
        values = numbers(column(frame, roles[role], f"{role}="))
        risks.append({"rate": _as("death_probability", values), "survival": 1 - values}.get(role, values))
    both = (risks[0] > 0) & (risks[1] > 0)
    ratio = np.median(risks[0][both] / risks[1][both]) if both.any() else 1
    if abs(ratio - 1) > 0.05:
        raise ValueError(
            f"{roles[used]!r} and {roles[other]!r} disagree: the first makes death about "
            f"{shown(round(ratio, 2))} times as likely. Choose with {used}={roles[used]!r} or "
            f"{other}={roles[other]!r}, and give per= for a unit such as per 1,000."
        )


def _has_wide_bands(ages: pd.Series) -> bool:
    return bool((np.diff(np.unique(bands(ages)[0])) > 1).any())


def _check_one_year(frame: pd.DataFrame, roles: Mapping[str, Any]) -> None:
    """Refuse a probability that may be for more than the one year that from_frame takes it for."""
    for role in roles.keys() & {"survival", "death_probability"}:
        name = roles[role]
        ages = column(frame, roles["age"], "age=")
        remedy = (
            f"For one year, pass {role}={name!r}. Otherwise compute rates (-log(p) / width, where p is the "
            "chance of living through the band) and use RateTable.from_frame."
        )
        if _has_wide_bands(ages):
            raise ValueError(
                f"Some age bands are wider than a year, so {name!r} may be the probability for one year or "
                f"for the whole band. {remedy}"
            )
        old = numbers(frame[name])[np.abs(bands(ages)[0] - 80) <= 5]
        if role == "survival" and ((old > 0.2) & (old < 0.75)).sum() > len(old) / 2:
            raise ValueError(f"{name!r} is so low at age 80 that it may be survival from birth. {remedy}")


def _strata(frame: pd.DataFrame, roles: Mapping[str, Any]) -> list[Hashable]:
    """Sex, the usual strata that vary, and whatever other labels tell the rows of a cell apart."""
    labels = {
        name: Labels.of(values)
        for name, values in frame.items()
        if name not in roles.values() and role_of(name) is None
    }
    ages = bands(column(frame, roles["age"], "age="))[0]
    # A stratum's label runs through the ages, unlike a number such as lx or a row's own number.
    most = len(frame) / min(len(np.unique(ages)), 2 + len(np.unique(ages)) // 4)
    labels = {
        name: merge_spellings(name, found)
        for name, found in labels.items()
        if 0 < len(found.levels) <= most or name_key(name) in SEX
    }
    sex = [name for name, found in labels.items() if _is_sex(name, list(found.levels))][:1]
    cell = _crossed(ages, 0 if roles["year"] is None else bands(column(frame, roles["year"], "year="))[0])
    chosen = []
    stratum = np.zeros(len(frame), np.intp)
    for name in sorted(labels, key=lambda name: (name not in sex, name_key(name) not in STRATA)):
        finer = _crossed(stratum, labels[name].codes)
        varies = name_key(name) in STRATA and finer.max() > stratum.max()
        if name in sex or varies or _crossed(cell, finer).max() > _crossed(cell, stratum).max():
            chosen.append(name)
            stratum = finer
    return chosen


def _is_sex(name: Hashable, levels: list[Any]) -> bool:
    return name_key(name) in SEX or means_sex(name, levels)


def _crossed(first: Array, second: Array | int) -> Array:
    """A code from 0 up for each pair of values that occurs."""
    a, b = (pd.factorize(np.array(values))[0] for values in np.broadcast_arrays(first, second))
    return pd.factorize(a * (b.max() + 1) + b)[0]
