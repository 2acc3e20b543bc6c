"""Whether a column is numbers or categories, and in what order its categories come.

Numbers are the numeric and boolean types, and objects that are all numbers, decimals included. Dates and durations
are neither. All else is categories. They keep an order that someone chose (a pandas Categorical, a Polars Enum, an
ordered Arrow dictionary, ``C(x, levels=)``) and are otherwise sorted. Those that do not occur are no levels.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..core._checks import as_list, listed, refuse_rows
from ..core._warnings import CodingWarning, warn
from ._labels import Labels, find_levels

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_TIME_OBJECTS = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "time", "period"}


def from_other_library(table: Any) -> Any:
    """A Polars or Arrow table in pandas. Categories whose order is only that of the rows are sorted."""
    try:
        frame = table.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which is optional.
        frame = pd.DataFrame({name: table[name].to_numpy() for name in table.columns})
    if not isinstance(frame, pd.DataFrame):
        return frame
    schema = getattr(table, "schema", None)
    for name, kind in schema.items() if isinstance(schema, Mapping) else ():
        if type(kind).__name__ == "Enum":  # Not every version of Polars passes its order on.
            frame[name] = pd.Categorical(frame[name], kind.categories.to_list(), ordered=True)
    origin = getattr(schema, "pandas_metadata", None) or {"columns": []}
    chosen = {entry["name"] for entry in origin["columns"] if entry["pandas_type"] == "categorical"}
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered and name not in chosen:
            frame.isetitem(position, frame.iloc[:, position].cat.reorder_categories(dtype.categories.sort_values()))
    return frame


def plain(values: pd.Series) -> pd.Series:
    """A column in which numbers have a numeric type, and an Arrow dictionary is a Categorical."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        if pa.types.is_dictionary(dtype.pyarrow_dtype):
            own = from_other_library(pa.table({"values": pa.array(values)}))["values"]
            return own.set_axis(values.index).rename(values.name)
        if pa.types.is_decimal(dtype.pyarrow_dtype):
            return plain(values.astype(object))
    elif (held := _objects_held(values)) in _NUMBER_OBJECTS:
        gaps = values.isna()
        if held == "boolean":
            return values if gaps.any() else values.astype(bool)
        number = values.mask(gaps, np.nan).astype(float)
        if held in ("integer", "decimal") and (number == number.round()).all():
            # Beyond 2**53, floats would merge identifiers.
            return values.astype(np.int64) if number.abs().max() < 2.0**63 else values
        return number
    return values


def _objects_held(values: pd.Series) -> str | None:
    """What a column of Python objects holds. One that starts with text needs no further look."""
    if not pd.api.types.is_object_dtype(values.dtype):
        return None
    return "text" if len(values) and isinstance(values.iloc[0], str) else pd.api.types.infer_dtype(values)


def kind_of(values: pd.Series) -> Literal["numbers", "times", "categories"]:
    """What a ``plain`` column holds."""
    held = _objects_held(values)
    if values.dtype.kind in "biuf" or held in _NUMBER_OBJECTS:
        return "numbers"
    return "times" if values.dtype.kind in "Mm" or held in _TIME_OBJECTS else "categories"


def widened(values: pd.Series) -> pd.Series:
    """Small numeric types as 64-bit ones, so that arithmetic neither overflows nor loses digits."""
    dtype = values.dtype
    if dtype.kind in "iuf" and dtype not in (np.int64, np.float64):
        return values.astype(np.int64 if dtype.kind != "f" and not values.hasnans else np.float64)
    if dtype.kind == "b" and not isinstance(dtype, np.dtype) and not values.hasnans:
        return values.astype(bool)
    return values


@dataclass(frozen=True)
class Contrast:
    """A coding of categories as a formula asks for it, such as ``contr.sum`` or ``Treatment('II')``."""

    name: str
    args: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, *args: Any, **options: Any) -> "Contrast":
        return Contrast(self.name, args, options)

    @property
    def has_reference(self) -> bool:
        return self.name in ("treatment", "SAS")

    def reference(self, levels: list[Any]) -> int | None:
        """The position of the level that the others are compared with, or None if it is not there."""
        if set(self.options) - {"base", "reference"}:
            raise ValueError("Write the reference level as in C(x, Treatment('level')).")
        if not (asked := [*self.args, *self.options.values()]):
            return len(levels) - 1 if self.name == "SAS" else 0
        position = int(find_levels("", asked[:1], levels)[0])
        return None if position < 0 else position


def in_order(values: pd.Series, labels: Labels, levels: Any = None) -> Labels:
    """The labels that occur, in the order of ``levels`` if there is one."""
    if levels is not None:
        asked = list(dict.fromkeys(as_list(levels)))
        codes = labels.spread(find_levels(values.name, list(labels.levels), asked), -1)
        stray = (codes < 0) & (labels.codes >= 0)
        refuse_rows(stray, values, "has a level that is not in levels=", f"Add it to {listed(asked)}.")
        labels = Labels(codes, pd.Index(asked, dtype=object, tupleize_cols=False))
    return labels.occurring()


def categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    """``C()`` outside a model: the same labels, with the reference level first."""
    if levels is None and not (isinstance(contrasts, Contrast) and contrasts.has_reference):
        return values
    values = pd.Series(values)
    labels = in_order(values, Labels.of(values), levels)
    order = list(labels.levels)
    result = pd.Series(pd.Categorical.from_codes(labels.codes, order), index=values.index, name=values.name)
    if not (isinstance(contrasts, Contrast) and contrasts.has_reference and order):
        return result
    if (first := contrasts.reference(order)) is None:
        warn(
            f"The reference level that is asked for is not among {listed(order)}, so the first of those stands in "
            "for it. Check its spelling.",
            CodingWarning,
        )
        return result
    return result.cat.reorder_categories([order.pop(first), *order])
