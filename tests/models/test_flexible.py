"""Estimation FlexibleParametricRS, and the optimiser behind it."""

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, Hazards, constant_table
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import chi2, norm
from sklearn.exceptions import ConvergenceWarning

import relsurv_est as rs
from relsurv_est.design._splines import centile_knots
from relsurv_est.fitting import _newton
from relsurv_est.models._regression import predictor_of

FORMULA = "Surv(time, dead) ~ stage + age"
pytestmark = pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(
            ("FlexibleParametricRS", {"scale": scale, "df": 3, "tvc": "stage", "df_tvc": 2})
            for scale in ("hazard", "odds", "probit")
        ),
        *(
            ("FlexibleParametricRS", {"scale": scale, "df": 3, "completed": ["time"]})
            for scale in ("hazard", "probit", "log-hazard")
        ),
        ("PiecewiseExcessRS", {"intervals": [0, 1, 3, 8], "tvc": "stage"}),
        ("MultiplicativeRS", {}),
        ("MultiplicativeRS", {"baseline": "constant"}),
        ("TransformedRS", {}),
    ],
)
def test_score_and_information_are_the_derivatives(cohort, us, name, options):
    rng = np.random.default_rng(0)
    cohort["time"] = np.floor(cohort.time * 12) / 12 if "completed" in options else np.ceil(cohort.time * 52) / 52
    fit = getattr(rs, name)(FORMULA, us, period=("2002-01-01", "2012-12-31"), **options).fit(cohort)
    estimation = predictor_of(fit).estimation
    resample = _newton.Resample(rng.integers(0, 3, fit.n_patients_), rng.uniform(0.5, 2, fit.n_patients_))
    objective, theta = (
        estimation.likelihood.objective(resample),
        estimation.optimum.theta + rng.normal(0, 0.003, fit.n_parameters_),
    )
    _, score, information, *_ = objective(theta)
    up, down = ([objective(theta + step) for step in sign * 1e-5 * np.eye(len(theta))] for sign in (1, -1))
    assert_allclose(score, [(a[0] - b[0]) / 2e-5 for a, b in zip(up, down, strict=True)], rtol=1e-6, atol=1e-5)
    assert_allclose(information, [(b[1] - a[1]) / 2e-5 for a, b in zip(up, down, strict=True)], rtol=1e-5, atol=1e-4)
    assert_allclose(resample.mass @ estimation.likelihood.scores(theta, resample), score, atol=1e-7)


@pytest.mark.lifelines
@pytest.mark.parametrize(("scale", "peer"), [("hazard", "Weibull"), ("odds", "LogLogistic"), ("probit", "LogNormal")])
def test_one_degree_of_freedom_and_no_population_is_a_classical_model(cohort, scale, peer):
    import lifelines

    cohort["entry"] = np.where(cohort.index % 3, 0, cohort.time / 2)
    fit = rs.FlexibleParametricRS("Surv(time, dead, entry=entry) ~ age", constant_table(0), df=1, scale=scale).fit(
        cohort
    )
    columns = cohort[["time", "dead", "entry", "age"]].assign(age=cohort.age - 66)
    theirs = getattr(lifelines, f"{peer}AFTFitter")().fit(columns, "time", "dead", entry_col="entry")
    assert -1e-8 < fit.log_likelihood_ - theirs.log_likelihood_ < 1e-3  # lifelines stops a little short.
    assert_allclose(fit.predict(cohort[:3], [1, 5]).T, theirs.predict_survival_function(columns[:3], [1, 5]), atol=2e-4)


@pytest.mark.parametrize("scale", ["hazard", "odds", "probit"])
def test_the_log_likelihood_is_that_of_the_reported_coefficients(cohort, us, scale):
    fit = rs.FlexibleParametricRS("Surv(time, dead) ~ age", us, knots=[0.1, 1, 10], scale=scale).fit(cohort)
    beta, (low, middle, high) = fit.coefficients().estimate.to_numpy(), np.log([0.1, 1, 10])

    def log_survival(t):
        x = np.log(t)
        cubic = np.maximum(x - middle, 0) ** 3 - (np.maximum(x - low, 0) ** 3 + np.maximum(x - high, 0) ** 3) / 2
        eta = beta[0] + beta[1] * x + beta[2] * cubic / (high - low) ** 2 + beta[3] * cohort.age
        return {"hazard": -np.exp(eta), "odds": -np.log1p(np.exp(eta)), "probit": norm.logsf(eta)}[scale]

    t = cohort.time
    excess = (log_survival(t * (1 - 1e-6)) - log_survival(t * (1 + 1e-6))) / (2e-6 * t)
    value = (cohort.dead * np.log(Hazards(us, cohort, 21).own("rate", t) + excess) + log_survival(t)).sum()
    assert fit.log_likelihood_ == approx(value, abs=1e-5)
    assert (fit.aic_, fit.bic_) == approx((8 - 2 * value, 4 * np.log(1200) - 2 * value))
    assert fit.score(cohort) == approx((value - Hazards(us, cohort, 21).own("cumulative", t).sum()) / 1200)


