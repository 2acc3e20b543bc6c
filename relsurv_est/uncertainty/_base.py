"""The meta-estimator that every strategy extends."""

import copy
import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..cohort._estimator import fitted_rows
from ..columns._frame import as_frame
from ..core._flags import merged_flags
from ..core._intervals import normal_quantile
from ..core._query import Detail, Estimates, Query, free_name
from ..core._significance import with_wald_tests
from ..core._types import Array, Frame, Outcomes, Times
from ..core._warnings import held_warnings
from ..imputation._analysis import layers
from ..population._table import RateTable, mortality_of
from ..reporting._comparison import plot_intervals
from ..reporting._display import Displayed, facts_of
from ._curves import plot_from_tables
from ._memory import Asked, Memory
from ._parallel import Workers
from ._refit import (
    Call,
    Recipe,
    Refit,
    as_final_step_sees,
    estimate_and_se,
    final_step,
    fit_to,
    is_native,
    label_columns,
    own_table,
)
from ._seeds import entropy_of
from ._target import Origin, Target, origin_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Makes a table from a target, its label columns, and the wrapped estimator's extra columns.
Tabulator = Callable[[Target, pd.DataFrame, Mapping[str, Array]], pd.DataFrame]

#: The columns that a strategy makes anew.
OWN_COLUMNS = (
    *("estimate", "se", "lower", "upper", "se_conventional", "relative_precision"),
    *("z", "p_value", "ratio", "ratio_lower", "ratio_upper"),
)
#: The options that choose a query's rows or change how they are shown, but change no row's value.
_PRESENTATION = ("times", "probabilities", "measure", "kind", "level", "ci", "ax", "bands", "at_risk")


