"""The slow path, for a Pipeline or a foreign estimator: clone it, and fit it to each resample."""

from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone

from ..cohort._estimator import SurvivalEstimator, Tabulate, answering_through
from ..core._checks import first_line, listed
from ..core._measures import kind_of
from ..core._query import Detail, Estimates
from ..core._types import PACKAGE, Array
from ..core._warnings import warn
from ..population._mortality import Mortality
from ..population._table import RateTable, mortality_of, table_of
from ._parallel import FailureWarning


def final_step(estimator: BaseEstimator) -> BaseEstimator:
    return final_step(estimator[-1]) if hasattr(estimator, "steps") else estimator


def as_final_step_sees(fitted: BaseEstimator, X: object) -> object:
    """Some people after all but the last step of a Pipeline."""
    while hasattr(fitted, "steps"):
        X = fitted[:-1].transform(X) if len(fitted) > 1 else X
        fitted = fitted[-1]
    return X


def is_native(estimator: object) -> bool:
    """Whether the fast path is this estimator's own: not so for a subclass that changes how it fits or reports."""
    methods = (getattr(type(estimator), name, None) for name in ("fit", "summary", "contrast", "quantile"))
    return isinstance(estimator, SurvivalEstimator) and all(
        method is None or getattr(method, "__module__", "").startswith(f"{PACKAGE}.") for method in methods
    )


def fit_to(estimator: BaseEstimator, X: pd.DataFrame, y: object, metadata: Mapping[str, Any]) -> BaseEstimator:
    """Fit an estimator whose ``fit`` may take no ``y``, and may return nothing."""
    estimator.fit(X, **metadata) if y is None else estimator.fit(X, y, **metadata)
    return estimator


def own_table(estimator: BaseEstimator) -> tuple[RateTable | None, list[str]]:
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


@dataclass(frozen=True)
class Call:
    """A call of ``summary``, ``contrast``, ``quantile``, ``coefficients`` or ``plot``."""

    method: str
    arguments: tuple
    options: Mapping[str, Any]

    @property
    def comparison(self) -> str | None:
        return self.options.get("kind", "difference" if self.method == "contrast" else None)

    def without(self, *names: str) -> "Call":
        options = {name: value for name, value in self.options.items() if name not in names}
        return Call(self.method, self.arguments, options)

    def on(self, fitted: BaseEstimator, tabulate: Tabulate | None = None) -> Any:
        """Make the call of an estimator, or of a Pipeline's last step. A native one answers through ``tabulate``."""
        final = final_step(fitted)
        options = dict(self.options)
        if not hasattr(final, self.method):
            raise ValueError(f"{type(final).__name__} has no {self.method}(), so there is nothing to put intervals on.")
        if options.get("data") is not None:
            options["data"] = as_final_step_sees(fitted, options["data"])
        if tabulate is not None and is_native(final):
            final = answering_through(final, tabulate)
        return getattr(final, self.method)(*self.arguments, **options)

    def table(self, fitted: BaseEstimator, tabulate: Tabulate | None = None) -> pd.DataFrame:
        """The result of `on`, with its labels as columns."""
        table = self.on(fitted, tabulate)
        if not isinstance(table, pd.DataFrame) or "estimate" not in table.columns:
            name = type(final_step(fitted)).__name__
            raise ValueError(f"{name}.{self.method}() must return a DataFrame with a column 'estimate'.")
        return table.reset_index() if any(table.index.names) else table.reset_index(drop=True)

    def kinds(self, table: pd.DataFrame) -> Array:
        """The kind of each row's estimate, as far as a table shows it."""
        if common := self.comparison or ("duration" if self.method == "quantile" else None):
            return np.full(len(table), common, object)
        return np.array([kind_of(measure) for measure in table.get("measure", [""] * len(table))], object)


def label_columns(table: pd.DataFrame) -> list[Hashable]:
    """The columns that say what each row estimates: those before ``estimate``."""
    return list(table.columns[: table.columns.get_loc("estimate")])


def estimate_and_se(table: pd.DataFrame) -> Array:
    return table.reindex(columns=["estimate", "se"]).to_numpy(float).T


