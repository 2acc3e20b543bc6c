"""The option ``at``: values that are given to everyone."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed, warn
from .._types import Array
from ..columns._frame import no_column
from ..columns._numbers import numbers
from ..population._people import People


def scenarios(at: Any) -> tuple[list[Mapping[str, Any]], dict[Hashable, pd.Index]]:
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


def refuse_unused(setting: Mapping[str, Any], fitted: pd.DataFrame, used: Collection[Hashable]) -> None:
    for name in setting:
        if name not in used and name not in fitted.columns:
            raise no_column(name, fitted, "at=")
        if name not in used:
            raise ValueError(
                f"at= sets {name!r}, which neither the model nor the life table uses. Set one of "
                f"{listed(sorted(map(str, used)))}."
            )


def check_table_follows(
    setting: Mapping[str, Any], fitted: pd.DataFrame, people: People, ages: list[Hashable], dates: list[Hashable] | None
) -> None:
    """Object if the model's age or year is set, while the life table reads its own from the columns given."""
    if not setting.keys() & ages and (twin := _tracking(fitted, setting, people.age)):
        raise ValueError(
            f"at= sets {twin!r}, which is the patients' age, but the life table takes its age from {listed(ages)}. "
            f"Set that too, or fit with age={twin!r}."
        )
    if dates is not None and not setting.keys() & dates and (twin := _tracking(fitted, setting, people.year)):
        warn(
            f"at= sets {twin!r} in the model, but the life table keeps each patient's own year. To move it too, also "
            f"set {listed(dates)}."
        )


def _tracking(frame: pd.DataFrame, names: Iterable[str], values: Array) -> str | None:
    """One of these columns that is, in any unit and however rounded, the same quantity as ``values``."""
    for name in names:
        if name in frame.columns and frame[name].dtype.kind in "iuf":
            with np.errstate(invalid="ignore", divide="ignore"):
                if abs(np.corrcoef(numbers(frame[name]), values)[0, 1]) > 0.95:
                    return name
    return None