def test_simulated_hazard_ratios_are_recovered(us):
    excess = rs.datasets.ExcessHazard(age_ratio=1.02, ratios={"sex": {"male": 1.5}})
    patients = rs.datasets.simulate_cohort(30_000, us, excess=excess, random_state=0)
    table = (
        rs.FlexibleParametricRS("Surv(time, dead) ~ sex + age", us)
        .fit(patients)
        .coefficients()
        .loc[["sex[T.male]", "age"]]
    )
    assert (np.abs(table.estimate - np.log([1.5, 1.02])) < 3 * table.se).all()
    assert_allclose(table.ratio_upper, np.exp(table.estimate + 1.959964 * table.se))


@pytest.mark.parametrize(("n", "df"), [(10, 5), (11, 3), (100, 4), (30, 6)])
def test_knots_are_statas_centiles(n, df):
    x = np.random.default_rng(n).normal(size=n)
    either_side = np.clip(np.linspace(0, 1, df + 1) + np.array([[-1e-9], [1e-9]]), 0, 1)
    assert_allclose(centile_knots(x, df, "x"), np.quantile(x, either_side, method="inverted_cdf").mean(axis=0))


@pytest.mark.parametrize("seed", range(25))
def test_small_awkward_cohorts_converge(us, seed):
    patients = rs.datasets.simulate_cohort(300, us, random_state=seed)
    rng = np.random.default_rng(seed)
    patients = patients.assign(year=patients.date.dt.year, marker=np.append(rng.normal(size=299), 60))
    options = {"period": ("2001-01-01", "2014-12-31")} if seed % 2 else {}
    formula, scale = "Surv(time, dead) ~ sex + rcs(age, 2) + year + marker", ("hazard", "odds", "probit")[seed % 3]
    fit = rs.FlexibleParametricRS(formula, us, df=3, scale=scale, max_time=10, **options).fit(patients)
    assert fit.converged_
    assert np.isfinite(fit.coefficients().se).all()


def test_uncentred_years_fit_as_centred_ones(cohort, us):
    cohort["year"] = cohort.date.dt.year
    raw, centred = (
        rs.FlexibleParametricRS(f"Surv(time, dead) ~ age * I({year}) + I(({year}) ** 2)", us, df=2).fit(cohort)
        for year in ("year", "year - 2002")
    )
    assert raw.log_likelihood_ == approx(centred.log_likelihood_, abs=1e-6)
    pd.testing.assert_frame_equal(raw.summary([5]), centred.summary([5]), rtol=1e-6)


def test_few_distinct_death_times_lower_the_degrees_of_freedom(cohort, us):
    with pytest.warns(rs.RelativeSurvivalWarning, match="too many ties in the death times for df=5"):
        fit = rs.FlexibleParametricRS("Surv(np.floor(time) + 0.5, dead) ~ age", us, max_time=3).fit(cohort)
    assert fit.converged_
    assert len(fit.knots_) <= 3


def test_a_group_with_no_excess_mortality_is_named_and_spoils_nothing_else(cohort, us):
    spared = cohort[:60].assign(stage="none", time=4.0, dead=0)
    with pytest.warns(rs.RelativeSurvivalWarning, match=r"no finite estimate of 'stage\[T.none\]':"):
        fit = rs.FlexibleParametricRS(FORMULA, us, df=3).fit(pd.concat([cohort, spared]))
    result, without = (
        fit.summary([5], by="stage"),
        rs.FlexibleParametricRS(FORMULA, us, df=3).fit(cohort).summary([5], by="stage"),
    )
    assert_allclose(result.estimate, [*without.estimate, 1], rtol=1e-5)
    assert_allclose(result.se[:2], without.se, rtol=1e-4)


def test_non_convergence_is_never_silent(cohort, us, monkeypatch):
    monkeypatch.setattr(_newton, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="Lower df"):
        fit = rs.FlexibleParametricRS(FORMULA, us).fit(cohort)
    assert not fit.converged_
    with pytest.warns(ConvergenceWarning):
        fit.summary([1])


def test_aliased_columns_are_dropped_and_reported(cohort, us):
    with pytest.warns(rs.RelativeSurvivalWarning, match="aliased.*'months'"):
        fit = rs.FlexibleParametricRS(f"{FORMULA} + months", us, df=2).fit(cohort.assign(months=12 * cohort.age + 3))
    assert fit.aliased_ == ["months"]
    pd.testing.assert_frame_equal(
        fit.coefficients(), rs.FlexibleParametricRS(FORMULA, us, df=2).fit(cohort).coefficients()
    )
    with pytest.warns(rs.RelativeSurvivalWarning, match="cannot determine the prediction for 1 row"):
        fit.predict(cohort[:1].assign(months=600), [1])