def _told_apart(clusters: pd.Series, copy: Array) -> pd.Series:
    """Labels under which each further copy of a cluster is a cluster of its own."""
    if clusters.dtype.kind in "iuf":
        codes, known = pd.factorize(clusters)
        wide = clusters.astype(float if clusters.dtype.kind == "f" or clusters.hasnans else np.int64)
        return wide.mask((copy > 0) & (codes >= 0), int(known.max()) + 1 + codes + len(known) * copy)
    text = clusters.astype(str)
    return text.mask(copy > 0, text + " copy " + copy.astype(str)).mask(clusters.isna())


@dataclass(frozen=True)
class Recipe:
    """What a fit was made from."""

    estimator: BaseEstimator
    X: pd.DataFrame
    y: Any
    #: The further arguments of ``fit``. Those with a value for each row are resampled with the rows.
    metadata: Mapping[str, Any]
    #: scikit-learn's configuration.
    config: Mapping[str, object]
    #: The column of X that holds the estimator's clusters.
    cluster: Hashable | None

    def fit(self, counts: Array | None, rates: Array | None) -> BaseEstimator:
        estimator = clone(self.estimator)
        X = self.X
        y = self.y
        metadata = self.metadata
        if rates is not None:
            own, names = own_table(estimator)
            assert own is not None
            estimator.set_params(**dict.fromkeys(names, table_of(Mortality(mortality_of(own).axes, rates))))
        if counts is not None:
            rows = np.repeat(np.arange(len(X)), counts.astype(int))
            X = X.iloc[rows].reset_index(drop=True)
            if self.cluster is not None:
                X[self.cluster] = _told_apart(X[self.cluster], np.arange(len(rows)) - np.searchsorted(rows, rows))
            y = None if y is None else rows_of(y, rows)
            metadata = metadata_of_rows(metadata, rows, len(self.X))
        return fit_to(estimator, X, y, metadata)


def rows_of(values: Any, rows: Array) -> Any:
    return values.iloc[rows].reset_index(drop=True) if hasattr(values, "iloc") else np.asarray(values)[rows]


def metadata_of_rows(metadata: Mapping[str, Any], rows: Array, n_rows: int) -> dict[str, Any]:
    """As in scikit-learn, an argument as long as the data has a value for each row."""

    def by_row(value: Any) -> bool:
        return (
            getattr(value, "ndim", 1) > 0
            and isinstance(value, Sized)
            and not isinstance(value, str | Mapping)
            and len(value) == n_rows
        )

    return {name: rows_of(value, rows) if by_row(value) else value for name, value in metadata.items()}


@dataclass(frozen=True)
class Refit:
    """The ``Evaluator`` of an estimator that offers only ``fit`` and a table of results."""

    recipe: Recipe
    call: Call
    #: The original table, with whose rows those of each refit are aligned.
    table: pd.DataFrame

    def __call__(self, counts: Array | None, rates: Array | None, detail: Detail) -> Estimates:
        try:
            with config_context(**self.recipe.config):
                fitted = self.recipe.fit(counts, rates)
                table = self.call.table(fitted) if getattr(final_step(fitted), "converged_", True) else None
        except (ValueError, ArithmeticError, RuntimeError, LookupError) as error:
            warn(f"The first refit that failed raised {type(error).__name__}: {first_line(error)}", FailureWarning)
            table = None
        # When a group is lost from a contrast or the coefficients, the others may be set against a new first one.
        relative = self.call.comparison or self.call.method == "coefficients"
        if table is None or (relative and len(table) != len(self.table)):
            return Estimates(*np.full((2, len(self.table)), np.nan))
        labels = label_columns(self.table)
        if labels and not table[labels].equals(self.table[labels]):
            table = self.table[labels].merge(table.drop_duplicates(labels), how="left", on=labels)
        return Estimates(*estimate_and_se(table.reindex(range(len(self.table)))))

    def reached(self) -> Array:
        own = own_table(self.recipe.estimator)[0]
        assert own is not None
        return np.ones(mortality_of(own).rates.size, bool)
