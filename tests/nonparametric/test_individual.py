"""The individual measure, and the classical regression models."""

import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, LATE, Hazards, constant_table
from numpy.testing import assert_allclose
from pytest import approx
from scipy.stats import kstest

import relsurv_est as rs

NO_EXCESS = rs.datasets.ExcessHazard(level=0)
FORMULA = "Surv(time, dead) ~ stage + age"


# Rows are split here without cluster=, to show that the likelihoods themselves do not change.
pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.ClusterWarning")


def split(cohort):
    """Each patient followed past a year as two rows."""
    long = cohort[cohort.time > 1]
    return pd.concat(
        [
            cohort.assign(entry=0.0, time=cohort.time.clip(upper=1), dead=cohort.dead * (cohort.time <= 1)),
            long.assign(entry=1.0),
        ]
    )


def test_y_is_uniform_when_the_population_rates_hold(us):
    table = us.at_year(2000)
    patients = rs.datasets.simulate_cohort(4000, table, excess=NO_EXCESS, closing_date="2200-01-01", random_state=0)
    fit = rs.IndividualRS(EVERYONE, table).fit(patients)
    assert kstest(fit.transform(patients).y, "uniform").pvalue > 0.01
    assert fit.population_test().p_value.item() > 0.01


@pytest.mark.parametrize("scale", ["probability", "cumulative_hazard"])
def test_the_transform_is_its_definition_and_inverts(cohort, us, scale):
    rows, hazards = split(cohort[:100]), Hazards(us, split(cohort[:100]), 21)
    fit = rs.IndividualRS(LATE, us, scale=scale)
    result = fit.fit_transform(rows)
    for ours, time in (("y", "time"), ("y_entry", "entry")):
        hazard = hazards.own("cumulative", rows[time])
        assert_allclose(result[ours], 1 - np.exp(-hazard) if scale == "probability" else hazard, atol=1e-13)
    assert_allclose(fit.inverse_transform(result), rows.time, rtol=1e-9)
    assert list(result.columns) == list(fit.get_feature_names_out())


def test_rows_that_are_not_at_risk_stay_in_place(cohort, us):
    result = rs.IndividualRS(EVERYONE, us, period=("2005-01-01", "2014-12-31")).fit_transform(cohort)
    assert list(result.y.isna()) == list(cohort.exit <= "2005-01-01")


@pytest.mark.lifelines
def test_the_curve_of_y_and_its_tests(cohort, us):
    from lifelines import KaplanMeierFitter
    from lifelines.statistics import logrank_test
    from lifelines.utils import median_survival_times

    # Among people of one age, censoring on the y scale is as innocent as in real time.
    cohort = rs.datasets.simulate_cohort(
        600, us, shares={"stage": {"early": 1, "late": 1}}, age_range=(74, 74.1), random_state=0
    )
    cohort = cohort.query("sex == 'male'")
    fit = rs.IndividualRS("Surv(time, dead) ~ stage", us).fit(cohort)
    early, late = (rows for _, rows in fit.transform(cohort).groupby("stage"))
    curve = KaplanMeierFitter().fit(late.y, late.dead, timeline=np.union1d(late.y, [0.2]))
    assert_allclose(
        fit.summary([0.2]).iloc[1][["estimate", "lower", "upper"]].astype(float),
        [curve.predict(0.2), *curve.confidence_interval_.loc[0.2]],
    )
    limits = median_survival_times(curve.confidence_interval_).to_numpy().ravel()
    assert_allclose(
        fit.median().iloc[1][["estimate", "lower", "upper"]].astype(float), [curve.median_survival_time_, *limits]
    )
    assert fit.logrank_test().statistic == approx(logrank_test(early.y, late.y, early.dead, late.dead).test_statistic)
    expected = -np.log1p(-late.y).sum()
    assert fit.population_test().statistic[1] == approx((late.dead.sum() - expected) ** 2 / expected)
    in_parts = rs.IndividualRS("Surv(time, dead, entry=entry) ~ stage", us).fit(split(cohort))
    # Without cluster= each row counts as a patient.
    pd.testing.assert_frame_equal(*(one.summary([0.05, 0.3]).drop(columns="n_patients") for one in (in_parts, fit)))
    with pytest.raises(ValueError, match="values of y"):
        fit.summary([5])


