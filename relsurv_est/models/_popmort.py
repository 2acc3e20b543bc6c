"""Poisson regression of a population's deaths."""

import itertools
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy
from sklearn.base import clone

from ..cohort._formula import sides
from ..columns._frame import as_frame, evaluate
from ..columns._labels import members
from ..columns._numbers import numbers
from ..core._checks import as_list, check_choice, check_number, refuse_rows, rows
from ..core._intervals import interval
from ..core._significance import with_wald_tests
from ..core._types import Array
from ..core._warnings import DroppedRowsWarning, warn
from ..design._design import INTERCEPT, Design
from ..design._factors import model_frame, variables
from ..population._mortality import Mortality
from ..population._sampling import LogNormal
from ..population._subjects import Subjects
from ..population._table import RateTable, table_of
from ._basis import Basis
from ._fitted import LikelihoodFit, report_aliased, report_optimum
from ._newton import Optimum, Resample, solve
from ._poisson import PoissonLikelihood, plain_block
from ._popmort_grid import rate_grid
from ._popmort_plots import plot_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMEDY = "Lower the splines' df, drop interactions, or leave out ages at which nobody dies."


@dataclass(frozen=True)
class _Fit:
    """The regression of one group of ``by``, at the population's full size."""

    design: Design
    basis: Basis
    optimum: Optimum
    #: What the covariance is multiplied by: the dispersion over the population fraction.
    inflation: float

    @property
    def beta(self) -> Array:
        return self.basis.transform @ self.optimum.theta

    @property
    def root(self) -> Array:
        return self.basis.transform @ self.optimum.root * np.sqrt(self.inflation)

    def matrix(self, cells: Subjects) -> Array:
        matrix = self.design.matrix(cells)
        self.basis.warn_if_not_estimable(matrix)
        return matrix


def _known_risk(exposure: Array, rates: Array | None) -> tuple[Array, float]:
    return exposure, 0.0


def _cells(frame: Any) -> Subjects:
    return Subjects(as_frame(frame), "age", "year", None)


