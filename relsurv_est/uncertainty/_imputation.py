"""Multiple imputation as a strategy."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone

from ..cohort._estimator import SurvivalEstimator, one_measure_of
from ..cohort._formula import grouping
from ..cohort._stacked import unstacked
from ..columns._formula_terms import as_factor
from ..columns._frame import as_frame, column, loose_name
from ..columns._labels import Labels
from ..core._checks import as_list, check_count, listed
from ..core._flags import flags_shown_otherwise
from ..core._intervals import intervals
from ..core._kernel import one_blas_thread
from ..core._measures import kind_of
from ..core._types import Array, Frame, Outcomes, Times
from ..core._warnings import CodingWarning, Notice, UncertaintyWarning, held_warnings, warn
from ..imputation._analysis import Analysis, layers
from ..imputation._chain import Imputer
from ..imputation._columns import Donors, Incomplete, compare, filled, unknown_labels, with_gaps
from ..population._records import MissingValues
from ..reporting._display import facts_of
from ..reporting._imputed import ImputedColumn, plot_imputed
from ._base import Uncertainty, reported, seed_strategies
from ._curves import plot_from_tables
from ._imputed_tables import pooled_table
from ._parallel import progress_bar
from ._pooling import Scale
from ._refit import Call, as_final_step_sees, label_columns, metadata_of_rows, rows_of
from ._seeds import IMPUTATION, Seed, entropy_of, stream
from ._target import Target, require_se

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")


class _Conventional(Uncertainty):
    """An estimator's own standard errors, so that every imputation is analysed by a strategy."""

    def quantify(self, target: Target) -> Mapping[str, Array]:
        require_se(target, "MultipleImputation")
        return {"se": target.se}


class _Imputation(NamedTuple):
    donors: Donors
    strategy: Uncertainty
    notices: list[Notice]


@dataclass(frozen=True)
class _Task:
    """Completes the data, unless they came completed, and fits them."""

    strategy: Uncertainty
    frames: Sequence[pd.DataFrame]
    y: object
    metadata: Mapping[str, Any]
    #: scikit-learn's configuration, which a worker does not have by itself.
    config: Mapping[str, Any]
    imputer: Imputer | None
    entropy: int

    def __call__(self, index: int) -> _Imputation:
        rng = stream(self.entropy, IMPUTATION, index)
        strategy = clone(self.strategy)
        donors = {} if self.imputer is None else self.imputer(rng)
        seed_strategies(strategy, rng)
        with held_warnings() as notices, config_context(**self.config):
            try:
                strategy.fit(filled(self.frames[0 if self.imputer else index], donors), self.y, **self.metadata)
            except MissingValues as error:
                if self.imputer is None:
                    raise
                raise ValueError(f"{error} Only {listed(donors)} is imputed: columns= may name more.") from error
        return _Imputation(donors, strategy, notices)


def _as_written(settled: Mapping[str, str]) -> dict[str, str]:
    """The user's own name for each term and each grouping column that was given fixed knots or bands."""
    names = {fixed: written for written, fixed in settled.items()}
    for written, fixed in settled.items():
        with suppress(ValueError):  # A spline makes no groups.
            names |= dict(zip(grouping(as_factor(fixed)), grouping(as_factor(written)), strict=True))
    return names


def _warn_of_idle_columns(analysis: Analysis, columns: Sequence[Incomplete]) -> None:
    if whole := [one.name for one in columns if not one.missing.any()]:
        warn(
            f"{listed(whole)} has no gaps, so nothing is imputed there. If a value such as 9 or 'X' means missing, "
            "pass it as unknown=. If the data were completed elsewhere, pass the data sets as a list. Otherwise leave "
            "it out of columns=.",
            CodingWarning,
        )
    helpers = [loose_name(analysis.given, text) for text in analysis.extra]
    gappy = [one.name for one in columns if one.missing.any()]
    if unread := [name for name in gappy if not analysis.reads(name) and name not in helpers]:
        warn(
            f"{listed(unread)} is imputed, but the estimator never reads it. A column that was made from it beforehand "
            "keeps what it made of the gaps: write that as an expression in the formula, as in I(stage == 'III'). If "
            "it is only to help impute another column, or for by=, name it in predictors= too.",
            CodingWarning,
        )


def _warn_once_each(notices: Sequence[Notice]) -> None:
    """Give the warnings of all the imputations, but only the first of those that differ just in their numbers."""
    first = {re.sub(r"\d[\d,.]*", "", notice.message): notice for notice in reversed(notices)}
    for notice in reversed(first.values()):
        warn(*notice)


