"""Poisson regression of a population's deaths."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy
from sklearn.base import clone

from ..cohort._formula import sides
from ..columns._frame import as_frame, evaluate, loose_name, named
from ..columns._labels import Groups, members
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_choices, check_number, refuse_rows, rows
from ..core._fitted_options import present_options
from ..core._intervals import interval
from ..core._kernel import one_blas_thread
from ..core._significance import ChiSquaredTest, with_wald_tests
from ..core._types import Array, Frame, Outcomes
from ..core._warnings import DroppedRowsWarning, each_warning_once, held_warnings, warn
from ..design._design import MAX_CELLS
from ..design._factors import INTERCEPT, model_frame
from ..design._ranges import extents_in, warn_if_far_out
from ..design._smooth_formula import has_smooths, read_columns, take_apart
from ..fitting._checks import report_aliased
from ..fitting._counts import CountFit, CountResult, fit_counts
from ..population._mortality import Mortality
from ..population._records import Records
from ..population._sampling import LogNormal
from ..population._table import RateTable, table_of
from ..reporting._display import Displayed
from ..reporting._smooths import plot_random_effects, plot_smooths
from ._df_grid import grid_of_fits
from ._likelihood_results import (
    Maximum,
    coefficient_plot,
    information_criteria,
    likelihood_ratio,
    random_effects_table,
    refuse_other_class,
    smooths_table,
)
from ._popmort_grid import rate_grid
from ._popmort_misfit import FittedCells, deviance, warn_of_misfit
from ._popmort_plots import RawCounts, plot_draws
from ._smooth_shapes import smooth_shapes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RATIO = "Mortality rate ratio"


@dataclass(frozen=True)
class PopulationFit:
    """All that a fitted ``PopMortModel`` needs in order to predict. It holds no counts."""

    #: One for each of the groups of ``by``, whose ``codes`` are not used.
    fits: tuple[CountFit, ...]
    groups: Groups
    #: The distinct cells that were fitted, with the columns that the model reads.
    layout: pd.DataFrame


class _Counts(NamedTuple):
    cells: Records
    deaths: Array
    exposure: Array


def _cells(frame: Any) -> Records:
    return Records(as_frame(frame), "age", "year", None)


@dataclass(repr=False, eq=False)
class PopMortModel(Displayed):
    """Smooth a population's mortality by Poisson regression, and keep the uncertainty of the result.

    The model is deaths ~ Poisson(person-years × exp(xβ)). Its `rate_table` can be redrawn from the normal
    distribution of β, which is what `PopMortResampling`, `JointBootstrap` and `PopMortDelta` need.

    Parameters
    ----------
    formula : str
        ``"deaths ~ terms"``, with ordinary terms, ``rcs(x, df)`` splines, and the ``s()``, ``te()`` and ``re()`` of
        `PenalizedExcessRS`, which choose their own smoothness. Deaths may be fractional.
    exposure : str
        Column or expression of person-years. Cells that have none tell nothing, but still get a rate.
    by : str or list of str, optional
        Fit separately within each combination of these columns, such as region.
    population_fraction : float
        Multiply the deaths and the person-years by this, to see what a smaller population would give. The
        variance of the rates is divided by it, and they stay the same unless they are smoothed.
    dispersion : "pearson" or float, optional
        Multiply the variance by this, or by Pearson's χ² over its degrees of freedom at the full size.
    age, year : str
        The columns that become the axes of `rate_table`. If there is no such year column, it has no calendar axis.
    missing : {"raise", "drop"}
        Whether rows with missing values are an error, or are left out with a warning.

    Attributes
    ----------
    deviance_, log_likelihood_, aic_, bic_ : float
        Summed over the groups of ``by``. BIC counts the cells that have person-years.
    dispersion_ : float
        The dispersion used, one for all groups.
    n_parameters_, n_cells_ : int
    edf_ : float
        The effective degrees of freedom, which ``aic_`` and ``bic_`` count.
    covariate_knots_ : dict
        The knots of each spline; with ``by``, those of the first group.
    converged_ : bool
    aliased_ : list of str
        The terms that were dropped because earlier ones span them.

    References
    ----------
    Gauffin (2017). Confidence intervals in relative survival analysis. Stockholm University.

    Examples
    --------
    >>> import relsurv_est as rs
    >>> counts = rs.datasets.simulate_population(rs.datasets.load_us_rates(), 100_000, random_state=0)
    >>> rs.PopMortModel("deaths ~ te(age, year, df=[9, 4])", by="sex").fit(counts).rate_table()
    RateTable(ages 18 to 99+; years 1995 to 2014; sex 'female', 'male')
    """

    formula: str
    exposure: str = "person_years"
    by: str | Sequence[str] | None = None
    population_fraction: float = 1.0
    dispersion: str | float | None = None
    _: KW_ONLY
    age: str = "age"
    year: str | None = "year"
    missing: Literal["raise", "drop"] = "raise"

    def _read(self, X: Frame, y: Outcomes) -> _Counts:
        """The cells that have person-years or not, with their deaths and person-years."""
        cells = _cells(X)
        left, right = sides(self.formula)
        if bool(left) == (y is not None):
            raise ValueError("Give the deaths once: on the left of the formula, as in 'deaths ~ rcs(age, 4)', or as y.")
        died = (
            evaluate(cells.frame, left, "the deaths")
            if left
            else pd.Series(np.asarray(y).ravel(), cells.frame.index, name="y")
        )
        amounts = []
        for values in (died, evaluate(cells.frame, self.exposure, "exposure=, the person-years")):
            amounts.append(numbers(values))
            cells.note_gaps(values, np.isnan(amounts[-1]))
            refuse_rows(amounts[-1] < 0, values, "is negative", "Correct the counts; a missing one is NaN, not a code.")
        _read_terms(right, cells)
        for name in as_list(self.by):
            cells.named_labels(name, "by=")
        if (lost := (amounts[0] > 0) & (amounts[1] == 0)).any():
            warn(
                f"There are deaths but no person-years in {rows(lost, died)}. These give no rate, and are left out "
                "of the fit.",
                DroppedRowsWarning,
            )
        kept = cells.complete_rows(self.missing)
        return (
            _Counts(cells, *amounts) if kept is None else _Counts(cells.take(kept), amounts[0][kept], amounts[1][kept])
        )

    def fit(self, X: Frame, y: Outcomes = None) -> Self:
        """Fit to a frame with one row a cell. ``y`` is the deaths, if the formula has no left side."""
        cells = self._fit_counts(X, y)
        report_aliased(self.aliased_)
        if self.converged_:
            frame = cells.frame
            axes = [name for name in (loose_name(frame, self.age), loose_name(frame, self.year)) if name in frame]
            strata = [name for name in self._fit.layout if name not in axes and frame[name].dtype.kind != "f"]
            warn_of_misfit(cells, axes, strata, self.edf_, self.dispersion_ / self.population_fraction)
        return self

    def _fit_counts(self, X: Frame, y: Outcomes) -> FittedCells:
        self._forget()
        check_choices(self)
        fraction = check_number("population_fraction", self.population_fraction)
        if isinstance(self.dispersion, str):
            check_choice("dispersion", self.dispersion, ("pearson",))
        cells, deaths, exposure = self._read(X, y)
        groups = cells.groups(as_list(self.by), "by=")
        text = sides(self.formula)[1]
        used = exposure > 0
        each = members(groups.codes, groups.size)

        def fit_all(dispersion: float) -> tuple[list[CountResult], Array]:
            results = []
            expected = np.zeros(len(deaths))
            for code, own in enumerate(each):
                where = f" for {groups.name(code)}" if groups.labels else ""
                if not deaths[own][used[own]].any():
                    raise ValueError(
                        f"There are no deaths{where}, so no rates can be fitted. Use a larger population or fewer "
                        "groups."
                    )
                results.append(
                    fit_counts(
                        text, cells.take(own), deaths[own], exposure[own], inflation=dispersion / fraction, where=where
                    )
                )
                expected[own] = results[-1].expected
            return results, expected[used]

        self.n_cells_ = int(used.sum())
        with each_warning_once(), one_blas_thread():
            self.dispersion_ = 1.0 if self.dispersion is None else self._dispersion(fit_all, deaths[used], fraction)
            results, expected = fit_all(self.dispersion_)
        fits = tuple(result.fit for result in results)
        # A cell whose counts are missing is still a cell, and the table gives it the model's rate.
        whole = as_frame(X)
        axes = [name for name in map(partial(loose_name, whole), (self.age, self.year)) if name in whole.columns]
        read = dict.fromkeys([*axes, *fits[0].design.variables, *(loose_name(whole, name) for name in groups.labels)])
        self._fit = PopulationFit(fits, replace(groups, codes=np.empty(0, np.intp)), whole[list(read)].dropna())
        self._counts: _Counts | None = _Counts(cells.detached(), deaths, exposure)

        dropped = (name for fit in fits for name, shown in zip(fit.plain.names, fit.shown, strict=False) if not shown)
        self.aliased_ = list(dict.fromkeys(dropped))
        self.converged_ = all(result.converged for result in results)
        self.covariate_knots_ = fits[0].design.knots
        self.n_parameters_ = sum(result.n_parameters for result in results)
        self.edf_ = sum(result.edf for result in results)
        self.deviance_ = fraction * deviance(deaths[used], expected)
        self.log_likelihood_ = float(_log_poisson(fraction * deaths[used], fraction * expected).sum())
        self.aic_, self.bic_ = information_criteria(self.log_likelihood_, self.edf_, self.n_cells_)
        self._options = present_options(self)
        self._fitted = True
        return FittedCells(cells.frame[used], deaths[used], exposure[used], expected)

    def _dispersion(
        self, fit_all: Callable[[float], tuple[list[CountResult], Array]], deaths: Array, fraction: float
    ) -> float:
        if not isinstance(self.dispersion, str):
            return check_number("dispersion", self.dispersion)
        with held_warnings():
            results, expected = fit_all(fraction)
        if (left := len(deaths) - sum(result.edf for result in results)) <= 0:
            raise ValueError(
                "The model has as many coefficients as cells, which leaves no dispersion to estimate. Simplify it."
            )
        return float(((deaths - expected) ** 2 / expected).sum() / left)

    def _by_group(self, cells: Records) -> Iterable[tuple[CountFit, Array]]:
        """Each fit that applies to some of these cells, with their positions."""
        fits = self._fit.fits
        for fit, own in zip(fits, members(cells.fitted_groups(self._fit.groups, "by="), len(fits)), strict=True):
            if own.size:
                yield fit, own

    def _stacked(self, table_of_fit: Callable[[CountFit], pd.DataFrame]) -> pd.DataFrame:
        """A table for each group, with the groups first in the index."""
        self._check_fitted()
        tables = [table_of_fit(fit) for fit in self._fit.fits]
        labels = self._fit.groups.labels
        if not labels:
            return tables[0]
        return pd.concat(tables, keys=pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels)))

    def _only_fit(self) -> CountFit:
        self._check_fitted()
        if len(self._fit.fits) > 1:
            raise ValueError("This plot is of one fit, and by= makes several. Fit one group alone.")
        return self._fit.fits[0]

    def predict(self, X: Frame) -> pd.Series:
        """The fitted rate of each row, per person-year."""
        self._check_fitted()
        cells = _cells(X)
        design = self._fit.fits[0].design
        rates = self._rates(cells)
        warn_if_far_out(cells, design, extents_in(self._fit.layout, design))
        return rates

    def _rates(self, cells: Records) -> pd.Series:
        rates = np.empty(len(cells.frame))
        for fit, own in self._by_group(cells):
            rates[own] = np.exp(fit.matrix(cells.take(own)) @ fit.beta)
        return pd.Series(rates, index=cells.frame.index, name="rate")

    def score(self, X: Frame, y: Outcomes = None) -> float:
        """The mean Poisson log-likelihood of the cells that have person-years. Higher is better."""
        self._check_fitted()
        cells, deaths, exposure = self._read(X, y)
        expected = self._rates(cells).to_numpy() * exposure
        return float(_log_poisson(deaths[exposure > 0], expected[exposure > 0]).mean())

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by the groups of ``by`` and the term, with Wald tests and rate ratios."""

        def table(fit: CountFit) -> pd.DataFrame:
            estimate = fit.beta[fit.shown]
            se = np.linalg.norm(fit.root[fit.shown], axis=1)
            lower, upper = interval(estimate, se, "amount", level)
            terms = pd.Index(np.array(fit.names, object)[fit.shown], name="term")
            columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
            return with_wald_tests(pd.DataFrame(columns, index=terms), ~terms.isin(fit.plain.basis_columns))

        return self._stacked(table)

    def smooths(self) -> pd.DataFrame:
        """One row for each smooth and random effect; see `PenalizedExcessRS.smooths`."""
        return self._stacked(lambda fit: smooths_table(fit.smooths))

    def random_effects(self, term: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each level's shrunken effect on the log rate; see `PenalizedExcessRS.random_effects`."""
        return self._stacked(lambda fit: random_effects_table(fit.design, fit.beta, fit.root, term, level))

    def plot_smooths(self, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw each smooth's part in the log rate; see `PenalizedExcessRS.plot_smooths`."""
        fit = self._only_fit()
        return plot_smooths(smooth_shapes(fit.design, fit.beta, fit.root, terms), "Log rate ratio", level, ax)

    def plot_random_effects(self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw the levels of a random effect in order, as ratios with their intervals."""
        self._only_fit()
        return plot_random_effects(self.random_effects(term, level=level), _RATIO, ax)

    def plot_coefficients(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the coefficients with their intervals: those in ``terms``, or else those that are rate ratios."""
        return coefficient_plot(self.coefficients(level=level), terms, [INTERCEPT], _RATIO, ax)

    def likelihood_ratio_test(self, other: "PopMortModel") -> ChiSquaredTest:
        """Test the smaller of two nested fits of the same counts against the larger, given in either order."""
        refuse_other_class(self, other)
        facts = [model._own_counts("this test") for model in (self, other)]
        ours, theirs = (
            [model.n_cells_, counts.deaths.sum(), counts.exposure.sum(), model.population_fraction]
            for model, counts in zip((self, other), facts, strict=True)
        )
        if not np.allclose(ours, theirs, rtol=1e-10, atol=0):
            raise ValueError("The two fits differ in their counts or population_fraction. Fit both to the same data.")
        models = sorted((self, other), key=lambda model: model.n_parameters_)
        small, large = (
            Maximum(model.log_likelihood_, model.n_parameters_, model.converged_, bool(model._fit.fits[0].smooths))
            for model in models
        )
        return likelihood_ratio(small, large, models[1].dispersion_)

    def _own_counts(self, purpose: str) -> "_Counts":
        self._check_fitted()
        if self._counts is None:
            raise ValueError(f"A loaded model holds no counts, and {purpose} needs them. Fit the model again.")
        return self._counts

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The same as `coefficients`."""
        return self.coefficients(level=level)

    def rate_table(self) -> RateTable:
        """The fitted rates at every fitted age, year and stratum, with the distribution of the coefficients.

        The strata are the formula's other columns and those of ``by``.
        """
        self._check_fitted()
        fits, frame = self._fit.fits, self._fit.layout
        age, year, *by = (name and loose_name(frame, name) for name in (self.age, self.year, *self._fit.groups.labels))
        axes, grid = rate_grid(frame, age, year, fits[0].design.variables, by)
        if (size := len(grid) * max(len(fit.beta) for fit in fits)) > MAX_CELLS:
            raise ValueError(
                f"The table's sampling distribution would hold {size:,} values, and the limit is {MAX_CELLS:,}. Use "
                "fewer regions, years or degrees of freedom, or fit parts of the country with by=."
            )
        cells = _cells(grid)
        source = np.full(axes.shape, -1)
        blocks: list[tuple[Array, Array]] = []
        for fit, own in self._by_group(cells):
            start = sum(len(block[0]) for block in blocks)
            matrix = fit.matrix(cells.take(own))
            source.flat[grid.index.to_numpy()[own]] = start + np.arange(len(own))
            blocks.append((matrix @ fit.beta, matrix @ fit.root))
        return table_of(Mortality.estimated(axes, LogNormal(blocks), source))

    def df_grid(self, X: Frame, **df: Iterable[int]) -> pd.DataFrame:
        """Fit every combination of some degrees of freedom, as in Gauffin's tables 2 and 3.

        The formula holds a placeholder for each: with ``"deaths ~ rcs(age, {a}) + rcs(year, {y})"``, call
        ``df_grid(counts, a=range(1, 10), y=range(1, 10))``. This model itself is not fitted.

        Returns
        -------
        DataFrame
            One row a combination, with ``n_parameters``, ``deviance``, ``aic`` and ``bic``, and the excess of
            the last two over their least values, ``delta_aic`` and ``delta_bic``.
        """

        def figures(formula: str) -> dict[str, float]:
            """The table shows aliasing and misfit, so they draw no warning."""
            fit = clone(self).set_params(formula=formula)
            fit._fit_counts(X, None)
            return {"n_parameters": fit.n_parameters_, "deviance": fit.deviance_, "aic": fit.aic_, "bic": fit.bic_}

        return grid_of_fits(self.formula, df, figures)

    def plot(self, ax: "Axes | None" = None, **strata: Any) -> "Axes":
        """Draw one stratum's fitted rates over year and age; see `RateTable.plot`."""
        return self.rate_table().plot(ax, **strata)

    def plot_draws(
        self,
        over: str = "age",
        *,
        n_draws: int = 200,
        random_state: int | None = 0,
        ax: "Axes | None" = None,
        **where: Any,
    ) -> "Axes":
        """Draw raw rates as dots against redrawn fitted rates, as in Gauffin's figures 2 to 4.

        ``over`` is ``"age"`` or ``"year"``, and ``where`` fixes the other and the strata, as in
        ``plot_draws("year", age=80, sex="male")``. What it leaves open is chosen, and named in the title.
        """
        cells, deaths, exposure = self._own_counts("a plot of the raw rates")
        table = self.rate_table()
        frame = cells.frame.assign(age=named(cells.frame, self.age, "age="))
        if table.years is not None:
            frame["year"] = named(cells.frame, self.year, "year=")
        return plot_draws(
            table, RawCounts(frame, deaths, exposure), over, where, n_draws=n_draws, random_state=random_state, ax=ax
        )

    def _facts(self) -> Mapping[str, object]:
        return {
            "formula": self.formula,
            "cells": f"{self.n_cells_:,}",
            "deviance": f"{self.deviance_:,.1f} on {self.n_cells_ - self.edf_:,.0f} degrees of freedom",
            "AIC, BIC": f"{self.aic_:,.1f}, {self.bic_:,.1f}",
            "dispersion": f"{self.dispersion_:.3g}",
            "population fraction": f"{self.population_fraction:g}",
            **({"aliased": ", ".join(self.aliased_)} if self.aliased_ else {}),
        }

    def _preview(self) -> pd.DataFrame:
        return self.coefficients()[["estimate", "se", "lower", "upper", "p_value"]]


def _read_terms(text: str, cells: Records) -> None:
    if has_smooths(text):
        read_columns(take_apart(text, with_time=False), cells)
    else:
        model_frame(text, cells)


def population_fit_of(model: PopMortModel) -> PopulationFit:
    model._check_fitted()
    return model._fit


def population_options_of(model: PopMortModel) -> Mapping[str, object]:
    """Those that it was fitted with."""
    model._check_fitted()
    return model._options


def restore_population(model: PopMortModel, fit: PopulationFit, attributes: Mapping[str, object]) -> None:
    """Make an unfitted model stand for one that was saved."""
    for name, value in attributes.items():
        setattr(model, name, value)
    model._fit = fit
    model._counts = None
    model._options = present_options(model)
    model._fitted = True


def _log_poisson(deaths: Array, expected: Array) -> Array:
    return xlogy(deaths, expected) - expected - gammaln(deaths + 1)
