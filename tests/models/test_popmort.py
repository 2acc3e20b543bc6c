"""PopMortModel, and the simulator of population counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import poisson
from sklearn.linear_model import PoissonRegressor

import relsurv_est as rs

FORMULA = "deaths ~ sex + age + year"


def test_the_fit_is_a_poisson_regression(counts):
    fit = rs.PopMortModel(FORMULA).fit(counts)
    design = np.column_stack([counts.sex == "male", counts.age, counts.year - 2000])
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(
        design, counts.deaths / counts.person_years, counts.person_years
    )
    assert_allclose(fit.predict(counts), peer.predict(design), rtol=1e-8)
    expected, design = (
        peer.predict(design) * counts.person_years.to_numpy(),
        np.column_stack([np.ones(len(design)), design]),
    )
    assert_allclose(
        fit.summary().se[1:], np.sqrt(np.linalg.inv((design.T * expected) @ design).diagonal())[1:], rtol=1e-6
    )
    value = poisson.logpmf(counts.deaths, expected).sum()
    assert (fit.log_likelihood_, fit.aic_, fit.score(counts)) == approx((value, 8 - 2 * value, value / len(counts)))
    assert fit.deviance_ == approx(2 * (poisson.logpmf(counts.deaths, counts.deaths).sum() - value))
    pearson = ((counts.deaths - expected) ** 2 / expected).sum() / (len(counts) - 4)
    assert_allclose(
        rs.PopMortModel(FORMULA, dispersion="pearson").fit(counts).summary().se, np.sqrt(pearson) * fit.summary().se
    )


def test_simulated_counts_have_the_tables_rates(counts, us):
    expected = counts.person_years * us.rate(age=counts.age, year=counts.year, sex=counts.sex)
    assert abs(counts.deaths.sum() - expected.sum()) < 3 * np.sqrt(expected.sum())
    assert_allclose(counts.groupby("year").person_years.sum(), 20_000)


def test_a_population_fraction_is_a_smaller_population(counts):
    fraction = rs.PopMortModel(FORMULA, population_fraction=0.1).fit(counts)
    smaller = rs.PopMortModel("deaths / 10 ~ sex + age + year", exposure="person_years / 10").fit(counts)
    pd.testing.assert_frame_equal(fraction.coefficients(), smaller.coefficients(), rtol=1e-5)
    assert (fraction.deviance_, fraction.bic_) == approx((smaller.deviance_, smaller.bic_))


def test_draws_have_the_coefficients_distribution(counts):
    fit = rs.PopMortModel(FORMULA).fit(counts)
    table, rng = fit.rate_table(), np.random.default_rng(0)
    ratios = [
        np.diff(np.log(table.sample(rng).rate(age=70, year=2000, sex=["female", "male"]))).item() for _ in range(500)
    ]
    term = fit.coefficients().loc["sex[T.male]"]
    assert np.mean(ratios) == approx(term.estimate, abs=3 * term.se / np.sqrt(500))
    assert np.std(ratios) == approx(term.se, rel=3 / np.sqrt(1000))


def test_the_table_covers_cells_that_are_empty_or_absent(counts):
    sparse = counts.assign(cohort=counts.year - counts.age).drop(index=[5, 900])
    sparse.loc[sparse.age == 99, ["deaths", "person_years"]] = 0
    fit = rs.PopMortModel("deaths ~ sex + rcs(age, 2) + cohort").fit(sparse)
    cells = fit.rate_table().to_frame()
    assert list(cells.columns) == ["sex", "year", "age", "rate"]
    assert len(cells) == len(counts)
    assert_allclose(cells.rate, fit.predict(cells.assign(cohort=cells.year - cells.age)))


def test_regions_are_fitted_and_redrawn_apart(counts, us):
    other = rs.datasets.simulate_population(us.scaled(2), 5000, years=range(2000, 2010), random_state=0)
    fit = rs.PopMortModel(FORMULA, by="region").fit(pd.concat([counts.assign(region="a"), other.assign(region="b")]))
    alone, table = rs.PopMortModel(FORMULA).fit(other), fit.rate_table()
    pd.testing.assert_frame_equal(fit.coefficients().loc["b"], alone.coefficients())
    assert_allclose(table.rate(age=other.age, year=other.year, sex=other.sex, region="b"), alone.predict(other))
    draws = np.array([table.sample(seed).rate(age=70, year=2005, sex="male", region=["a", "b"]) for seed in range(300)])
    assert abs(np.corrcoef(draws.T)[0, 1]) < 3 / np.sqrt(300)


def test_a_model_without_years_gives_a_table_without_them(counts):
    table = rs.PopMortModel("deaths ~ C(age)").fit(counts.query("age >= 60").drop(columns="year")).rate_table()
    totals = counts.query("age == 70").sum(numeric_only=True)
    assert (table.years, table.rate(age=70.5)) == (None, approx(totals.deaths / totals.person_years))


def test_model_choice(counts):
    grid = rs.PopMortModel("deaths ~ rcs(age, {a}) + rcs(year, {y})").df_grid(counts, a=[1, 2], y=[1, 3])
    small, large = (rs.PopMortModel(f"deaths ~ rcs(age, {df}) + year").fit(counts) for df in (1, 2))
    assert list(grid.query("y == 1").aic) == approx([small.aic_, large.aic_])
    assert large.likelihood_ratio_test(small)[:2] == approx((small.deviance_ - large.deviance_, 1))


def test_faulty_counts(counts):
    with pytest.raises(ValueError, match="'deaths' is missing"):
        rs.PopMortModel(FORMULA).fit(counts.assign(deaths=counts.deaths.mask(counts.index == 3)))
    with pytest.raises(ValueError, match="negative"):
        rs.PopMortModel(FORMULA).fit(counts.assign(person_years=-1))
    with pytest.warns(rs.RelativeSurvivalWarning, match="deaths but no person-years"):
        rs.PopMortModel(FORMULA).fit(counts.assign(person_years=counts.person_years.mask(counts.age == 90, 0)))


def test_a_year_with_missing_counts_gets_the_models_rates(counts):
    with pytest.warns(rs.RelativeSurvivalWarning, match="Dropped 164 rows"):
        fit = rs.PopMortModel(FORMULA, missing="drop").fit(
            counts.assign(deaths=counts.deaths.mask(counts.year == 2000))
        )
    assert_allclose(fit.rate_table().to_frame().rate, fit.predict(counts))


def test_a_vast_grid_is_refused_at_once(counts):
    with pytest.raises(ValueError, match="over 1,000 combinations"):
        rs.PopMortModel("deaths ~ rcs(age, {a})").df_grid(counts, a=range(1, 10**12))
