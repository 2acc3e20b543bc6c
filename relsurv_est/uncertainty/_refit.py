"""The slow path, for a Pipeline or a foreign estimator: clone it, and fit it to each resample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from ..core._checks import listed
from ..core._query import Detail, Estimates
from ..core._types import Array
from ..population._mortality import Mortality
from ..population._table import RateTable, mortality_of, table_of


def final_step(estimator: Any) -> Any:
    return final_step(estimator[-1]) if hasattr(estimator, "steps") else estimator


def own_table(estimator: Any) -> tuple[RateTable | None, list[str]]:
    """An estimator's rate table, and every parameter that holds it. A reference table is not its own."""
    tables = {
        name: value
        for name, value in estimator.get_params(deep=True).items()
        if isinstance(value, RateTable) and not name.endswith("reference_table")
    }
    # Pickling and cloning keep two references to one table as one object.
    if len({id(table) for table in tables.values()}) > 1:
        raise ValueError(f"The estimator has several rate tables ({listed(tables)}). Give every step the same one.")
    return next(iter(tables.values()), None), list(tables)


def report(fitted: Any, method: str, arguments: tuple, options: Mapping[str, Any]) -> pd.DataFrame:
    """Call ``summary``, ``contrast`` or ``coefficients`` of an estimator, or of a Pipeline's last step."""
    while hasattr(fitted, "steps"):
        if options.get("data") is not None and len(fitted) > 1:
            options = {**options, "data": fitted[:-1].transform(options["data"])}
        fitted = fitted[-1]
    if not hasattr(fitted, method):
        raise ValueError(f"{type(fitted).__name__} has no {method}(), so there is nothing to put intervals on.")
    table = getattr(fitted, method)(*arguments, **options)
    if not isinstance(table, pd.DataFrame) or "estimate" not in table.columns:
        raise ValueError(f"{type(fitted).__name__}.{method}() must return a DataFrame with a column 'estimate'.")
    return table.reset_index() if any(table.index.names) else table.reset_index(drop=True)


def label_columns(table: pd.DataFrame) -> list[Any]:
    """The columns that say what each row estimates: those before ``estimate``."""
    return list(table.columns[: table.columns.get_loc("estimate")])


def estimate_and_se(table: pd.DataFrame) -> Array:
    return table.reindex(columns=["estimate", "se"]).to_numpy(float).T


@dataclass(frozen=True)
class Refit:
    """The ``Evaluator`` of an estimator that offers only ``fit`` and a table of results."""

    estimator: Any
    X: pd.DataFrame
    y: Any
    call: tuple[str, tuple, Mapping[str, Any]]
    #: The original table, with whose rows those of each refit are aligned.
    table: pd.DataFrame

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        estimator, X, y = clone(self.estimator), self.X, self.y
        if rates is not None:
            own, names = own_table(estimator)
            assert own is not None
            estimator.set_params(**dict.fromkeys(names, table_of(Mortality(mortality_of(own).axes, rates))))
        if counts is not None:
            rows = np.repeat(np.arange(len(X)), counts.astype(int))
            X = X.iloc[rows].reset_index(drop=True)
            if y is not None:
                y = y.iloc[rows].reset_index(drop=True) if hasattr(y, "iloc") else np.asarray(y)[rows]
        try:
            estimator.fit(X) if y is None else estimator.fit(X, y)
            table = report(estimator, *self.call) if getattr(final_step(estimator), "converged_", True) else None
        except (ValueError, ArithmeticError, RuntimeError, LookupError):
            table = None
        # When a group is lost from a contrast or the coefficients, the others may be set against a new first one.
        if table is None or (self.call[0] != "summary" and len(table) != len(self.table)):
            return Estimates(*np.full((2, len(self.table)), np.nan))
        labels = label_columns(self.table)
        if labels and not table[labels].equals(self.table[labels]):
            table = self.table[labels].merge(table.drop_duplicates(labels), how="left", on=labels)
        return Estimates(*estimate_and_se(table.reindex(range(len(self.table)))))

    def reached(self) -> Array:
        own = own_table(self.estimator)[0]
        assert own is not None
        return np.ones(mortality_of(own).rates.size, bool)
