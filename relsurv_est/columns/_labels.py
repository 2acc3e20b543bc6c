"""Columns of labels: coding them, grouping by them, and matching two spellings of them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core._checks import shown
from ..core._types import Array

_SEX_WORDS = {
    **dict.fromkeys(["m", "male", "males", "man", "men", "boy", "boys"], "male"),
    **dict.fromkeys(["f", "w", "female", "females", "woman", "women", "girl", "girls"], "female"),
}


@dataclass(frozen=True)
class Labels:
    """A column as codes into its distinct values, which are sorted. Missing and blank values have code -1."""

    codes: Array
    levels: pd.Index

    @classmethod
    def of(cls, values: pd.Series) -> "Labels":
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError:  # Values of types that have no common order.
            codes, levels = pd.factorize(values)
        if levels.dtype.kind not in "biufMm":
            filled = np.array([not (isinstance(level, str) and not level.strip()) for level in levels], bool)
            if not filled.all():
                codes = np.append(np.where(filled, np.cumsum(filled) - 1, -1), -1)[codes]
                levels = levels[filled]
        return cls(codes, levels)

    def spread(self, by_level: Array, missing: Any) -> Array:
        """One value a level, as one value a row."""
        return np.append(by_level, np.array([missing], dtype=by_level.dtype))[self.codes]

    def take(self, index: Array) -> "Labels":
        return Labels(self.codes[index], self.levels)

    def occurring(self) -> "Labels":
        """The same labels without the levels that no row has."""
        occurs = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        return self if occurs.all() else Labels(self.spread(np.cumsum(occurs) - 1, -1), self.levels[occurs])


def gaps_in(values: pd.Series) -> Array:
    return values.isna().to_numpy() if values.dtype.kind in "biufMm" else Labels.of(values).codes < 0


@dataclass(frozen=True)
class Groups:
    """The combinations of some labels that occur: a code for each row, and the labels of each code."""

    codes: Array
    labels: dict[Hashable, pd.Index]
    size: int

    @classmethod
    def of(cls, columns: Mapping[Any, Labels], n_rows: int) -> "Groups":
        codes = np.zeros(n_rows, np.intp)
        size = 1
        picks: list[Array] = []
        for labels in columns.values():
            width = len(labels.levels)
            joint = codes * width + labels.codes
            if size * width <= 4 * n_rows:
                occurs = np.bincount(joint, minlength=size * width) > 0
                present = np.flatnonzero(occurs)
                codes = (np.cumsum(occurs) - 1)[joint]
            else:
                present, codes = np.unique(joint, return_inverse=True)
            picks = [*(pick[present // width] for pick in picks), present % width]
            size = len(present)
        return cls(codes, {name: columns[name].levels[pick] for name, pick in zip(columns, picks, strict=True)}, size)

    def name(self, code: int) -> str:
        """A group in words, such as ``sex='male', stage=2``. Empty if there are no labels."""
        return ", ".join(f"{column}={shown(levels[code])}" for column, levels in self.labels.items())


def members(codes: Array, size: int) -> list[Array]:
    """The positions that hold each code, in their original order."""
    order = np.argsort(codes.astype(np.min_scalar_type(size)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=size))[:-1])


def spelling_key(value: Any, *, sex: bool = False) -> Hashable:
    """What is left of a label without its case, its spaces and its numeric type."""
    text = " ".join(str(value).split()).casefold()
    if isinstance(value, bool | np.bool_):
        return float(value)
    try:
        return number if np.isfinite(number := float(text)) else text
    except ValueError:
        return _SEX_WORDS.get(text, text) if sex else text


def means_sex(name: Hashable, levels: Sequence[Any]) -> bool:
    """Whether a column holds sex: by its name, or by having just one word for each sex."""
    if {"sex", "gender"} & set(re.split(r"[\W_]", str(name).casefold())):
        return True
    return sorted(_SEX_WORDS.get(str(key), "") for key in {spelling_key(level) for level in levels}) == [
        "female",
        "male",
    ]


def match_levels(name: Hashable, given: Sequence[Any], known: Sequence[Any]) -> Array:
    """For each given label, the position of the known label that it spells, or -1."""
    sex = means_sex(name, known)
    positions = {spelling_key(level, sex=sex): position for position, level in enumerate(known)}
    return np.array([positions.get(spelling_key(level, sex=sex), -1) for level in given], dtype=np.intp)


def find_levels(name: Hashable, given: Sequence[Any], known: Sequence[Any]) -> Array:
    """As ``match_levels``, but a label that is known just as it is written is always itself."""
    exact = {level: position for position, level in enumerate(known)}
    positions = np.array([exact.get(level, -1) for level in given], dtype=np.intp)
    return np.where(positions < 0, match_levels(name, given, known), positions) if (positions < 0).any() else positions


def merge_spellings(name: Hashable, labels: Labels) -> Labels:
    """Labels in which spellings of one value are one level, written as most rows write it."""
    levels = list(labels.levels)
    sex = means_sex(name, levels)
    frequency = np.bincount(labels.codes[labels.codes >= 0], minlength=len(levels))
    usual: dict[Hashable, int] = {}
    for position in np.argsort(-frequency, kind="stable"):
        usual.setdefault(spelling_key(levels[position], sex=sex), position)
    positions = sorted(usual.values())
    codes = np.searchsorted(positions, [usual[spelling_key(level, sex=sex)] for level in levels])
    kept = [levels[position] for position in positions]
    kept = [level.strip() if isinstance(level, str) else level for level in kept]
    return Labels(labels.spread(codes, -1), pd.Index(kept))
