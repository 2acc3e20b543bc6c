"""The meta-estimator that every strategy extends."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin, clone

from ..cohort._estimator import SurvivalEstimator, answering_through, curve_request, fitted_rows
from ..columns._frame import as_frame
from ..core._intervals import normal_quantile
from ..core._measures import kind_of
from ..core._query import Detail, Evaluator, Query
from ..core._significance import with_wald_tests
from ..core._types import Array
from ..population._table import RateTable, mortality_of
from ..reporting._comparison import plot_intervals
from ..reporting._curves import plot_curves
from ..reporting._display import Displayed, facts_of
from ._refit import Refit, estimate_and_se, final_step, label_columns, own_table, report
from ._target import Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Makes a table from a target, its label columns, and the wrapped estimator's extra columns.
Tabulator = Callable[[Target, pd.DataFrame, Mapping[str, Array]], pd.DataFrame]

_OWN_COLUMNS = ("estimate", "se", "lower", "upper", "z", "p_value", "ratio", "ratio_lower", "ratio_upper")


@dataclass(repr=False, eq=False)
class Uncertainty(MetaEstimatorMixin, Displayed):
    """Wrap an estimator, keep its estimates, and replace their standard errors and intervals.

    A strategy is a subclass that defines `quantify`. The work is done when results are asked for, so one ``fit``
    serves any times and measures; ask for all that you need in one call.

    This library's estimators are evaluated again from their checked arrays. Anything else that has ``fit`` and a
    ``summary`` with a column ``estimate``, or a Pipeline that ends in such a step, is cloned and fitted anew.

    Parameters
    ----------
    estimator : estimator
    n_jobs : int, optional
        The number of joblib workers. The default is that of ``joblib.parallel_config``, or else a thread for
        each core. Results do not depend on it.
    progress : bool
        Whether a long run shows a progress bar.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy of ``estimator``.
    """

    estimator: Any
    _: KW_ONLY
    n_jobs: int | None = None
    progress: bool = True

    def quantify(self, target: Target) -> Mapping[str, Array]:
        """The columns that this strategy gives to the target's rows.

        ``se`` is required. Without ``lower`` and ``upper`` they are ``target.interval(se)``. Any others are added
        to the results.
        """
        raise NotImplementedError(f"{type(self).__name__} is no strategy yet: define quantify(self, target).")

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        """Check the strategy's own options. ``rows`` are the positions of the patients in the frame, if not all."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the wrapped estimator."""
        self._forget()
        if not (hasattr(self.estimator, "fit") and hasattr(self.estimator, "get_params")) or isinstance(
            self.estimator, type
        ):
            raise ValueError(
                f"The first argument must be an estimator, such as PoharPerme(...), not {self.estimator!r}."
            )
        frame, estimator = as_frame(X), clone(self.estimator)
        self.estimator_ = estimator
        estimator.fit(frame) if y is None else estimator.fit(frame, y)
        self._table, rows = own_table(estimator)[0], None
        if _is_native(estimator):
            self._data, (self._n_patients, rows, _) = None, fitted_rows(estimator)
        else:
            self._data, self._n_patients = (frame.copy(), copy.deepcopy(y)), len(frame)
        self._prepare(frame, rows)
        self._fitted = True
        return self

    def _redrawable_table(self) -> RateTable:
        if self._table is None:
            raise ValueError(
                f"{type(self).__name__} varies the estimator's rate table, and none of its parameters is a RateTable."
            )
        mortality_of(self._table).distribution()
        return self._table

    def summary(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The wrapped estimator's ``summary``, with this strategy's ``se``, ``lower`` and ``upper``.

        ``se_conventional`` is added, and ``relative_precision`` = 100 × (se² / se_conventional² − 1).
        """
        return self._report("summary", self._results, arguments, options)

    def contrast(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The wrapped estimator's ``contrast``, with the columns of `summary`."""
        return self._report("contrast", self._results, arguments, options)

    def coefficients(self, **options: Any) -> pd.DataFrame:
        """A wrapped model's ``coefficients``, with the columns of `summary`."""
        table = self._report("coefficients", self._results, (), options)
        if self._data is None:
            return table
        ratios = report(self.estimator_, "coefficients", (), {}).get("ratio", pd.Series([np.nan])).notna().to_numpy()
        return with_wald_tests(table.set_index(label_columns(table)), ratios)

    def predict(self, X: Any, *arguments: Any, **options: Any) -> Any:
        """The wrapped estimator's predictions. For their intervals, give ``data=`` and ``by=`` to `summary`."""
        self._check_fitted()
        estimator = self.estimator_
        while hasattr(estimator, "steps"):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        return estimator.predict(X, *arguments, **options)

    def plot(self, times: Any = None, *arguments: Any, **options: Any) -> "Axes":
        """The wrapped estimator's ``plot``, with this strategy's bands."""
        self._check_fitted()
        if self._data is None:
            return self._view(self._results).plot(times, *arguments, **options)
        ax, bands, final = options.pop("ax", None), options.pop("bands", True), final_step(self.estimator_)
        if special := [name for name in ("over", "kind", "at_risk") if name in options]:
            raise ValueError(
                f"A refitted estimator is drawn from its summary(), so {special[0]}= is not available. Wrap the last "
                "step alone."
            )
        if isinstance(final, SurvivalEstimator):
            measure = arguments[0] if arguments else options.pop("measure", None)
            times, measure = curve_request(final, times, measure, options.get("given"))
            arguments = (measure,)
        elif times is not None and np.ndim(times) == 0:
            times = np.linspace(0, times, 41)
        table = self.summary(*([] if times is None else [times]), *arguments, **options)
        groups = [name for name in label_columns(table) if name not in ("measure", "time")]
        return plot_curves(table if "measure" in table else table.assign(measure="estimate"), groups, ax, bands=bands)

    def plot_intervals(
        self,
        *arguments: Any,
        others: "Mapping[str, Uncertainty] | list[Uncertainty] | None" = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Draw the conventional intervals beside this strategy's, and beside those of other fitted strategies.

        ``others`` is a list, or a dictionary whose keys are the labels. The other arguments are those of `summary`.
        """
        self._check_fitted()
        named = others.items() if isinstance(others, Mapping) else [(other._name(), other) for other in others or []]
        tables = [("Conventional", self._report("summary", _conventional, arguments, options))]
        tables += [(name, strategy.summary(*arguments, **options)) for name, strategy in [(self._name(), self), *named]]
        return plot_intervals(tables, label_columns(tables[0][1]), ax)

    def _name(self) -> str:
        return type(self).__name__

    def _results(self, target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
        columns = dict(self.quantify(target))
        se = np.asarray(columns.pop("se"), float)
        lower, upper = (columns.pop("lower"), columns.pop("upper")) if "lower" in columns else target.interval(se)
        with np.errstate(divide="ignore", invalid="ignore"):
            precision = np.where(target.se > 0, 100 * ((se / target.se) ** 2 - 1), np.nan)
        spread = {
            name: np.where(np.isnan(target.estimate), np.nan, values)
            for name, values in {"se": se, "lower": lower, "upper": upper}.items()
        }
        return labels.assign(
            estimate=target.estimate,
            **spread,
            se_conventional=target.se,
            relative_precision=precision,
            **columns,
            **extras,
        )

    def _report(self, method: str, tabulate: Tabulator, arguments: tuple, options: dict[str, Any]) -> pd.DataFrame:
        self._check_fitted()
        if self._data is None:
            if not hasattr(self.estimator_, method):
                raise ValueError(
                    f"{type(self.estimator_).__name__} has no {method}(), so there is nothing to put intervals on."
                )
            return getattr(self._view(tabulate), method)(*arguments, **options)
        options = dict(options)
        level, ci = options.pop("level", 0.95), options.pop("ci", None)
        table = report(self.estimator_, method, arguments, options)
        labels = table[label_columns(table)]
        kinds = (
            [options.get("kind", "difference")] * len(table)
            if method == "contrast"
            else map(kind_of, table.get("measure", [""] * len(table)))
        )
        refit = Refit(self.estimator, *self._data, (method, arguments, options), table)
        estimate, se = estimate_and_se(table)
        target = self._target(estimate, se, level, ci, np.array(list(kinds), object), refit)
        extras = {
            name: table[name].to_numpy() for name in table.columns if name not in (*labels.columns, *_OWN_COLUMNS)
        }
        return tabulate(target, labels, extras)

    def _view(self, tabulate: Tabulator) -> Any:
        """The fitted estimator, with every table and band that it makes passing through ``tabulate``."""
        return answering_through(self.estimator_, partial(self._answer, tabulate))

    def _answer(self, tabulate: Tabulator, query: Query, level: float, ci: str | None) -> pd.DataFrame:
        answer = query.evaluate(None, None, Detail.FULL)
        target = self._target(answer.value.ravel(), answer.se.ravel(), level, ci, query.kinds, query.evaluate)
        return tabulate(target, query.frame({}), {name: values.ravel() for name, values in answer.extras.items()})

    def _target(
        self, estimate: Array, se: Array, level: float, ci: str | None, kinds: Array, evaluator: Evaluator
    ) -> Target:
        normal_quantile(level)
        target = Target(
            estimate, se, self._n_patients, self._table, level, ci, kinds, evaluator, self.n_jobs, self.progress
        )
        target.interval(se)  # A wrong ci= is refused now, not after the resampling.
        return target

    def _facts(self) -> Mapping[str, object]:
        own = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in ("estimator", "progress") and value is not None
        }
        inner = facts_of(self.estimator_)
        return {
            "estimator": type(self.estimator_).__name__,
            **inner,
            **own,
            "results": "call summary(), contrast() or plot()",
        }


def _is_native(estimator: Any) -> bool:
    """Whether the fast path is this estimator's own: not so for a subclass that changes how it fits or reports."""
    methods = (getattr(type(estimator), name, None) for name in ("fit", "summary", "contrast"))
    library = __package__.partition(".")[0] + "."
    return isinstance(estimator, SurvivalEstimator) and all(
        getattr(method, "__module__", "").startswith(library) for method in methods
    )


def _conventional(target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
    lower, upper = target.interval(target.se)
    return labels.assign(estimate=target.estimate, se=target.se, lower=lower, upper=upper)
