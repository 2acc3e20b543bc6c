"""The base of every regression model: all that does not depend on which family it has."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ..cohort._cohort import Cohort, Reading
from ..cohort._estimator import SurvivalEstimator, check_given, prediction_frame
from ..cohort._formula import sides
from ..cohort._standard import Standard
from ..columns._labels import Groups
from ..core._checks import check_probabilities, check_times
from ..core._fitted_options import present_options
from ..core._kernel import one_blas_thread
from ..core._measures import MEASURES, Quantity
from ..core._query import Detail, Query
from ..core._significance import ChiSquaredTest, with_wald_tests
from ..core._types import Array, Frame, Measures, Outcomes, Times
from ..design._factors import model_frame, variables
from ..documents._entry import Entry
from ..fitting._checks import FitChecks, refuse_incomparable, report_aliased, report_optimum
from ..fitting._cure import warn_if_not_cured
from ..fitting._estimation import Estimation
from ..fitting._family import ExcessFamily, Family, Specification
from ..fitting._newton import Resample
from ..means._options import Options, Setting
from ..population._people import refuse_cells
from ..population._records import Records
from ..population._table import RateTable, mortality_of
from ..prediction._averages import Coefficients
from ..prediction._centiles import LATEST_CENTILE, Centiles
from ..prediction._coarse import warn_if_too_coarse
from ..prediction._predictor import Predictor
from ..prediction._questions import AtTimes, Question, all_endless
from ..prediction._scenarios import scenarios
from ..reporting._curves import CurvePlot
from ._likelihood_results import Maximum, coefficient_plot, information_criteria, likelihood_ratio, refuse_other_class

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: How to read each result from a file. Its attribute has the same name, and an underscore.
SavedResults = Mapping[str, Callable[[Entry], object]]


class SavedAs(NamedTuple):
    """How a class of model stands in a saved file."""

    name: str
    #: Those that it can have, by the ``kind`` in their saved state.
    families: Mapping[str, type[Family]]
    #: Its own fitted attributes.
    results: SavedResults = MappingProxyType({})


@dataclass(repr=False, eq=False)
class RegressionModel(SurvivalEstimator):
    """A model, in which the right side of the formula is a design.

    Attributes
    ----------
    log_likelihood_, aic_, bic_ : float
        BIC counts patients. With ``weights`` the likelihood is a weighted sum, and grows with their scale. Those of
        different classes can be compared if the follow-up and the life table are the same, unless one is Cox's.
    n_parameters_, n_iter_ : int
    converged_ : bool
    aliased_ : list of str
        The terms that were dropped because earlier ones span them.
    covariate_knots_ : dict
        The knots of each covariate's spline.
    """

    _remedy = "Simplify the formula, merge small categories, and look for outlying values."
    #: The options that hold terms, as the right side of the formula does.
    _term_options: ClassVar[tuple[str, ...]] = ()
    #: A class can be saved only if it has its own.
    _saved_as: ClassVar[SavedAs]

    def _specify(self, reading: Reading) -> Specification:
        """Check the model's own options, and learn its design and its family from the cohort."""
        raise NotImplementedError

    def _record(self, estimation: Estimation) -> None:
        """Set the model's own fitted attributes, and give its own warnings."""

    def _ratio_label(self) -> str | None:
        """What exp(coefficient) is, or None if it has no meaning."""
        return None

    def _last(self) -> float:
        """The time at which the model itself ends follow-up."""
        return np.inf

    def _term_texts(self) -> list[str]:
        further = (getattr(self, name) for name in self._term_options)
        return [sides(self.formula)[1], *(text for text in further if text is not None)]

    def _offers(self, quantity: Quantity) -> bool:
        return self._predictor.fit.family.offers(quantity)

    def _offered(self) -> Sequence[str]:
        made_of = {name: measure.quantities for name, measure in MEASURES.items() if measure.quantities}
        return [name for name, quantities in made_of.items() if all(map(self._offers, quantities))]

    def _needs(self, records: Records) -> Collection[Hashable]:
        for text in self._term_texts():
            model_frame(text, records)
        return [name for text in self._term_texts() for name in variables(text, records.frame)]

    def fit(self, X: Frame, y: Outcomes = None) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        X : DataFrame
            One row a patient.
        y : structured array or DataFrame, optional
            The time and the event, if the formula has no left side.
        """
        with one_blas_thread():
            reading = self._start(X, y, last=self._last())
            cohort = reading.cohort
            if not cohort.dead.any():
                raise ValueError(
                    "The cohort has no deaths, so no model can be fitted. Check the event, max_time= and period=."
                )
            self._refuse_holes_at_deaths(cohort)
            estimation = Estimation(self._specify(reading), cohort, reading.records.detached())
            self._predictor = Predictor(
                fit=estimation.fit,
                table=self._table,
                person=self._person,
                weights=self.weights,
                outcome=sides(self.formula)[0],
                cluster=self.cluster,
                last_follow_up=self._last_time,
                estimation=estimation,
            )
            self._report(estimation)
            self._predictor = replace(self._predictor, poor_fit=self._checks.poor)
            self._record(estimation)
            if self.converged_ and isinstance(estimation.family, ExcessFamily) and estimation.family.cures:
                warn_if_not_cured(estimation, estimation.family)
            if self.converged_:
                warn_if_too_coarse(estimation, lambda finer: self._specify(replace(reading, cohort=finer)))
        self._fitted = True
        return self

    def _refuse_holes_at_deaths(self, cohort: Cohort) -> None:
        if np.isnan(cohort.people.rates).any():
            cells = cohort.cells_at_death()
            refuse_cells(self._table.axes, np.unique(cells[np.isnan(cohort.people.rates.ravel()[cells])]))

    def _report(self, estimation: Estimation) -> None:
        fit, names = estimation.fit, estimation.family.terms.names
        self.aliased_ = np.array(names, object)[fit.term_kinds.asked & ~estimation.basis.kept].tolist()
        report_aliased(self.aliased_)
        report_optimum(
            replace(estimation.optimum, converged=estimation.converged), estimation.basis, names, self._remedy
        )
        self.converged_, self.n_iter_ = estimation.converged, estimation.optimum.iterations
        self.log_likelihood_ = estimation.log_likelihood()
        self.n_parameters_ = len(estimation.optimum.theta)
        self.aic_, self.bic_ = information_criteria(self.log_likelihood_, estimation.edf, self.n_patients_)
        self.covariate_knots_ = fit.design.knots
        self._checks = FitChecks(estimation, self.converged_, self._remedy)

    def summary(
        self,
        times: Times = None,
        measure: str | list[str] | None = None,
        *,
        data: Any = None,
        by: str | Sequence[str] | None = None,
        at: Setting | Sequence[Setting] | None = None,
        standard: Standard | None = None,
        reference_table: RateTable | None = None,
        given: float | None = None,
        total: bool = False,
        excess_only: bool = False,
        excess_until: float | None = None,
        level: float = 0.95,
        ci: str | None = None,
    ) -> pd.DataFrame:
        """Predictions averaged over people, with delta-method intervals.

        Without ``data`` the result speaks of the population that the fitted cohort was drawn from, and its interval
        counts the sampling of the patients' mix. With ``data`` those people are fixed.

        Parameters
        ----------
        times : float or list of float, optional
            Years since diagnosis; every whole year of follow-up by default. For the measures of life expectancy
            they are horizons, and the default is the whole of life, shown as ``inf``.
        measure : str or list of str, optional
        data : DataFrame, optional
            The people to average over, if not the fitted cohort. They need no outcome. They are weighted if
            they have the model's ``weights`` column, and a patient's episodes count as one person.
        by : str or list of str, optional
            Average within each combination of these columns. With one row each, estimates are conditional.
        at : dict or list of dict, optional
            Give everyone these values, in the model and in the life table alike. A list gives one result each.
        standard : Standard, optional
            Re-weight each group to this mix of patients.
        reference_table : RateTable, optional
            Give everyone this other-cause mortality instead of their own.
        given : float, optional
            Condition on having lived this many years. ``times`` still count from diagnosis, and the measures in years
            are those that remain from then on.
        total : bool
            Sum over the people instead of averaging, for numbers of deaths and of years lost.
        excess_only : bool
            Let ``at`` change the model's hazard alone, and leave each person's own life table.
        excess_until : float, optional
            Take there to be no excess hazard after this time.
        level : float
            The confidence level.
        ci : {"offset-log", "log-log", "log", "plain"}, optional
            The scale on which the interval is symmetric: by default log-log for probabilities, log for hazards
            and plain for years. Net measures have ``"offset-log"``, which is the same except near their bound.

        Returns
        -------
        DataFrame
            One row for each group, measure and time: the groups, ``measure``, ``time``, ``estimate``, ``se``,
            ``lower`` and ``upper``. A marginal excess hazard is that of the marginal relative survival, and a
            marginal proportion of life lost is the mean loss over the mean expectation. Measures of life expectancy
            add ``share_beyond_follow_up``, the part of the estimate that accrues after the last follow-up. Last
            come any ``given`` and ``total``, and a ``flag`` with the reasons to doubt the row.
        """
        options = Options(
            data=data,
            by=by,
            at=at,
            standard=standard,
            reference_table=reference_table,
            given=given,
            total=total,
            excess_only=excess_only,
            excess_until=excess_until,
        )
        return self._tabulate(self._at_times(times, measure, options), level, ci)

    def contrast(
        self,
        times: Times = None,
        measure: str | list[str] | None = None,
        *,
        kind: str = "difference",
        at: Setting | Sequence[Setting] | None = None,
        level: float = 0.95,
        ci: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Compare each later setting in ``at=[{...}, {...}]`` with the first, or else each later group of ``by=``.

        ``kind`` is ``"difference"`` or ``"ratio"``, and the rest is as in `summary`. For one row of ``data``, the
        ratio of ``measure="excess_hazard"`` is the excess hazard ratio at each time.
        """
        query = self._at_times(times, measure, Options.of({"at": at, **options}))
        return self._tabulate(_compared(query, kind, at), level, ci)

    def quantile(
        self,
        probabilities: Any = 0.5,
        measure: str | list[str] | None = None,
        *,
        kind: str | None = None,
        level: float = 0.95,
        ci: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The time by which a survival measure has fallen to 1 − p: the median, by default.

        Over a group of people it is the centile of their mean survival. It is NaN if that never falls so far, and is
        flagged if it lies past the last follow-up. Intervals are on the log scale, by the delta method.

        Parameters
        ----------
        probabilities : float or list of float
            The values of p.
        kind : {"difference", "ratio"}, optional
            Compare the settings of ``at``, or the groups of ``by``, as `contrast` does.
        **options
            As in `summary`, whose columns the result has, with ``probability`` for ``time``.
        """
        measures = self._survival_measures(measure)
        asked = Options.of(options)
        if asked.total:
            raise ValueError("A centile cannot be summed over people. Leave out total=True.")
        wanted = check_probabilities(probabilities)
        horizon = self._last_time if self._predictor.fit.family.is_stepwise else LATEST_CENTILE
        check_given(asked.given, np.array([horizon]))
        question = Centiles(measures, wanted, horizon)
        query = replace(self._ask(question, asked, np.empty(0)), times=wanted, axis="probability")
        return self._tabulate(query if kind is None else _compared(query, kind, asked.at), level, ci)

    def predict(
        self,
        X: Frame,
        times: Times = None,
        measure: str | None = None,
        *,
        reference_table: RateTable | None = None,
        given: float | None = None,
        excess_until: float | None = None,
    ) -> pd.DataFrame:
        """Each row's own prediction, as a frame of X's index by times. The arguments are as in `summary`."""
        question, times = self._timed(times, self._one_measure(measure), given)
        records = self._person.read(X)
        n = len(records.frame)
        options = Options(reference_table=reference_table, given=given, excess_until=excess_until)
        self._checks.check(question.times)
        averages = self._predictor.averages(question, options, records, Groups(np.arange(n), {}, n), np.ones(n))
        answer = averages(None, None, Detail.CHECKED)
        Query({"row": records.frame.index}, question.measures, times, averages).warn_of(answer.doubts)
        return prediction_frame(answer.value[:, 0], records.frame.index, times)

    def plot(
        self,
        times: Times = None,
        measure: str | None = None,
        *,
        over: str | None = None,
        kind: str | None = None,
        bands: bool = True,
        level: float = 0.95,
        ci: str | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """Draw one measure over time or over a covariate, a curve for each group or setting.

        Parameters
        ----------
        times : float or list of float, optional
            The last time to draw, or the very times. With ``over``, the times at which the measure is taken.
        over : str, optional
            A numeric column, set for everyone to each value from its 1st to its 99th centile in the fit.
        kind : {"difference", "ratio"}, optional
            Draw the `contrast` instead.
        bands : bool
            Whether to shade the pointwise confidence intervals.
        **options
            As in `summary`.
        """
        asked = Options.of(options)
        plot = self._curve_plot(CurvePlot(times, measure, over, kind, asked.total), asked.given)
        settings = scenarios(asked.at)[0]
        if over is None:
            query = self._at_times(plot.times, plot.measure, asked)
        else:
            runs = plot.runs(self._predictor.grid_of(over, asked.data), settings)
            everywhere = replace(asked, at=[setting for run in runs for setting in run])
            query = self._at_times(plot.times, plot.measure, everywhere, run=len(settings))
        if kind is not None:
            query = _compared(query, kind, asked.at)
        table = self._to_draw(query, level, ci, bands=bands)
        return plot.draw(table, query.groups, ax, bands=bands)

    def _timed(self, times: Times, measure: Measures, given: float | None) -> tuple[AtTimes, Array]:
        """The question, and the times as they are to be shown."""
        measures = self._choose_measures(measure)
        endless = all_endless(measures, timed=times is not None)
        if times is None:
            times = np.array([np.inf]) if endless else self._default_times(given)
        wanted = check_times(times, endless=endless)
        check_given(given, wanted)
        return AtTimes(measures, wanted, self._last_time), np.atleast_1d(np.asarray(times))

    def _at_times(self, times: Times, measure: Measures, options: Options, *, run: int | None = None) -> Query:
        question, times = self._timed(times, measure, options.given)
        return replace(self._ask(question, options, question.times, run=run), times=times)

    def _ask(self, question: Question, options: Options, times: Array, *, run: int | None = None) -> Query:
        self._checks.check(times)
        query = self._predictor.query(question, options, run=run)
        reference = None if options.reference_table is None else mortality_of(options.reference_table)
        about = {"model": sides(self._options["formula"])[1].strip(), **self._about(reference, options.given)}
        return replace(query, about=about | dict(query.about))

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by term.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``; the Wald ``z`` and ``p_value``; and the exponentials
            ``ratio``, ``ratio_lower`` and ``ratio_upper``, such as excess hazard ratios. These are NaN where
            they would not be ratios: for the columns of a spline, effects that vary along one, and the probit scale.
        """
        self._check_fitted()
        self._checks.check(np.empty(0))
        fit = self._predictor.fit
        chosen = np.flatnonzero(fit.shown)
        terms = pd.Index(fit.family.terms.names, dtype=object)[chosen]
        evaluate = Coefficients(fit, self._predictor.estimation, chosen)
        about = {"ratio": self._ratio_label() or "Ratio"}
        query = Query({"term": terms}, ["coefficient"], np.zeros(1), evaluate, about=about)
        table = (
            self._tabulate(query, level, None)
            .drop(columns=["measure", "time", "flag"], errors="ignore")
            .set_index("term")
        )
        return with_wald_tests(table, fit.term_kinds.ratio[chosen] & (self._ratio_label() is not None))

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the coefficients with their intervals, as ratios where they are ratios.

        ``terms`` chooses among the rows of `coefficients`. The default leaves out the baseline and the columns of
        splines, whose effects ``plot(over=...)`` shows.
        """
        table = self.coefficients(level=level)
        fit = self._predictor.fit
        baseline = np.array(fit.family.terms.names, object)[fit.term_kinds.baseline]
        return coefficient_plot(table, terms, baseline, self._ratio_label(), ax)

    def score(self, X: Frame, y: Outcomes = None) -> float:
        """The mean log-likelihood per patient of a cohort, which need not be the fitted one. Higher is better.

        All follow-up up to ``max_time`` is scored, also past the last break of ``intervals``, so that a model gains
        nothing by leaving some out. Unlike ``log_likelihood_`` it counts the population's cumulative hazard, so it can
        also compare life tables. That of a Cox model is partial, and compares only with others of its class.
        """
        self._check_fitted()
        fit = self._predictor.fit
        reading = self._reader(self._person).read(X, y, self._needs, doubting=False)
        cohort = reading.cohort
        self._refuse_holes_at_deaths(cohort)
        likelihood = fit.family.likelihood(fit.design.matrix(reading.records), cohort)
        value = likelihood.value(fit.beta, Resample(np.ones(len(cohort)), cohort.weight))
        value -= cohort.weight @ likelihood.omitted_hazard(cohort)
        return float(value) / float(cohort.weight @ cohort.first_rows)

    def likelihood_ratio_test(self, other: "RegressionModel") -> ChiSquaredTest:
        """Test the smaller of two nested fits of the same data against the larger, given in either order.

        Splines of different ``df`` are nested only if the knots of one are among those of the other; compare
        them by ``aic_`` otherwise. Returns a named tuple of ``statistic``, ``df`` and ``p_value``.
        """
        refuse_other_class(self, other)
        for model in (self, other):
            model._check_fitted()
        small, large = sorted((self, other), key=lambda model: model.n_parameters_)
        estimations = [model._predictor.fitted("this test", "Compare aic_.") for model in (small, large)]
        refuse_incomparable(*estimations)
        maxima = [
            Maximum(model.log_likelihood_, model.n_parameters_, model.converged_, bool(model._predictor.fit.smooths))
            for model in (small, large)
        ]
        return likelihood_ratio(maxima[0], maxima[1])

    def _facts(self) -> Mapping[str, object]:
        fit = f"{self.log_likelihood_:,.2f} (AIC {self.aic_:,.2f}, BIC {self.bic_:,.2f})"
        return {
            **super()._facts(),
            "log-likelihood": fit,
            **({"aliased": ", ".join(self.aliased_)} if self.aliased_ else {}),
        }

    def _preview(self) -> pd.DataFrame:
        return self.coefficients().drop(columns="z").dropna(axis=1, how="all")


def _compared(query: Query, kind: str, at: Any) -> Query:
    count = len(scenarios(at)[0])
    return query.contrast(kind, query.n_groups // count if count > 1 else 1)


def predictor_of(model: RegressionModel) -> Predictor:
    model._check_fitted()
    return model._predictor


def term_options_of(kind: type) -> tuple[str, ...]:
    return kind._term_options if issubclass(kind, RegressionModel) else ()


def savable_models() -> dict[str, tuple[type[RegressionModel], SavedAs]]:
    """By their names in a file. The library's own classes are defined first, and keep theirs."""
    found: dict[str, tuple[type[RegressionModel], SavedAs]] = {}
    waiting = [RegressionModel]
    for kind in waiting:
        waiting += kind.__subclasses__()
        if (saved_as := vars(kind).get("_saved_as")) is not None:
            found.setdefault(saved_as.name, (kind, saved_as))
    return found


def options_of(model: RegressionModel) -> Mapping[str, object]:
    """Those that it was fitted with."""
    model._check_fitted()
    return model._options


def restore(model: RegressionModel, predictor: Predictor, attributes: Mapping[str, object]) -> None:
    """Make an unfitted model stand for one that was saved."""
    for name, value in attributes.items():
        setattr(model, name, value)
    model._predictor, model._table, model._person = predictor, predictor.table, predictor.person
    model._checks = FitChecks(None, model.converged_, model._remedy)
    model._last_time = predictor.last_follow_up
    model._options = present_options(model)
    model._fitted = True