@dataclass(repr=False, eq=False)
class Uncertainty(MetaEstimatorMixin, Displayed):
    """Wrap an estimator, keep its estimates, and replace their standard errors and intervals.

    A strategy is a subclass that defines `quantify`. The work is done when results are asked for, so one ``fit``
    serves any times and measures. The latest results are kept, so that asking for them again costs nothing.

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

    estimator: BaseEstimator
    _: KW_ONLY
    n_jobs: int | None = None
    progress: bool = True

    def quantify(self, target: Target) -> Mapping[str, Array]:
        """The columns that this strategy gives to the target's rows.

        ``se`` is required. Without ``lower`` and ``upper`` they are ``target.interval(se)``. Any others are added
        to the results, and a ``flag`` is merged_flags to the estimator's own.
        """
        raise NotImplementedError(f"{type(self).__name__} is no strategy yet: define quantify(self, target).")

    def _prepare(self, frame: pd.DataFrame, rows: Array | None) -> None:
        """Check the strategy's own options. ``rows`` are the positions of the patients in the frame, if not all."""

    def _in_words(self) -> str:
        """The strategy, for the note under a published table."""
        return type(self).__name__

    def _begin(self) -> None:
        """Start a fit."""
        self._forget()
        if not (hasattr(self.estimator, "fit") and hasattr(self.estimator, "get_params")) or isinstance(
            self.estimator, type
        ):
            raise ValueError(
                f"The first argument must be an estimator, such as PoharPerme(...), not {self.estimator!r}."
            )
        self._memory, self._config = Memory(), get_config()

    def get_metadata_routing(self) -> Any:
        """What the wrapped estimator requests for its ``fit`` and ``predict``, for scikit-learn's metadata routing."""
        if hasattr(self, "_metadata_request"):  # The user has made the request of the strategy itself.
            return super().get_metadata_routing()
        router = MetadataRouter(owner=type(self).__name__)
        router.add(fit=self.estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
        predicting = MethodMapping().add(caller="predict", callee="predict")
        return router.add(predict=final_step(self.estimator), method_mapping=predicting)

    def _routed(self, method: str, metadata: Mapping[str, Any]) -> Mapping[str, Any]:
        """Some arguments under the wrapped estimator's own names. Those that it has not requested pass as they are."""
        if not get_config()["enable_metadata_routing"] or hasattr(self, "_metadata_request"):
            return metadata
        routed: dict[str, Any] = {}
        for name, value in metadata.items():
            try:
                routed |= process_routing(self, method, **{name: value})[method][method]
            except (UnsetMetadataPassedError, TypeError):
                routed[name] = value
        return routed

    def fit(self, X: Frame, y: Outcomes = None, **metadata: Any) -> Self:
        """Fit the wrapped estimator, which gets any ``metadata``. That is resampled with the rows that it describes."""
        self._begin()
        frame = as_frame(X)
        template = clone(self.estimator)
        # A refit of a strategy within must differ from the first fit only by what was redrawn.
        seed = copy.deepcopy(getattr(self, "random_state", None))
        if any(isinstance(layer, Uncertainty) for layer in layers(template)):
            seed_strategies(template, np.random.default_rng(entropy_of(seed)))
        routed = self._routed("fit", metadata)
        self.estimator_ = fit_to(clone(template), frame, y, routed)
        self._table = own_table(self.estimator_)[0]
        rows = None
        self._recipe: Recipe | None = None
        if is_native(self.estimator_):
            fitted = fitted_rows(self.estimator_)
            self._n_patients, rows = fitted.size, fitted.positions
        else:
            cluster = cluster_of(self.estimator_)
            column = cluster if isinstance(cluster, Hashable) and cluster in frame.columns else None
            self._recipe = Recipe(template, frame.copy(), copy.deepcopy(y), copy.deepcopy(routed), self._config, column)
            self._n_patients = len(frame)
        self._prepare(frame, rows)
        self._fitted = True
        return self

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and forget the results that were kept. Call `fit` again afterwards."""
        self._memory = Memory()
        return super().set_params(**params)

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.progress)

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
        return self._table_for(Call("summary", arguments, options))

    def contrast(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The wrapped estimator's ``contrast``, with the columns of `summary`."""
        return self._table_for(Call("contrast", arguments, options))

    def quantile(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """The wrapped estimator's ``quantile``, with the columns of `summary`."""
        return self._table_for(Call("quantile", arguments, options))

    def coefficients(self, **options: Any) -> pd.DataFrame:
        """A wrapped model's ``coefficients``, with the columns of `summary`."""
        return self._table_for(Call("coefficients", (), options))

    def predict(self, X: Frame, *arguments: Any, **options: Any) -> Any:
        """The wrapped estimator's predictions. For their intervals, give ``data=`` and ``by=`` to `summary`."""
        self._check_fitted()
        routed = self._routed("predict", options)
        with config_context(**self._config):
            return final_step(self.estimator_).predict(as_final_step_sees(self.estimator_, X), *arguments, **routed)

    def plot(self, times: Times = None, *arguments: Any, **options: Any) -> "Axes":
        """The wrapped estimator's ``plot``, with this strategy's bands."""
        self._check_fitted()
        if self._recipe is None:
            return self._report(Call("plot", (times, *arguments), options), self._results)
        X = self._recipe.X
        with config_context(**self._config):
            return plot_from_tables(
                Call("plot", (times, *arguments), options),
                self._table_for,
                list(layers(self.estimator_))[-1],
                lambda: as_frame(as_final_step_sees(self.estimator_, X)),
            )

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
        tables = [("Conventional", self._conventional(Call("summary", arguments, options)))]
        tables += [(name, strategy.summary(*arguments, **options)) for name, strategy in [(self._name(), self), *named]]
        return plot_intervals(tables, label_columns(tables[0][1]), ax)

    def _name(self) -> str:
        return type(self).__name__

    def _table_for(self, call: Call) -> pd.DataFrame:
        return self._tabulated(call, self._results)

    def _tabulated(self, call: Call, tabulate: Tabulator) -> pd.DataFrame:
        table = self._report(call, tabulate)
        if self._recipe is None or call.method != "coefficients":
            return table
        with held_warnings():
            own = call.without("level").table(self.estimator_)
        ratios = own.get("ratio", pd.Series([np.nan])).notna().to_numpy()
        return with_wald_tests(table.drop(columns="flag", errors="ignore").set_index(label_columns(table)), ratios)

    def _conventional(self, call: Call) -> pd.DataFrame:
        return self._report(call, _own_intervals)

    def _results(self, target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
        columns = dict(self.quantify(target))
        se = np.asarray(columns.pop("se"), float)
        lower, upper = (columns.pop("lower"), columns.pop("upper")) if "lower" in columns else target.interval(se)
        lower, upper = origin_of(target).answer.widened(np.asarray(lower), np.asarray(upper), target.level)
        spread = {
            name: np.where(np.isnan(target.estimate), np.nan, values)
            for name, values in {"se": se, "lower": lower, "upper": upper}.items()
        }
        labels.attrs.update(level=float(target.level), uncertainty=self._in_words())
        precision = {"se_conventional": target.se, "relative_precision": relative_precision(se, target.se)}
        further = columns | {name: values for name, values in extras.items() if name not in columns}
        if "flag" in columns:
            further.pop("flag")
            name = free_name("flag", labels.columns)
            further[name] = merged_flags(columns["flag"], extras.get(name, columns["flag"]))
        return labels.assign(estimate=target.estimate, **spread, **precision, **further)

    def _report(self, call: Call, tabulate: Tabulator) -> Any:
        """Make a call of the fitted estimator, with every table and band in it made by ``tabulate``."""
        self._check_fitted()
        if self._recipe is None:
            return call.on(self.estimator_, partial(self._answer, call, tabulate))
        level = call.options.get("level", 0.95)
        ci = call.options.get("ci")
        call = call.without("level", "ci")
        answers, kinds = [], []

        def noting(query: Query, level: float, ci: str | None) -> pd.DataFrame:
            with held_warnings():
                answers.append(query.evaluate(None, None, Detail.FULL))
            kinds.append(query.kinds)
            return query.table(level, ci)

        with config_context(**self._config):
            table = call.table(self.estimator_, noting)
        labels = table[label_columns(table)].copy()
        answer = answers[0] if len(answers) == 1 else Estimates(*estimate_and_se(table))
        origin = Origin(
            evaluator=Refit(self._recipe, call, table),
            answer=answer,
            kinds=kinds[0] if len(kinds) == 1 and len(kinds[0]) == len(table) else call.kinds(table),
            open_ended=call.method == "quantile" and call.comparison is None,
            asked=Asked(call, range(len(table)), answer.value.ravel()),
            memory=self._memory,
            workers=self._workers(),
        )
        extras = {name: table[name].to_numpy() for name in table.columns if name not in (*labels.columns, *OWN_COLUMNS)}
        return tabulate(self._target(origin, level, ci), labels, extras)

    def _answer(self, call: Call, tabulate: Tabulator, query: Query, level: float, ci: str | None) -> pd.DataFrame:
        answer = query.evaluate(None, None, Detail.FULL)
        options = {name: value for name, value in call.without(*_PRESENTATION).options.items() if value is not None}
        groups = {name: list(levels) for name, levels in query.groups.items()}
        context = call.arguments[2:], sorted(options.items()), groups, query.axis, query.comparison
        rows = list(itertools.product(range(query.n_groups), query.measures, query.times.tolist()))
        origin = Origin(
            evaluator=query.evaluate,
            answer=answer,
            kinds=query.kinds,
            open_ended=query.axis == "probability" and query.comparison is None,
            asked=Asked(context, rows, answer.value.ravel()),
            memory=self._memory,
            workers=self._workers(),
        )
        extras = {free_name(name, query.groups): values for name, values in query.further_columns(answer).items()}
        table = tabulate(self._target(origin, level, ci), query.frame({}), extras)
        query.warn_of(answer.doubts)
        return table

    def _target(self, origin: Origin, level: float, ci: str | None) -> Target:
        normal_quantile(level)
        target = Target(
            estimate=origin.answer.value.ravel(),
            se=origin.answer.se.ravel(),
            n_patients=self._n_patients,
            rate_table=self._table,
            level=level,
            ci=ci,
            _origin=origin,
        )
        target.interval(target.se)  # A wrong ci= is refused now, not after the resampling.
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


def relative_precision(se: Array, conventional: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(conventional > 0, 100 * ((se / conventional) ** 2 - 1), np.nan)


def seed_strategies(estimator: BaseEstimator, rng: np.random.Generator) -> None:
    """Prepare the strategies within another: each gets a seed if it has none, and shows no bar of its own."""
    for layer in layers(estimator):
        if isinstance(layer, Uncertainty):
            layer.progress = False
            if getattr(layer, "random_state", 0) is None:
                layer.set_params(random_state=int(rng.integers(2**63)))


def cluster_of(estimator: BaseEstimator) -> Hashable | None:
    """The ``cluster`` option of the estimator at the heart of some Pipelines and strategies."""
    return getattr(list(layers(estimator))[-1], "cluster", None)


class Reported(NamedTuple):
    """A strategy's table, with its labels as columns, and the target whose rows those are."""

    table: pd.DataFrame
    target: Target


def reported(strategy: Uncertainty, call: Call) -> Reported:
    targets = []

    def noting(target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
        targets.append(target)
        return strategy._results(target, labels, extras)

    table = strategy._tabulated(call, noting)
    return Reported(table.reset_index() if any(table.index.names) else table, targets[-1])


def _own_intervals(target: Target, labels: pd.DataFrame, extras: Mapping[str, Array]) -> pd.DataFrame:
    lower, upper = origin_of(target).answer.widened(*target.interval(target.se), target.level)
    return labels.assign(estimate=target.estimate, se=target.se, lower=lower, upper=upper)