@dataclass(repr=False, eq=False)
class MultipleImputation(Uncertainty):
    """Fill in missing values several times, analyse each completed data set, and pool the results by Rubin's rules.

    It assumes that values are missing at random: among patients who are alike in survival and in the predictors,
    those whose value is missing do not differ in that value from those whose value is known.

    Here ``estimate`` is the pooled one. The results gain ``missing_information``, the fraction of the information
    that the gaps have cost, and Barnard and Rubin's ``df``. ``se_conventional`` takes the imputed values as known.

    Parameters
    ----------
    estimator : estimator
        Any estimator or Pipeline, or another strategy around one, whose uncertainty is then counted too.
    columns : str or list of str
        The columns to impute. Every imputed value is one that was observed. Not needed if `fit` is given completed
        data sets.
    predictors : str or list of str, optional
        Columns or expressions to predict from, besides the event, the cumulative hazard, age, the date of diagnosis
        and all that the estimator reads. Write ``"C(hospital)"`` for numbers that are codes.
    n_imputations : int
    random_state : int or Generator, optional
        One value gives one answer, whatever ``n_jobs`` is.
    unknown : label, list or dict, optional
        Values that mean "missing", such as ``"Unknown"``; or a dictionary of them by column.
    n_iterations : int
        The rounds of chained equations, if several columns have gaps.
    n_jobs, progress
        See `Uncertainty`.

    Attributes
    ----------
    estimators_ : list
        The fitted copy of ``estimator`` for each imputation.
    predictors_ : list of str
        What the values were predicted from, besides the outcome.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> table = rs.datasets.load_us_rates()
    >>> patients = rs.datasets.simulate_cohort(900, table, shares={"stage": {"I": 1, "II": 1}}, random_state=0)
    >>> patients.loc[::9, "stage"] = None
    >>> net = rs.PoharPerme("Surv(time, dead) ~ stage", table)
    >>> list(rs.MultipleImputation(net, "stage", random_state=0).fit(patients).summary([5]).stage)
    ['I', 'II']
    """

    columns: str | Sequence[str] | None = None
    predictors: str | Sequence[str] | None = None
    n_imputations: int = 20
    random_state: Seed = None
    _: KW_ONLY
    unknown: object = None
    n_iterations: int = 10

    def fit(self, X: Frame | Sequence[Frame], y: Outcomes = None, **metadata: Any) -> Self:
        """Impute, and fit the estimator to each completed data set.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            The patients, or two or more data sets that were completed elsewhere. Those may be stacked in one frame,
            and numbered by ``.imp`` as in R's mice or by ``_mi_m`` as in Stata.
        y : structured array or DataFrame, optional
            The time and the event, if the formula has no left side.
        **metadata
            Passed on to the estimator's ``fit``.
        """
        self._begin()
        if any(isinstance(layer, MultipleImputation) for layer in layers(self.estimator)):
            raise ValueError("One MultipleImputation imputes several columns together: give it a list as columns=.")
        if not isinstance(X, list | tuple) and (each := unstacked(frame := as_frame(X))):
            X = [one.frame for one in each]
            y = None if y is None else rows_of(y, each[0].rows)
            metadata = metadata_of_rows(metadata, each[0].rows, len(frame))
        entropy = entropy_of(self.random_state)
        elsewhere = isinstance(X, list | tuple)
        routed = self._routed("fit", metadata)
        if isinstance(X, list | tuple):
            analysis = self._adopt(X, y, routed)
            imputer = None
        else:
            analysis, imputer = self._learn(as_frame(X), y, routed)
        count = len(self._frames) if elsewhere else check_count("n_imputations", self.n_imputations, 2, 10_000)
        estimator = analysis.settled_estimator()
        self._term_names = _as_written(analysis.settled_factors)
        self._unsettled = analysis.unsettled_terms()
        strategy = estimator if isinstance(estimator, Uncertainty) else _Conventional(estimator)
        task = _Task(strategy, self._frames, y, metadata, self._config, imputer, entropy)
        results = self._workers().map(task, count, cost=100 * len(analysis.frame), unit="imputation")
        _warn_once_each([notice for result in results for notice in result.notices])
        self._donors, self._strategies = [one.donors for one in results], [one.strategy for one in results]
        self.estimators_ = [one if strategy is estimator else one.estimator_ for one in self._strategies]
        self.predictors_ = [] if imputer is None else imputer.predictors
        self._fitted = True
        return self

    def _learn(self, frame: pd.DataFrame, y: object, metadata: Mapping[str, Any]) -> tuple[Analysis, Imputer]:
        names = list(dict.fromkeys(loose_name(frame, name) for name in as_list(self.columns)))
        if not names:
            raise ValueError("Name the columns to impute, as in MultipleImputation(estimator, 'stage').")
        self._unknown = unknown_labels(self.unknown, frame, names)
        frame = with_gaps(frame, self._unknown).copy()
        columns = [Incomplete.of(frame, name) for name in names]
        analysis = Analysis.of(self.estimator, frame, y, metadata, columns, as_list(self.predictors))
        self._columns = [Incomplete.of(frame, name, categories=name in analysis.categorical()) for name in names]
        self._frames = [frame]
        _warn_of_idle_columns(analysis, self._columns)
        with one_blas_thread():
            return analysis, Imputer(analysis, self._columns, check_count("n_iterations", self.n_iterations, 1, 1000))

    def _adopt(self, X: Sequence[object], y: object, metadata: Mapping[str, Any]) -> Analysis:
        frames = [as_frame(one, "Each completed data set").copy() for one in X]
        first = frames[0] if frames else pd.DataFrame()
        if len(frames) < 2 or any(len(one) != len(first) or set(one) != set(first) for one in frames):
            raise ValueError(
                "Give two or more completed data sets, each with the same patients and columns. For a part that an "
                "imputed column defines, make it a group in the formula, and do not filter the rows."
            )
        if gaps := [
            (number, name)
            for number, one in enumerate(frames)
            for name in as_list(self.columns)
            if (Labels.of(column(one, name, "columns=")).codes < 0).any()
        ]:
            raise ValueError(
                f"Data set {gaps[0][0]} still has gaps in {gaps[0][1]!r}. Leave out the original data, which R's mice "
                "and Stata's mi number 0."
            )
        self._frames = frames
        self._columns = []
        self._unknown = {}
        return Analysis.of_completed(self.estimator, frames, y, metadata)

    def imputations(self) -> list[pd.DataFrame]:
        """The completed data sets, each with the rows, columns and index of the data that were fitted."""
        self._check_fitted()
        return [self._completed(index).copy() for index in range(len(self._donors))]

    def _completed(self, index: int) -> pd.DataFrame:
        return filled(self._frames[0 if self._columns else index], self._donors[index])

    def _imputed_columns(self) -> list[Incomplete]:
        self._check_fitted()
        if not self._columns:
            raise ValueError("The data were completed elsewhere, so it is not known which values are the imputed ones.")
        return self._columns

    def imputed_values(self) -> pd.DataFrame:
        """Compare the imputed values with the observed ones.

        Returns
        -------
        DataFrame
            For each ``column``, the number of rows and then the share at each level or, for a measurement, its mean,
            standard deviation and quartiles: among the ``observed`` rows, the ``imputed`` ones, and all of them
            ``completed``. Observed and imputed values rightly differ where the patients with gaps differ.
        """
        return compare(self._imputed_columns(), self._donors)

    def plot_imputed(self, *, ax: "Axes | Sequence[Axes] | None" = None) -> "Axes | Array":
        """Draw the observed and the imputed values, with a panel for each column that has gaps."""
        shown = []
        for one in self._imputed_columns():
            values, levels = (one.labels.codes, list(one.labels.levels)) if one.numbers is None else (one.numbers, None)
            imputed = np.array([values[donors[one.name][one.missing]] for donors in self._donors])
            shown += [ImputedColumn(one.name, values[~one.missing], imputed, levels)] if imputed.size else []
        if not shown:
            raise ValueError("No value was missing, so there is nothing to draw.")
        return plot_imputed(shown, ax)

    def _completing(self, X: object) -> Callable[[int], pd.DataFrame]:
        """Some people in each imputation. If they are rows of the fitted data, their gaps hold its values."""
        people = with_gaps(as_frame(X), self._unknown)
        fitted = self._frames[0]
        if len(each := unstacked(people)) == len(self._strategies):
            return lambda index: each[index].frame
        names = [one.name for one in self._columns if one.name in people.columns]
        rows = np.arange(len(fitted))
        if not people.index.equals(fitted.index):
            rows = fitted.index.get_indexer(people.index) if fitted.index.is_unique else np.array([-1])
        shared = [name for name in people.columns if name in fitted.columns]
        # An index and a gap alone do not tell new people from fitted ones.
        known = names and len(shared) > len(names) and (rows >= 0).all()
        if not (known and people[shared].equals(fitted.iloc[rows][shared])):
            return lambda index: people

        def completed(index: int) -> pd.DataFrame:
            own = people.copy(deep=False)
            for name in names:
                own[name] = fitted[name].iloc[self._donors[index][name][rows]].set_axis(people.index)
            return own

        return completed

    def _each(self, task: Callable[[Uncertainty, int], Result]) -> list[Result]:
        """The imputations take turns, since a strategy within has workers of its own."""
        results = []
        with (
            progress_bar(len(self._strategies), "imputation", shown=self.progress) as bar,
            held_warnings() as notices,
            config_context(**self._config),
        ):
            for index, strategy in enumerate(self._strategies):
                results.append(task(strategy, index))
                bar.update()
        _warn_once_each(notices)
        return results

    def _final(self) -> BaseEstimator:
        return list(layers(self._strategies[0]))[-1]

    def _table_for(self, call: Call) -> pd.DataFrame:
        self._check_fitted()
        data = None if call.options.get("data") is None else self._completing(call.options["data"])

        def call_for(index: int) -> Call:
            return call if data is None else Call(call.method, call.arguments, {**call.options, "data": data(index)})

        with flags_shown_otherwise():
            reports = self._each(lambda strategy, index: reported(strategy, call_for(index)))
        final = self._final()
        size = getattr(final, "n_patients_", len(self._frames[0])) - getattr(final, "n_parameters_", 1)
        table = pooled_table(reports, call, complete_df=max(size, 1))
        table.attrs["uncertainty"] = self._in_words()
        self._warn_of_unmodelled(as_list(call.options.get("by")))
        if call.method != "coefficients":
            return table.rename(columns=self._term_names)
        if self._unsettled:
            warn(
                f"The columns of {listed(self._unsettled)} are learnt from imputed values and differ between the "
                "imputations, so their pooled coefficients, and the intercept, have no one meaning. Predictions are "
                "not affected. Write rcs(x, df) or rcs(x, knots=[...]) instead.",
                UncertaintyWarning,
            )
        for fixed, written in self._term_names.items():
            table.index = table.index.str.replace(fixed, written, regex=False)
        return table.set_axis(table.index.astype(object))

    def _warn_of_unmodelled(self, by: list[Hashable]) -> None:
        fitted = self._frames[0]
        left_out = [name for name in by if name in fitted.columns and name not in self.predictors_]
        if left_out and any(one.missing.any() for one in self._columns):
            warn(
                f"The values were imputed without regard to {listed(left_out)}, which makes its groups look more "
                f"alike than they are. Fit with predictors={left_out!r}.",
                UncertaintyWarning,
            )

    def _conventional(self, call: Call) -> pd.DataFrame:
        with held_warnings():
            table = self._table_for(call)
        estimate, se = table["estimate"].to_numpy(), table["se_conventional"].to_numpy()
        lower, upper = intervals(estimate, se, call.kinds(table), table.attrs["level"], call.options.get("ci"))
        return table[label_columns(table)].assign(estimate=estimate, se=se, lower=lower, upper=upper)

    def predict(self, X: Frame, times: Times = None, measure: str | None = None, **options: Any) -> Any:
        """The pooled predictions. Rows of the fitted data may have gaps, which take each imputation's values."""
        self._check_fitted()
        people = self._completing(X)
        final = self._final()
        options |= {name: value for name, value in {"times": times, "measure": measure}.items() if value is not None}
        each = self._each(lambda strategy, index: strategy.predict(people(index), **options))
        values = np.array([np.asarray(one, float).ravel() for one in each])
        measure = self._routed("predict", options).get("measure")
        kind = kind_of(one_measure_of(final, measure) if isinstance(final, SurvivalEstimator) else "")
        scale = Scale.of(np.full(values.shape[1], kind), values, values.std(axis=0))
        pooled = scale.back(scale.forward(values).mean(axis=0)).reshape(np.shape(each[0]))
        return pd.DataFrame(pooled, each[0].index, each[0].columns) if isinstance(each[0], pd.DataFrame) else pooled

    def plot(self, times: Times = None, *arguments: Any, **options: Any) -> "Axes":
        """The wrapped estimator's ``plot``, with the pooled curves and their bands."""
        self._check_fitted()

        def people() -> pd.DataFrame:
            with config_context(**self._config):
                return as_frame(as_final_step_sees(self._strategies[0].estimator_, self._completed(0)))

        return plot_from_tables(Call("plot", (times, *arguments), options), self._table_for, self._final(), people)

    def _in_words(self) -> str:
        what = f" of {listed((one.name for one in self._columns), quote=False)}" if self._columns else ""
        words = f"Rubin's rules over {len(self._strategies):,} imputations{what}"
        within = self._strategies[0]
        return words if isinstance(within, _Conventional) else f"{words}; within each, {within._in_words()}"

    def _facts(self) -> Mapping[str, object]:
        final = self._final()
        fixed = ("formula", "rate table", "patients", "deaths")
        gaps = {f"missing {one.name}": f"{one.missing.sum():,} ({one.missing.mean():.0%})" for one in self._columns}
        return {
            "estimator": type(final).__name__,
            **{name: fact for name, fact in facts_of(final).items() if name in fixed},
            **gaps,
            **({"predicted from": listed(["outcome", *self.predictors_], 20, quote=False)} if self._columns else {}),
            "intervals": self._in_words(),
            "results": "call summary(), contrast() or plot()",
        }