@pytest.mark.lifelines
@pytest.mark.parametrize("late", [False, True])
def test_the_cox_model_on_y_is_lifelines(cohort, us, late):
    from lifelines import CoxPHFitter

    rows = (split(cohort[:300]) if late else cohort.assign(entry=0.0)).assign(late=lambda d: 1.0 * (d.stage == "late"))
    fit = rs.TransformedRS("Surv(time, dead, entry=entry) ~ late + age", us).fit(rows)
    frame = rs.IndividualRS(LATE, us).fit_transform(rows)[["late", "age", "y", "y_event"] + ["y_entry"] * late]
    theirs = CoxPHFitter().fit(
        frame,
        "y",
        "y_event",
        entry_col="y_entry" if late else None,
        fit_options={"precision": 1e-10, "r_precision": 1e-14},
    )
    assert_allclose(fit.coefficients()[["estimate", "se"]], theirs.summary[["coef", "se(coef)"]], rtol=1e-5)
    assert fit.log_likelihood_ == approx(theirs.log_likelihood_)
    assert_allclose(fit.to_lifelines()[0].params_, theirs.params_, rtol=1e-4)
    if not late:
        y = 1 - us.expected_survival(rows[:1], [3]).to_numpy().item()
        curve = theirs.predict_survival_function(frame[:1])
        assert fit.predict(rows[:1], [3]).to_numpy().item() == approx(curve.loc[:y].to_numpy()[-1, 0], rel=1e-5)


@pytest.mark.lifelines
def test_the_multiplicative_model_with_one_rate_is_coxs_with_efrons_ties(cohort):
    from lifelines import CoxPHFitter

    cohort["time"] = np.floor(cohort.time * 4) / 4
    fit = rs.MultiplicativeRS("Surv(time, dead) ~ age", constant_table(0.03), completed=False).fit(cohort)
    theirs = CoxPHFitter().fit(
        cohort[["time", "dead", "age"]], "time", "dead", fit_options={"precision": 1e-10, "r_precision": 1e-14}
    )
    assert_allclose(fit.coefficients()[["estimate", "se"]], theirs.summary[["coef", "se(coef)"]], rtol=1e-5)
    assert fit.log_likelihood_ == approx(theirs.log_likelihood_)


def test_the_multiplicative_likelihood_and_prediction_are_their_definitions(cohort, us):
    rows = cohort.drop_duplicates("time")[:200]
    fit = rs.MultiplicativeRS("Surv(time, dead) ~ age", us).fit(rows)
    t, dead = rows.time.to_numpy(), rows.dead.to_numpy(bool)
    risk = Hazards(us, rows, 21).rate(t) * np.exp(fit.coefficients().estimate.item() * rows.age.to_numpy())[:, None]
    total = (risk * (t[:, None] >= t)).sum(axis=0)
    assert fit.log_likelihood_ == approx(np.log(risk.diagonal() / total)[dead].sum())
    assert_allclose(fit.predict(rows, [4])[4], np.exp(-(risk / total)[:, dead & (t <= 4)].sum(axis=1)))
    assert np.isnan(fit.summary([25]).estimate.item())


@pytest.mark.parametrize("name", ["MultiplicativeRS", "TransformedRS"])
def test_the_errors_of_cox_predictions_agree_with_the_bootstrap(cohort, us, name):
    fit = rs.CohortBootstrap(getattr(rs, name)(FORMULA, us), 400, random_state=0).fit(cohort)
    result = pd.concat([fit.summary([5], data=cohort[:30]), fit.contrast([5], data=cohort[:30], by="stage")])
    assert_allclose(result.se_conventional, result.se, rtol=3 / np.sqrt(800))