def test_deaths_at_time_zero_follow_the_stated_rule(cohort, us):
    cohort.loc[:3, ["time", "dead"]] = [[0, 1], [0, 1], [0, 0], [0.001, 1]]
    with pytest.warns(rs.RelativeSurvivalWarning, match="2 deaths at time 0 .* 0.0005 years"):
        fit = rs.FlexibleParametricRS(FORMULA, us, df=2).fit(cohort)
    cohort.loc[:1, "time"] = 0.0005
    assert fit.log_likelihood_ == approx(rs.FlexibleParametricRS(FORMULA, us, df=2).fit(cohort.drop(2)).log_likelihood_)


@pytest.mark.parametrize("name", ["FlexibleParametricRS", "PiecewiseExcessRS", "MultiplicativeRS"])
def test_weights_bring_a_sandwich_variance(cohort, us, name):
    cohort["w"] = np.random.default_rng(0).choice([1, 6], len(cohort))
    model = getattr(rs, name)(FORMULA, us, weights="w", max_time=3)
    result = rs.CohortBootstrap(model, 400, random_state=0).fit(cohort).coefficients().iloc[-2:]
    assert_allclose(result.se_conventional, result.se, rtol=3 / np.sqrt(800))
    assert_allclose(
        model.set_params(weights="w / 1e6").fit(cohort).coefficients().se[-2:], result.se_conventional, rtol=1e-6
    )


def test_likelihood_ratio_test(cohort, us):
    small, large = (rs.FlexibleParametricRS(formula, us, df=2).fit(cohort) for formula in (EVERYONE, FORMULA))
    statistic = 2 * (large.log_likelihood_ - small.log_likelihood_)
    assert (
        small.likelihood_ratio_test(large)
        == large.likelihood_ratio_test(small)
        == approx((statistic, 2, chi2.sf(statistic, 2)))
    )
    with pytest.raises(ValueError, match="same data"):
        large.likelihood_ratio_test(rs.FlexibleParametricRS(EVERYONE, us.scaled(2), df=2).fit(cohort))
    with pytest.warns(rs.RelativeSurvivalWarning, match="knots are not among"):
        small.likelihood_ratio_test(rs.FlexibleParametricRS(FORMULA, us, df=3).fit(cohort))


def test_a_negative_excess_hazard_is_reported_and_a_held_out_death_there_scores_finitely():
    rng = np.random.default_rng(0)
    # Nobody dies after year 2 until very late, though the population does.
    time = np.concatenate([rng.uniform(0, 2, 300), rng.uniform(2, 10, 30), np.full(300, 10)])
    patients = pd.DataFrame({"age": 80, "time": time, "dead": time < 10})
    table = rs.RateTable.from_frame(pd.DataFrame({"age": [0, 60], "rate": [1e-6, 0.04]}), year=None, rate="rate")
    fit = rs.FlexibleParametricRS(EVERYONE, table, df=4).fit(patients)
    with pytest.warns(rs.ModelFitWarning, match="excess hazard is negative"):
        hazards = fit.predict(patients[:1], time[:330], "excess_hazard")
    assert fit.n_negative_excess_ == (hazards < 0).sum(axis=1).item() > 0
    with pytest.warns(rs.RelativeSurvivalWarning, match="not positive at 1 death"):
        assert -25 < fit.score(pd.DataFrame({"age": [20], "time": 8.0, "dead": 1})) < -15


@pytest.mark.parametrize("terms", ["stage", "C(stage)", "C(stage, contr.treatment('late')):age", "C(band)"])
def test_an_unseen_level_is_an_error_that_names_it(cohort, us, terms):
    fit = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {terms}", us, df=1).fit(cohort.assign(band=cohort.index % 2))
    with pytest.raises(ValueError, match=r"not fitted in 1 row \(row 0: ('unknown'|7)\)"):
        fit.predict(cohort[:1].assign(stage="unknown", band=7), [1])


@pytest.mark.filterwarnings("ignore:Follow-up is in completed years, and some patients enter")
@pytest.mark.parametrize("entering", [(0, 1), (1, 3)])
def test_a_death_in_the_completed_year_of_an_exact_entry_falls_within_that_year(entering):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": 60.0, "life": rng.exponential(2, 100_000), "start": rng.uniform(*entering, 100_000)})
    rows = rows.query("life > start").assign(
        dead=lambda own: own.life < 10, years=lambda own: own.life.clip(0, 10) // 1
    )
    model = rs.FlexibleParametricRS("Surv(years, dead, entry=start) ~ 1", None, df=1, completed=["time"], max_time=10)
    found = model.fit(rows).summary([1, 5], data=rows[:1])
    assert (abs(found.estimate - np.exp(-found.time / 2)) < 3 * found.se).all()
