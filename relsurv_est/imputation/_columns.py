"""The columns to impute. An imputed value is always a copy of some donor row's, so types and levels are kept."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..columns._frame import column, loose_name
from ..columns._labels import Labels, merge_spellings, spelling_key
from ..columns._numbers import numbers
from ..core._checks import as_list, listed
from ..core._types import Array
from ..core._warnings import CodingWarning, warn

#: A column of this many distinct numbers or fewer is imputed as categories.
FEW_VALUES = 10
MOST_LEVELS = 50
_WORDS_FOR_UNKNOWN = ("unknown", "missing", "not known", "not stated", "not recorded", "unstaged", "na", "n/a", "nan")

#: For each imputed column, the row from which each row takes its value.
Donors = Mapping[Hashable, Array]


def as_numbers(values: pd.Series) -> Array | None:
    """Numbers, dates or durations as floats. None for labels."""
    if values.dtype.kind in "Mm":
        return numbers((values - values.min()) / pd.Timedelta(days=1))
    held = pd.api.types.infer_dtype(values) if pd.api.types.is_object_dtype(values.dtype) else None
    if held in ("date", "datetime"):
        return as_numbers(pd.to_datetime(values))
    numeric = values.dtype.kind in "biuf" or held in ("integer", "floating", "mixed-integer-float", "decimal")
    return numbers(values) if numeric else None


def as_labels(values: pd.Series) -> Labels:
    """Labels in which the spellings of one word are one level, as they are for the estimators."""
    labels = Labels.of(values)
    words = len(labels.levels) <= 1000 and all(isinstance(spelling_key(level), str) for level in labels.levels)
    return merge_spellings(values.name, labels) if words and len(labels.levels) else labels


@dataclass(frozen=True)
class Incomplete:
    """A column with gaps."""

    name: Hashable
    labels: Labels
    #: None if it is imputed as categories.
    numbers: Array | None

    @classmethod
    def of(cls, frame: pd.DataFrame, name: Hashable, *, categories: bool = False) -> "Incomplete":
        values = column(frame, name, "columns=")
        labels = as_labels(values)
        if len(labels.levels) == 0:
            raise ValueError(f"{name!r} is missing in every row, so there is nothing to impute it from.")
        own = cls(name, labels, None if categories or len(labels.levels) <= FEW_VALUES else as_numbers(values))
        if own.numbers is None and len(labels.levels) > MOST_LEVELS and own.missing.any():
            raise ValueError(
                f"{name!r} has {len(labels.levels):,} categories, and at most {MOST_LEVELS} can be imputed. Merge "
                "some or, if they are measurements, make the column numeric."
            )
        return own

    @property
    def missing(self) -> Array:
        return self.labels.codes < 0

    def at_random(self, rng: np.random.Generator) -> Array:
        """Donors that take no notice of the other columns."""
        donors = np.arange(len(self.missing))
        donors[self.missing] = rng.choice(np.flatnonzero(~self.missing), self.missing.sum())
        return donors


def filled(frame: pd.DataFrame, donors: Donors) -> pd.DataFrame:
    """A new frame, which shares its other columns with this one."""
    result = frame.copy(deep=False)
    for name, rows in donors.items():
        result[name] = frame[name].iloc[rows].set_axis(frame.index)
    return result


def unknown_labels(unknown: object, frame: pd.DataFrame, names: Sequence[Hashable]) -> dict[Hashable, list[object]]:
    """The labels that mean "missing" in each column, with a warning if the declaration looks mistaken."""
    if isinstance(unknown, Mapping):
        given = {loose_name(frame, name): as_list(labels) for name, labels in unknown.items()}
        if others := [name for name in given if name not in names]:
            raise ValueError(f"unknown= names {listed(others)}, which is not imputed. Add it to columns=.")
    else:
        given = dict.fromkeys(names, as_list(unknown))
    levels = {name: Labels.of(column(frame, name, "columns=")).levels for name in names}
    keys = {name: {spelling_key(level): level for level in own} for name, own in levels.items()}
    wanted = {spelling_key(label): label for labels in given.values() for label in labels}
    if absent := [label for key, label in wanted.items() if not any(key in own for own in keys.values())]:
        warn(
            f"unknown= has {listed(absent)}, which is not in {listed(names)}, so no such value is imputed. The values "
            f"are {listed((level for own in levels.values() for level in own), 12)}.",
            CodingWarning,
        )
    for name, own in keys.items():
        if unknown is None and (suspect := [own[word] for word in _WORDS_FOR_UNKNOWN if word in own]):
            warn(
                f"{name!r} has the level {listed(suspect)}, which is taken as a true value and is given to some of "
                f"the gaps. To impute it pass unknown={suspect!r}; to keep it without this warning, unknown=[].",
                CodingWarning,
            )
    return given


def with_gaps(frame: pd.DataFrame, unknown: Mapping[Hashable, Sequence[object]]) -> pd.DataFrame:
    """A new frame in which the labels that mean "missing" are missing."""
    result = frame.copy(deep=False)
    for name, declared in unknown.items():
        if declared and name in frame.columns:
            values = column(frame, name, "columns=")
            keys = set(map(spelling_key, declared))
            labels = Labels.of(values)
            if values.dtype.kind in "iu":  # Whole numbers would otherwise become floats, and change the terms' names.
                values = values.convert_dtypes()
            values = values.mask(labels.spread(np.array([spelling_key(one) in keys for one in labels.levels]), True))
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.set_categories(
                    [one for one in values.cat.categories if spelling_key(one) not in keys]
                )
            result[name] = values
    return result


def compare(columns: Sequence[Incomplete], imputations: Sequence[Donors]) -> pd.DataFrame:
    """Each column's distribution in the observed rows, in the imputed ones, and in all."""
    rows = []
    for one in columns:
        parts = {"observed": ~one.missing, "imputed": one.missing, "completed": np.ones(len(one.missing), bool)}
        names = ["mean", "sd", "lower quartile", "median", "upper quartile"]
        statistics = {}
        for part, mask in parts.items():
            each = np.array([donors[one.name][mask] for donors in imputations])
            if one.numbers is None:
                names = list(one.labels.levels)
                values = np.bincount(one.labels.codes[each.ravel()], minlength=len(names)) / (each.size or np.nan)
            elif each.size:
                drawn = one.numbers[each]
                values = np.array([drawn.mean(), drawn.std(), *np.quantile(drawn, [0.25, 0.5, 0.75])])
            else:
                values = np.full(len(names), np.nan)
            statistics[part] = [mask.sum(), *values]
        rows.append(
            pd.DataFrame({"column": one.name, "value": pd.Series(["rows", *names], dtype=object), **statistics})
        )
    return pd.concat(rows, ignore_index=True)
