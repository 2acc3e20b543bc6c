"""The option ``at``: values that are given to everyone."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns._dates import dates
from ..columns._frame import no_column
from ..columns._labels import Labels
from ..columns._numbers import numbers
from ..core._checks import listed
from ..core._types import Array
from ..core._warnings import PredictionWarning, warn
from ..means._options import Setting

#: One column goes with another if it explains this share of its variance. Up to so many values are categories.
_TWIN_SHARE, _MOST_CATEGORIES = 0.55, 12


def scenarios(at: Any) -> tuple[list[Setting], dict[Hashable, pd.Index]]:
    """The settings that ``at=`` stands for and, if it is a list, the columns that label them."""
    settings = [at or {}] if at is None or isinstance(at, Mapping) else at
    if not (isinstance(settings, Sequence) and settings and all(isinstance(one, Mapping) for one in settings)):
        raise ValueError(
            f"at must be a dictionary of values, such as {{'sex': 'male'}}, or a list of them, not {at!r}."
        )
    if any(np.ndim(value) > 0 for one in settings for value in one.values()):
        raise ValueError(
            "Each value in at= is given to everyone, so it must be single. For several, pass a list of dictionaries."
        )
    names = dict.fromkeys(name for one in settings for name in one) if settings is at else {}
    return list(settings), {name: pd.Index([one.get(name, "as observed") for one in settings]) for name in names}


def refuse_unused(
    setting: Collection[Hashable], fitted: pd.DataFrame, used: Collection[Hashable], *, excess_only: bool
) -> None:
    for name in setting:
        if name not in used and name not in fitted.columns:
            raise no_column(name, fitted, "at=")
        if name not in used:
            users = "the model does not use" if excess_only else "neither the model nor the life table uses"
            raise ValueError(f"at= sets {name!r}, which {users}. Set one of {listed(sorted(set(map(str, used))))}.")


def warn_of_twins(fitted: pd.DataFrame, setting: Collection[Hashable], used: Collection[Hashable]) -> None:
    """Warn if a column is set, while another that holds much the same fact is used as it stands.

    That is so of an age and an age group, of a year and a date, or of sex as a word and as an indicator.
    """
    facts = {name: _fact(fitted[name]) for name in used if name in fitted.columns}
    for name in setting:
        if name in facts and (
            twins := [other for other in facts if other not in setting and _alike(facts[name], facts[other])]
        ):
            warn(
                f"at= sets {name!r}, but {listed(twins)}, which goes with it in the fitted data and is used too, "
                "stays as observed. That can describe people who cannot exist. Set both, or split the average with "
                "by=.",
                PredictionWarning,
            )


def _fact(values: pd.Series) -> tuple[Array, bool]:
    """A column as numbers, and whether they are just codes of a few categories."""
    labels = Labels.of(values)
    if len(labels.levels) <= _MOST_CATEGORIES:
        return labels.codes, True
    try:
        return (numbers(values) if values.dtype.kind in "iuf" else dates(values).year), False
    except ValueError:
        return labels.codes, True


def _alike(first: tuple[Array, bool], second: tuple[Array, bool]) -> bool:
    """Whether one column explains most of the other. Halving a normal variable explains 64% of it."""
    (a, a_coded), (b, b_coded) = sorted((first, second), key=lambda fact: fact[1])
    if len(a) < 30 or np.ptp(a) == 0 or np.ptp(b) == 0:
        return False
    if a_coded:
        pairs = len(pd.unique(a * (b.max() + 2) + b))
        return pairs == max(len(pd.unique(a)), len(pd.unique(b))) < len(a) / 3
    explained = pd.Series(a).groupby(b).transform("mean").to_numpy() if b_coded else b
    return bool(np.ptp(explained) > 0 and np.corrcoef(a, explained)[0, 1] ** 2 > _TWIN_SHARE)
