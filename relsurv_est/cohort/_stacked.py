"""Several completed data sets in one frame, as other software for multiple imputation writes them."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns._frame import column
from ..columns._labels import members
from ..columns._numbers import numbers
from ..core._types import Array

#: The column that numbers the data sets, and the one that identifies the patient: in R's mice, in Stata's mi and ice
#: (also as R renames them), in SAS and in SPSS. The original data are number 0.
_NUMBERS: dict[Hashable, Hashable | None] = {
    ".imp": ".id",
    "_mi_m": "_mi_id",
    "X_mi_m": "X_mi_id",
    "_mj": "_mi",
    "_Imputation_": None,
    "Imputation_": None,
}
#: What users rename that column to. Such a name may mean something else, so the rows must bear it out.
_RENAMED = re.compile(r"imp(utation)?_?(id|no|nr|num|number)?", re.IGNORECASE)


def stacking_column(frame: pd.DataFrame) -> Hashable | None:
    """The column that numbers the data sets, if the frame holds more than one."""
    for name in frame.columns:
        if name in _NUMBERS and column(frame, name, "the imputation").nunique() > 1:
            return name
        if _RENAMED.fullmatch(str(name).strip("._")) and _numbers_copies(frame, name):
            return name
    return None


def _numbers_copies(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether the rows numbered 1 and those numbered 2 hold the same values in most of the columns."""
    number = column(frame, name, "the imputation")
    first, second = (frame[number.isin([k]).to_numpy()] for k in (1, 2))
    if len(first) != len(second) or len(first) < 2:
        return False
    pairs = zip(first.items(), second.items(), strict=True)
    same = [Counter(one.astype(str)) == Counter(other.astype(str)) for (_, one), (_, other) in pairs]
    return 2 * sum(same) > len(same)


class Completed(NamedTuple):
    frame: pd.DataFrame
    #: The positions of its rows in the stack.
    rows: Array


def unstacked(frame: pd.DataFrame) -> list[Completed]:
    """The completed data sets that are stacked in a frame. There are none in an ordinary frame."""
    if (name := stacking_column(frame)) is None:
        return []
    each = _stacked_rows(frame, name)
    return [Completed(frame.iloc[rows].assign(**{str(name): k}), rows) for k, rows in enumerate(each, 1)]


def _stacked_rows(frame: pd.DataFrame, name: Hashable) -> list[Array]:
    """The positions of the rows of each completed data set, in the order of the patients' identifiers.

    Stata's style mlong repeats only the incomplete rows, so the others come from the original data.
    """
    values = numbers(column(frame, name, "the imputation"))
    if np.isnan(values).any():
        raise ValueError(f"{name!r} numbers the imputations, and is missing in some rows. Remove those rows.")
    labels, codes = np.unique(values, return_inverse=True)
    sets = dict(zip(labels.tolist(), members(codes, len(labels)), strict=True))
    original = sets.pop(0.0, np.empty(0, int))
    if (identifier := _NUMBERS.get(name)) not in frame.columns:
        if len(original) > min(map(len, sets.values())):
            raise ValueError(
                f"The imputations in {name!r} have fewer rows than the original data, and no column says whose they "
                "are. Export whole data sets: in Stata, after mi convert flong."
            )
        return list(sets.values())
    patient = pd.factorize(column(frame, identifier, "the patient"), sort=True)[0]
    imputed = np.concatenate(list(sets.values()))
    others = original[~np.isin(patient[original], patient[imputed])]
    # One who has a gap that the imputations have filled is absent from them for another reason, such as a filter.
    filled = frame.iloc[imputed].notna().all().to_numpy()
    complete = others[frame.iloc[others, filled].notna().all(axis=1).to_numpy()]
    whole = [np.append(rows, complete) for rows in sets.values()]
    return [rows[np.argsort(patient[rows], kind="stable")] for rows in whole]
