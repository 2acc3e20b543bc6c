"""The last columns of a summary, which say what each row means and whether to trust it."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core._flags import REASONS, reasons_in


def own_column(table: pd.DataFrame, name: str) -> pd.Series | None:
    """Our column of this name. It comes after ``estimate``, and ends in "_" if a group has the name."""
    later = table.columns[table.columns.get_loc("estimate") :]
    return next((table[own] for own in (f"{name}_", name) if own in later), None)


def _are_flags(values: pd.Series) -> bool:
    """A strategy of the user's may add reasons, so one empty flag or one of ours is enough."""
    distinct = values.dropna().unique()
    texts = [value for value in distinct if isinstance(value, str)]
    ours = any(not text or reasons_in(text)[0] in REASONS for text in texts)
    return len(texts) == len(distinct) and (ours or not texts)


class Notes:
    """A column of the user's own that merely has one of our names is left alone, as a label.

    What a frame has no column for is taken from its ``attrs``.
    """

    def __init__(self, source: pd.DataFrame, about: Mapping[Hashable, Any]) -> None:
        self._source = source
        #: The names of the columns that were read.
        self.columns: list[str] = []
        given = self._read("given", about.get("given", 0.0), 0.0, pd.api.types.is_numeric_dtype)
        total = self._read("total", "total" in about, False, lambda own: own.dropna().map(str).eq("True").all())
        comparison = self._read(
            "comparison", about.get("contrast", ""), "", lambda own: own.dropna().isin(["difference", "ratio"]).all()
        )
        self.rows = pd.DataFrame(
            {
                "given": given.astype(float),
                "total": total.astype(bool),
                "comparison": comparison,
                "versus": self._read("versus", "", "", lambda own: bool((comparison != "").any())),
                "flag": self._read("flag", "", "", _are_flags),
            },
            index=source.index,
        )

    def _read(self, name: str, if_absent: Any, if_missing: Any, is_ours: Callable[[pd.Series], Any]) -> pd.Series:
        values = own_column(self._source, name)
        if values is None or not is_ours(values):
            return pd.Series(if_absent, self._source.index, object)
        self.columns.append(str(values.name))
        return pd.Series(np.where(values.isna(), if_missing, values.to_numpy(object)), self._source.index, object)