@dataclass(repr=False, eq=False)
class PopMortModel(LikelihoodFit):
    """Smooth a population's mortality by Poisson regression, and keep the uncertainty of the result.

    The model is deaths ~ Poisson(person-years × exp(xβ)). Its `rate_table` can be redrawn from the normal
    distribution of β, which is what `PopMortResampling`, `JointBootstrap` and `PopMortDelta` need.

    Parameters
    ----------
    formula : str
        ``"deaths ~ terms"``, with any formulaic terms and ``rcs(x, df)`` splines. Deaths may be fractional.
    exposure : str
        Column or expression of person-years. Cells that have none tell nothing, but still get a rate.
    by : str or list of str, optional
        Fit separately within each combination of these columns, such as region.
    population_fraction : float
        Multiply the deaths and the person-years by this, to see what a smaller population would give. The rates
        stay the same and their variance is divided by it.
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
    >>> rs.PopMortModel("deaths ~ rcs(age, 4) + year + sex").fit(counts).rate_table()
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
    missing: str = "raise"

    _ratio_label = "Mortality rate ratio"

    def _read(self, X: Any, y: Any) -> tuple[Subjects, Array, Array]:
        """The cells that have person-years or not, with their deaths and person-years."""
        check_choice("missing", self.missing, ("raise", "drop"))
        cells, (left, right) = _cells(X), sides(self.formula)
        if bool(left) == (y is not None):
            raise ValueError("Give the deaths once: on the left of the formula, as in 'deaths ~ rcs(age, 4)', or as y.")
        died = (
            evaluate(cells.frame, left, "the deaths") if left else pd.Series(np.ravel(y), cells.frame.index, name="y")
        )
        amounts = []
        for values in (died, evaluate(cells.frame, self.exposure, "exposure=, the person-years")):
            amounts.append(numbers(values))
            cells.note_gaps(values, np.isnan(amounts[-1]))
            refuse_rows(amounts[-1] < 0, values, "is negative", "Correct the counts; a missing one is NaN, not a code.")
        model_frame(right, cells)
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
            (cells, amounts[0], amounts[1]) if kept is None else (cells.take(kept), amounts[0][kept], amounts[1][kept])
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to a frame with one row a cell. ``y`` is the deaths, if the formula has no left side."""
        self._forget()
        fraction = check_number("population_fraction", self.population_fraction)
        if isinstance(self.dispersion, str):
            check_choice("dispersion", self.dispersion, ("pearson",))
        cells, deaths, exposure = self._read(X, y)
        self._groups = groups = cells.groups(as_list(self.by), "by=")
        fits, expected = [], np.zeros(len(deaths))
        for code, own in enumerate(members(groups.codes, groups.size)):
            where = f" for {groups.name(code)}" if groups.labels else ""
            used = exposure[own] > 0
            if not deaths[own][used].any():
                raise ValueError(
                    f"There are no deaths{where}, so no rates can be fitted. Use a larger population or fewer groups."
                )
            design, matrix = Design.learn(sides(self.formula)[1], cells.take(own))
            matrix, own = matrix[used], own[used]
            block = plain_block(matrix, deaths[own], partial(_known_risk, exposure[own]))
            likelihood = PoissonLikelihood(matrix, [block], np.array(design.names) == INTERCEPT)
            basis = Basis.of(*likelihood.gram())
            likelihood.rebase(basis.transform)
            optimum = solve(likelihood, [basis.inverse @ likelihood.guess], Resample(np.ones(len(own))))
            report_optimum(optimum, basis, design.names, _REMEDY, where)
            expected[own] = exposure[own] * np.exp(matrix @ basis.transform @ optimum.theta)
            fits.append((design, basis, optimum))

        # A cell whose counts are missing is still a cell, and the table gives it the model's rate.
        whole, axes = as_frame(X), [name for name in (self.age, self.year) if name in cells.frame.columns]
        self._layout = whole[
            list(dict.fromkeys([*axes, *variables(sides(self.formula)[1], whole), *groups.labels]))
        ].dropna()
        self._cells, self._deaths, self._exposure = cells.detached(), deaths, exposure
        deaths, expected = deaths[exposure > 0], expected[exposure > 0]
        self.n_cells_, n_parameters = len(deaths), sum(len(optimum.theta) for *_, optimum in fits)
        self.dispersion_ = self._dispersion(deaths, expected, n_parameters)
        self._fits = [_Fit(*fit, self.dispersion_ / fraction) for fit in fits]
        self.aliased_ = list(
            dict.fromkeys(name for fit in self._fits for name in np.array(fit.design.names)[~fit.basis.kept].tolist())
        )
        report_aliased(self.aliased_)
        self.converged_ = all(fit.optimum.converged for fit in self._fits)
        deaths, expected = fraction * deaths, fraction * expected
        self.deviance_ = float(2 * (xlogy(deaths, deaths) - xlogy(deaths, expected) - deaths + expected).sum())
        self._record_likelihood(float(_log_poisson(deaths, expected).sum()), n_parameters, len(deaths))
        self._fraction, self._fitted = fraction, True
        return self

    def _dispersion(self, deaths: Array, expected: Array, n_parameters: int) -> float:
        if not isinstance(self.dispersion, str):
            return 1.0 if self.dispersion is None else check_number("dispersion", self.dispersion)
        if len(deaths) <= n_parameters:
            raise ValueError(
                "The model has as many coefficients as cells, which leaves no dispersion to estimate. Simplify it."
            )
        return float(((deaths - expected) ** 2 / expected).sum() / (len(deaths) - n_parameters))

    def _by_group(self, cells: Subjects) -> Iterable[tuple[_Fit, Array]]:
        """Each fit that applies to some of these cells, with their positions."""
        for fit, own in zip(
            self._fits, members(cells.fitted_groups(self._groups, "by="), len(self._fits)), strict=True
        ):
            if own.size:
                yield fit, own

    def predict(self, X: Any) -> pd.Series:
        """The fitted rate of each row, per person-year."""
        self._check_fitted()
        return self._rates(_cells(X))

    def _rates(self, cells: Subjects) -> pd.Series:
        rates = np.empty(len(cells.frame))
        for fit, own in self._by_group(cells):
            rates[own] = np.exp(fit.matrix(cells.take(own)) @ fit.beta)
        return pd.Series(rates, index=cells.frame.index, name="rate")

    def score(self, X: Any, y: Any = None) -> float:
        """The mean Poisson log-likelihood of the cells that have person-years. Higher is better."""
        self._check_fitted()
        cells, deaths, exposure = self._read(X, y)
        expected = self._rates(cells).to_numpy() * exposure
        return float(_log_poisson(deaths[exposure > 0], expected[exposure > 0]).mean())

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, indexed by the groups of ``by`` and the term, with Wald tests and rate ratios."""
        self._check_fitted()
        tables = []
        for code, fit in enumerate(self._fits):
            estimate, se = fit.beta[fit.basis.kept], np.linalg.norm(fit.root[fit.basis.kept], axis=1)
            lower, upper = interval(estimate, se, "amount", level)
            labels = {name: levels[code] for name, levels in self._groups.labels.items()}
            terms = np.array(fit.design.names, object)[fit.basis.kept]
            tables.append(
                pd.DataFrame({**labels, "term": terms, "estimate": estimate, "se": se, "lower": lower, "upper": upper})
            )
        return with_wald_tests(pd.concat(tables).set_index([*self._groups.labels, "term"]), True)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """The same as `coefficients`."""
        return self.coefficients(level=level)

    def rate_table(self) -> RateTable:
        """The fitted rates at every fitted age, year and stratum, with the distribution of the coefficients.

        The strata are the formula's other columns and those of ``by``.
        """
        self._check_fitted()
        frame = self._layout
        names: list[Hashable] = [*variables(self._fits[0].design.text, frame)]
        axes, grid = rate_grid(frame, self.age, self.year, names, list(self._groups.labels))
        cells, source = _cells(grid), np.full(axes.shape, -1)
        blocks: list[tuple[Array, Array]] = []
        for fit, own in self._by_group(cells):
            start, matrix = sum(len(block[0]) for block in blocks), fit.matrix(cells.take(own))
            source.flat[grid.index.to_numpy()[own]] = start + np.arange(len(own))
            blocks.append((matrix @ fit.beta, matrix @ fit.root))
        return table_of(Mortality.estimated(axes, LogNormal(blocks), source))

    def df_grid(self, X: Any, **df: Iterable[int]) -> pd.DataFrame:
        """Fit every combination of some degrees of freedom, as in Gauffin's tables 2 and 3.

        The formula holds a placeholder for each: with ``"deaths ~ rcs(age, {a}) + rcs(year, {y})"``, call
        ``df_grid(counts, a=range(1, 10), y=range(1, 10))``. This model itself is not fitted.

        Returns
        -------
        DataFrame
            One row a combination, with ``n_parameters``, ``deviance``, ``aic`` and ``bic``, and the excess of
            the last two over their least values, ``delta_aic`` and ``delta_bic``.
        """
        if not df or any(f"{{{name}}}" not in self.formula for name in df):
            raise ValueError(
                "Each keyword needs its placeholder in the formula: df_grid(X, a=range(1, 6)) for 'rcs(age, {a})'."
            )
        results = []
        for values in itertools.product(*map(as_list, df.values())):
            formula, chosen = self.formula, dict(zip(df, values, strict=True))
            for name, value in chosen.items():
                formula = formula.replace(f"{{{name}}}", str(value))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Dropped as aliased")  # n_parameters says as much.
                fit = clone(self).set_params(formula=formula).fit(X)
            results.append(
                {
                    **chosen,
                    "n_parameters": fit.n_parameters_,
                    "deviance": fit.deviance_,
                    "aic": fit.aic_,
                    "bic": fit.bic_,
                }
            )
        table = pd.DataFrame(results)
        return table.assign(delta_aic=table["aic"] - table["aic"].min(), delta_bic=table["bic"] - table["bic"].min())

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
        table = self.rate_table()
        cells = self._cells.frame.assign(age=self._cells.frame[self.age])
        if table.years is not None:
            cells["year"] = self._cells.frame[self.year]
        return plot_draws(table, cells, self._deaths, self._exposure, over, where, n_draws, random_state, ax)

    def _comparable(self, other: Any) -> float:
        ours, theirs = ([fit.n_cells_, fit._deaths.sum(), fit._exposure.sum(), fit._fraction] for fit in (self, other))
        if not np.allclose(ours, theirs, rtol=1e-10, atol=0):
            raise ValueError("The two fits differ in their counts or population_fraction. Fit both to the same data.")
        return self.dispersion_

    def _facts(self) -> Mapping[str, object]:
        return {
            "formula": self.formula,
            "cells": f"{self.n_cells_:,}",
            "deviance": f"{self.deviance_:,.1f} on {self.n_cells_ - self.n_parameters_:,} degrees of freedom",
            "AIC, BIC": f"{self.aic_:,.1f}, {self.bic_:,.1f}",
            "dispersion": f"{self.dispersion_:.3g}",
            "population fraction": f"{self._fraction:g}",
            **({"aliased": ", ".join(self.aliased_)} if self.aliased_ else {}),
        }

    def _preview(self) -> pd.DataFrame:
        return self.coefficients()[["estimate", "se", "lower", "upper", "p_value"]]


def _log_poisson(deaths: Array, expected: Array) -> Array:
    return xlogy(deaths, expected) - expected - gammaln(deaths + 1)
