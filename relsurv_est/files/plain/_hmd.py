"""Files of the Human Mortality Database (HMD): deaths with exposures, death rates, and life tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...columns._bands import bands
from ...columns._numbers import numbers
from ...core._checks import listed, refuse_rows
from ...core._warnings import FileWarning, warn
from ..formats._errors import naming
from ..formats._grid import Table
from ..formats._read import Opened
from ..formats._source import FilePath

_KEYS = ["sex", "year", "age"]
_BY_SEX = ["year", "age", "female", "male", "total"]
_LIFE_TABLE = ["year", "age", "mx", "qx", "ax", "lx", "dx", "lx", "tx", "ex"]
# What a file holds, by the words of its title or its name.
_KINDS = {
    "rates": r"death rates|(?<![a-z])mx(?![a-z])",
    "exposures": r"exposure",
    "deaths": r"deaths",
    "population": r"population",
}
_SEXES = {"female": r"(?<![a-z])(females?|women|fltper)(?![a-z])", "male": r"(?<![a-z])(males?|men|mltper)(?![a-z])"}
_INTERVALS = re.compile(r"\((period|cohort) \d+x\d+\)")


@dataclass(frozen=True)
class HmdFile:
    """One file's cells, as ``sex, year, age, year_end, value``. Untitled deaths or exposures are "counts"."""

    name: str
    kind: str
    country: str | None
    cells: pd.DataFrame


def read_hmd(*paths: FilePath) -> pd.DataFrame:
    """Read period files of the Human Mortality Database, with their cells as published.

    Parameters
    ----------
    *paths : str or path
        In any order: a file of deaths and one of exposures, or one of death rates, or the life tables of one
        or both sexes. What a file holds is taken from its title, or else from its name or its numbers.

    Returns
    -------
    DataFrame
        ``sex`` (``"female"``, ``"male"``), ``year``, ``age``, and either ``deaths`` and ``person_years`` or
        ``rate``. Years and ages are the whole-number starts of their bands, so ``110+`` is 110. A missing
        value is NaN. Of the territorial years ``1959-`` and ``1959+``, the second is kept.

    See Also
    --------
    RateTable.from_hmd : The same files as a rate table, with the oldest ages pooled.
    """
    return combined(hmd_files(paths)).drop(columns="year_end")


def hmd_files(paths: Sequence[FilePath]) -> list[HmdFile]:
    if len(paths) == 1 and isinstance(paths[0], list | tuple):
        paths = paths[0]
    files = []
    for path in paths:
        with naming(path):
            files.append(hmd_file(Opened.of(path).table(), Path(path).name))
    return files


def _header(table: Table) -> list[str]:
    return [str(name).lstrip("# ").lower() for name in table.frame.columns]


def is_hmd(table: Table) -> bool:
    """Whether a table has the HMD's columns, and its title or its last age."""
    return _header(table) in (_BY_SEX, _LIFE_TABLE) and bool(
        _INTERVALS.search(table.title.lower()) or table.frame.iloc[:, 1].astype(str).eq("110+").any()
    )


def hmd_file(table: Table, name: str) -> HmdFile:
    header = _header(table)
    frame = table.frame
    title = " ".join(table.title.lower().split())
    if re.search(r"\(cohort|\bcmx|\bcexposures|ltcoh", f"{title} {name.lower()}"):
        raise ValueError("Its years are years of birth, not calendar years. Download the period file.")
    if header[:4] == _BY_SEX[:4]:
        columns = {"female": frame.iloc[:, 2], "male": frame.iloc[:, 3]}
        # The country comes first and may hold such words, as in "England and Wales, Total Population".
        subject = re.sub(r"(total|civilian|national) population", "", title)
        kind = _first(_KINDS, subject) or _first(_KINDS, name.lower()) or _kind_by_numbers(frame)
    elif header[:3] == _LIFE_TABLE[:3]:
        both = re.search(r"\), total|both sexes", title)
        sex = None if both else _first(_SEXES, title) or _first(_SEXES, name.lower())
        if sex is None:
            raise ValueError(
                "Neither its title nor its name says that this life table is of females or of males. Use the "
                "files fltper and mltper, or read it with read_table and pass it to RateTable.from_frame."
            )
        columns = {sex: frame.iloc[:, 2]}
        kind = "life table"
    else:
        raise ValueError(
            f"Its columns are {listed(frame.columns, 12)}, but an HMD file has Year, Age, and then Female "
            "and Male or mx. Download the 1x1 or 5x1 file, or read other life tables with RateTable.read."
        )
    place = _place(frame.iloc[:, 0], frame.iloc[:, 1])
    cells = pd.concat([place.assign(sex=sex, value=numbers(values)) for sex, values in columns.items()])
    for values in columns.values():
        refuse_rows(numbers(values) < 0, values, "is negative", "Download the file again.")
    cells = _person_years(cells) if kind == "population" else cells[cells["side"] != "-"]
    country = re.search(r"([^\W\d].*?),? (deaths|death rates|exposure to|life tables|population size)", title)
    return HmdFile(name, kind, country[1] if country else None, cells[[*_KEYS, "year_end", "value"]])


def _first(patterns: dict[str, str], text: str) -> str | None:
    return next((key for key, pattern in patterns.items() if re.search(pattern, text)), None)