@pytest.mark.filterwarnings("ignore:The model expects")
def test_a_constant_baseline_gives_the_standardised_mortality_ratio(cohort, us):
    hazards = Hazards(us, cohort, 21)
    ratio = cohort.dead.sum() / hazards.own("cumulative", cohort.time).sum()
    for model in (
        rs.MultiplicativeRS(EVERYONE, us, baseline="constant"),
        rs.TransformedRS(EVERYONE, us, model="power"),
    ):
        row = model.fit(cohort).coefficients().iloc[0]
        assert (row.ratio, row.se) == approx((ratio, cohort.dead.sum() ** -0.5))
        assert_allclose(model.predict(cohort, [5])[5], np.exp(-ratio * hazards.cumulative(5)))
        # As in an excess hazard model, the population's own cumulative hazard is left out.
        whole = cohort.dead @ (np.log(ratio * hazards.own("rate", cohort.time)) - 1)
        assert model.log_likelihood_ == approx(whole + hazards.own("cumulative", cohort.time).sum())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("MultiplicativeRS", {}),
        ("MultiplicativeRS", {"baseline": "constant"}),
        ("TransformedRS", {}),
        ("TransformedRS", {"model": "power"}),
    ],
)
def test_relative_mortality_is_recovered(us, name, options):
    parts = [
        rs.datasets.simulate_cohort(5000, us.scaled(factor), excess=NO_EXCESS, random_state=factor).assign(x=x)
        for x, factor in enumerate([2, 5])
    ]
    row = getattr(rs, name)("Surv(time, dead) ~ x", us, **options).fit(pd.concat(parts)).coefficients().loc["x"]
    assert abs(row.estimate - np.log(2.5)) < 3 * row.se < 0.1


def test_the_piecewise_model_recovers_its_hazards(us):
    excess = rs.datasets.ExcessHazard(level=0.1, shape=1, age_ratio=1, ratios={"sex": {"male": 2.0}})
    patients = rs.datasets.simulate_cohort(20_000, us, excess=excess, random_state=0)
    fit = rs.PiecewiseExcessRS(
        "Surv(time, dead) ~ sex", us, intervals=[0, 1, 5], tvc="sex", period=("2000-01-01", "2010-12-31")
    )
    table = fit.fit(patients).coefficients()
    assert list(table.index) == ["band(0, 1]", "band(1, 5]", "sex[T.male]", "sex[T.male]:band(1, 5]"]
    assert (np.abs(table.estimate - np.log([0.1, 0.1, 2, 1])) < 3 * table.se).all()


def test_a_saturated_piecewise_model_is_deaths_over_time_less_the_population(cohort):
    fit = rs.PiecewiseExcessRS(LATE, constant_table(0.02), intervals=[0, 2, 6]).fit(split(cohort))
    t, dead = cohort.time, cohort.dead
    rates = [dead[t <= 2].sum() / t.clip(upper=2).sum(), dead[(t > 2) & (t <= 6)].sum() / (t.clip(2, 6) - 2).sum()]
    assert_allclose(fit.coefficients().ratio, np.array(rates) - 0.02)
    assert fit.n_deaths_ == dead[t <= 6].sum()


@pytest.mark.parametrize("name", ["MultiplicativeRS", "TransformedRS", "FlexibleParametricRS"])
def test_splitting_follow_up_into_rows_changes_nothing(cohort, us, name):
    whole = getattr(rs, name)(FORMULA, us).fit(cohort)
    parts = getattr(rs, name)("Surv(time, dead, entry=entry) ~ stage + age", us).fit(split(cohort))
    pd.testing.assert_frame_equal(parts.coefficients(), whole.coefficients(), rtol=1e-5)