def _kind_by_numbers(frame: pd.DataFrame) -> str:
    """Counts add up to their total, while the rate of both sexes lies between those of each."""
    if frame.shape[1] > 4:
        female, male, total = (numbers(frame.iloc[:, place]) for place in (2, 3, 4))
        both = (female > 0) & (male > 0)
        if both.any() and np.isclose(total, female + male, rtol=0.01)[both].mean() > 0.9:
            return "counts"
        if both.any() and (total <= 1.001 * np.maximum(female, male))[both].mean() > 0.9 > np.median(male[both]):
            return "rates"
    raise ValueError(
        "Nothing says whether it holds deaths, exposures or rates. Restore its title, or put Deaths, "
        "Exposures or Mx in its name."
    )


def _place(years: pd.Series, ages: pd.Series) -> pd.DataFrame:
    """Each row's year and age, and its side of a change of territory: "-" before, "+" after, or ""."""
    codes, distinct = pd.factorize(years.astype(str), use_na_sentinel=False)
    labels = np.array([str(label).rstrip("+-") for label in distinct], dtype=object)
    side = np.array([str(label)[len(bare) :] for label, bare in zip(distinct, labels, strict=True)])[codes]
    year, year_end = bands(pd.Series(labels[codes], name=years.name))
    age = bands(ages)[0]
    for start, values, least, most in ((year, years, 1600, 2300), (age, ages, 0, 150)):
        wrong = (start % 1 != 0) | (start < least) | (start > most)
        refuse_rows(wrong, values, f"is not a whole number from {least} to {most}", "Download the file again.")
    place = pd.DataFrame({"year": year.astype(int), "age": age.astype(int), "side": side})
    repeated = place.assign(side=side == "-").duplicated().to_numpy()
    refuse_rows(repeated, years, "repeats an age", "Remove the repeated rows.")
    sizes = place.groupby(["year", "side"]).size()
    short = sizes[sizes < place["age"].nunique()]
    if short.size:
        raise ValueError(
            f"Some ages have no row in {listed(short.index.get_level_values('year'))}, so the file is "
            "damaged or cut short. Download it again."
        )
    # A year that only has its "-" rows has no other territory to prefer.
    lone = (side == "-") & ~np.isin(year, year[side != "-"])
    return place.assign(side=np.where(lone, "", side), year_end=np.where(np.isnan(year_end), year + 1, year_end))


def _person_years(population: pd.DataFrame) -> pd.DataFrame:
    """The mean of the populations at the start and the end of each year, on that year's territory."""
    start, end = population[population["side"] != "-"], population[population["side"] != "+"]
    cells = start.merge(end[[*_KEYS, "value"]].assign(year=end["year"] - 1), on=_KEYS, suffixes=("", "_end"))
    return cells.assign(value=(cells["value"] + cells["value_end"]) / 2)


def combined(files: list[HmdFile]) -> pd.DataFrame:
    """The cells of files that belong together, sorted by sex, year and age."""
    countries = {file.country for file in files} - {None}
    if len(countries) > 1:
        raise ValueError(
            f"The files are of different populations: {listed(sorted(map(str, countries)))}. Read each "
            "population by itself."
        )
    files = sorted(_told_apart(files), key=lambda file: file.kind)
    kinds = [file.kind for file in files]
    if kinds in (["deaths", "exposures"], ["deaths", "population"]):
        cells = _counts(*files)
    elif kinds in (["rates"], ["life table"], ["life table"] * 2):
        cells = pd.concat([file.cells for file in files]).rename(columns={"value": "rate"})
        if cells["sex"].nunique() < len(files) or len({frozenset(file.cells["age"]) for file in files}) > 1:
            raise ValueError(
                f"{files[0].name} and {files[1].name} are of one sex, or have different age bands. Give the "
                "matching life tables of females and of males."
            )
    else:
        given = listed([f"{file.name} ({file.kind})" for file in files], quote=False) or "no file"
        raise ValueError(
            "Give read_hmd or RateTable.from_hmd a file of deaths with one of exposures, or one of death "
            f"rates, or a life table for each sex. It was given {given}."
        )
    return cells.sort_values(_KEYS, ignore_index=True)


def _told_apart(files: list[HmdFile]) -> list[HmdFile]:
    """Of two files of counts, one or both untitled, the smaller is the deaths."""
    if len(files) != 2 or all(file.kind != "counts" for file in files):
        return files
    ordered = sorted(files, key=lambda file: file.cells["value"].sum())
    return [
        replace(file, kind=kind) if file.kind == "counts" else file
        for file, kind in zip(ordered, ("deaths", "exposures"), strict=True)
    ]


def _counts(deaths: HmdFile, exposures: HmdFile) -> pd.DataFrame:
    cells = deaths.cells.rename(columns={"value": "deaths"}).merge(
        exposures.cells.rename(columns={"value": "person_years"}), on=[*_KEYS, "year_end"]
    )
    if not len(cells) == len(deaths.cells) == len(exposures.cells):
        spans = [
            f"{file.name} has {file.cells['age'].nunique()} ages in {file.cells['year'].nunique()} periods "
            f"from {file.cells['year'].min()} to {file.cells['year'].max()}"
            for file in (deaths, exposures)
        ]
        raise ValueError(
            f"The deaths and the exposures are of different years or ages: {'; '.join(spans)}. Download both "
            "again, with the same intervals."
        )
    if cells["deaths"].sum() >= cells["person_years"].sum() and cells["age"].min() < 80:
        raise ValueError(
            f"There are as many deaths in {deaths.name} as person-years in {exposures.name}, or more. Check "
            "that each file holds what its title or name says."
        )
    if exposures.kind == "population":
        warn(
            f"{exposures.name} holds populations on 1 January, so person-years are taken as the mean of two "
            "consecutive years. The HMD's file of exposures is more exact.",
            FileWarning,
        )
    return cells
