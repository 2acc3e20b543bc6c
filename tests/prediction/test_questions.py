"""Cure, centiles, survivors, totals, and the intervals of marginal estimates."""

import numpy as np
import pandas as pd
import pytest
from differences import delta_method_errors
from known import CELLS, EVERYONE, TABLE, in_episodes, simulate
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate

import relsurv_est as rs

pytestmark = pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative", "ignore:Nearly all the degrees")

FORMULA, LOSS = "Surv(time, dead) ~ age + arm", "loss_in_life_expectancy"
ARMS = [{"arm": "a"}, {"arm": "b"}]
CURABLE = {"level": 0.8, "shape": 1, "slope": 0, "cured": 0.4}
MODELS = {
    "cure": lambda **options: rs.FlexibleParametricRS(FORMULA, TABLE, cure=True, df=3, tvc="arm", df_tvc=2, **options),
    "bands": lambda **options: rs.PiecewiseExcessRS(FORMULA, TABLE, intervals=[0, 1, 2, 4, 15], **options),
    "smooth": lambda **options: rs.PenalizedExcessRS(
        "Surv(time, dead) ~ s(t, df=4) + age + arm + re(area)", TABLE, **options
    ),
    "surface": lambda **options: rs.PenalizedExcessRS(
        "Surv(time, dead) ~ te(t, age, df=[4, 2]) + arm", TABLE, **options
    ),
}


@pytest.fixture(scope="module")
def patients():
    area = np.arange(1200) % 6
    return simulate(1200, **CURABLE | {"level": 0.8 * np.exp(np.sin(area))}).assign(area=area)


@pytest.fixture(scope="module", params=MODELS)
def model(request, patients):
    return MODELS[request.param]().fit(patients)


@pytest.mark.filterwarnings("ignore::relsurv_est.ModelFitWarning")
def test_every_gradient_is_that_of_finite_differences(model, patients):
    some = {"data": patients[:12]}
    measures = model._offered()
    falling = ["relative_survival", "all_cause_survival", *{"uncured_survival"} & set(measures)]

    def estimates(fit):
        return pd.concat([
            fit.summary([2.5, 25], measures, given=1, **some),
            fit.contrast([2.5, 25], measures, at=ARMS, excess_until=2.7, **some),
            fit.summary([4], "all_cause_death", total=True, by="area", **some),
            fit.quantile([0.2, 0.4], falling, by="arm", given=0.2, **some),
        ])  # fmt: skip

    assert_allclose(estimates(model).se, delta_method_errors(model, estimates), rtol=1e-5, atol=1e-9)


def test_a_centile_is_where_the_curve_falls_that_far(model, patients):
    found = model.quantile([0.1, 0.4, 0.99], by="arm")
    assert found.estimate.isna().tolist() == [False, False, True] * 2 or found.estimate[2] > 15
    for row in found.dropna().itertuples():
        assert model.summary([row.estimate], data=patients[patients.arm == row.arm]).estimate.item() == approx(
            1 - row.probability
        )
    assert model.quantile(0.4, by="arm", kind="difference").estimate.item() == approx(
        found.estimate[4] - found.estimate[1]
    )


def test_survivors_years_are_areas_under_their_curves(model, patients):
    some, times = patients[:40], np.linspace(2, 30, 1401)

    def area(measure):
        return integrate.simpson(model.summary(times, measure, data=some, given=2).estimate, x=times)

    years = model.summary([30], ["life_expectancy", "years_lost_disease", "years_lost_other"], data=some, given=2)
    assert list(years.estimate) == approx(
        [area(name) for name in ("all_cause_survival", "crude_disease", "crude_other")], abs=2e-3
    )
    # Each survivor is set against their own peers, and counts by their chance of having lived that long.
    alive, loss = model.predict(some, [2], "all_cause_survival")[2], model.predict(some, None, LOSS, given=2).iloc[:, 0]
    assert model.summary(None, LOSS, data=some, given=2).estimate.item() == approx(alive @ loss / alive.sum())


def test_the_share_beyond_follow_up_and_the_end_of_the_excess(model, patients):
    whole, within = (model.summary(times, LOSS).iloc[0] for times in (None, [patients.time.max()]))
    assert (whole.share_beyond_follow_up, within.share_beyond_follow_up) == approx(
        (1 - within.estimate / whole.estimate, 0)
    )
    capped = model.summary([1, 3, 50], excess_until=3).estimate
    assert list(capped) == approx(list(model.summary([1, 3, 3]).estimate))


@pytest.mark.parametrize(
    "make",
    [
        MODELS["cure"],
        lambda **options: rs.MultiplicativeRS(FORMULA, TABLE, **options),
        lambda **options: rs.TransformedRS(FORMULA, TABLE, **options),
        lambda **options: rs.PenalizedExcessRS("Surv(time, dead) ~ np.log(t) + t + age + arm", TABLE, **options),
    ],
)
@pytest.mark.filterwarnings("ignore::relsurv_est.ModelFitWarning")
def test_marginal_variances_are_those_of_the_derivatives_in_the_weights(make):
    patients = simulate(600, **CURABLE).assign(unit=np.arange(600) % 30)
    patients["w"] = np.where(patients.dead, 1, 4.0)
    fit, standard = make(weights="w", cluster="unit"), rs.Standard.internal([65])
    if hasattr(fit, "center_tvc"):
        fit.set_params(center_tvc=False)

    def results(frame):
        fit.fit(frame)
        return pd.concat([
            fit.summary([3], "all_cause_survival", by="arm", standard=standard),
            fit.contrast([3], ["all_cause_survival", "expected_survival"], by="arm"),
            fit.contrast([3], "all_cause_death", at=[{"age": 60}, {}], kind="ratio"),
            fit.summary([4], "all_cause_survival", given=1),
        ])  # fmt: skip

    found = results(patients)
    nudged = [results(patients.assign(w=patients.w * (1 + 1e-4 * (patients.unit == k)))).estimate for k in range(30)]
    slopes = (np.array(nudged) - found.estimate.to_numpy()) / 1e-4
    # The covariance of the fit with an internal standard's shares is left out, and a Cox baseline is taken in runs.
    assert_allclose(found.se, np.sqrt((slopes**2).sum(axis=0) * 30 / 29), rtol=0.04)


def test_the_mix_adds_the_variance_of_a_mean(patients):
    model = MODELS["bands"]().fit(patients)
    each = model.predict(patients, [5], "expected_survival")[5]
    assert model.summary([5], "expected_survival").se.item() == approx(each.std(ddof=0) / len(each) ** 0.5)
    assert model.summary([5], "expected_survival", data=patients).se.item() == 0


def test_episodes_are_averaged_as_patients(patients):
    whole = MODELS["bands"]().fit(patients).summary([5], "crude_other")
    split = MODELS["bands"](cluster="id").set_params(formula="Surv(time, dead, entry=start) ~ age + arm")
    found = split.fit(in_episodes(patients, [1, 3])).summary([5], "crude_other")
    assert found.estimate.item() == approx(whole.estimate.item())
    assert found.se.item() == approx(whole.se.item(), rel=0.05)


def test_cure_finds_the_cured_and_warns_where_there_are_none():
    fit = rs.FlexibleParametricRS(EVERYONE, TABLE, cure=True).fit(simulate(8000, **CURABLE))
    cured, median = fit.summary(measure="cure_fraction").iloc[0], fit.quantile(0.5, "uncured_survival").iloc[0]
    assert cured.lower < 0.4 < cured.upper
    assert median.estimate == approx(np.log(2) / 0.8, abs=3 * median.se)
    assert fit.summary(measure="cure_fraction", given=2).estimate.item() == approx(
        cured.estimate / fit.summary([2]).estimate.item()
    )
    assert (len(fit.knots_), fit.n_parameters_) == (7, 6)
    with pytest.warns(rs.ModelFitWarning, match="do not show that anyone is cured"):
        fit.fit(simulate(2000))
    with pytest.raises(ValueError, match="Choose from"):
        fit.set_params(cure=False).fit(simulate(500)).summary(measure="cure_fraction")


def test_avoidable_deaths_keep_each_persons_own_life_table(cohort, us):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ sex + age", us, df=2).fit(cohort)
    men = cohort.query("sex == 'male'")
    avoided = model.contrast([5], "all_cause_death", data=men, at=[{}, {"sex": "female"}], excess_only=True, total=True)
    gain = (model.predict(men.assign(sex="female"), [5]) - model.predict(men, [5])) * us.expected_survival(men, [5])
    assert avoided.estimate.item() == approx(-gain[5].sum())
    with pytest.raises(ValueError, match="the model does not use"):
        model.summary([5], at={"date": 2000.0}, excess_only=True)
    with pytest.raises(ValueError, match="cannot be summed"):
        model.summary([5], "excess_hazard", total=True)
    with pytest.raises(ValueError, match="subtract the totals"):
        model.summary([5], "all_cause_death", total=True, given=1)


def test_without_a_table_the_model_is_of_all_causes(patients):
    alone = rs.PiecewiseExcessRS(EVERYONE, None, intervals=[0, 15]).fit(patients[["time", "dead"]])
    rate = patients.dead.sum() / patients.time.sum()
    with pytest.warns(rs.PredictionWarning, match="rises with age"):
        assert alone.summary(measure="life_expectancy").estimate.item() == approx(1 / rate, abs=1e-3)
    assert alone.quantile().iloc[0][["measure", "estimate"]].tolist() == [
        "all_cause_survival",
        approx(np.log(2) / rate),
    ]
    with pytest.raises(ValueError, match="Choose from"):
        alone.summary(measure=LOSS)


def test_a_set_date_leaves_the_age_and_a_set_age_reaches_the_table(patients):
    dated = patients.assign(date=np.linspace(2000, 2010, 1200)).eval("born = date - age")
    by_age, by_birth = (
        MODELS["bands"](**options).set_params(formula=FORMULA + " + date").fit(dated)
        for options in ({}, {"birth_date": "born"})
    )
    for at in ({"date": 2011.0}, {"age": 50}):
        assert by_birth.summary(None, LOSS, at=at).estimate.item() == approx(
            by_age.summary(None, LOSS, at=at).estimate.item()
        )


@pytest.mark.parametrize("terms", ["{year}", "arm * {year}"])
def test_the_origin_of_a_time_varying_covariate_does_not_matter(patients, terms):
    dated = patients.assign(year=np.arange(1200) % 20 + 1990)
    fits = [
        rs.FlexibleParametricRS(f"Surv(time, dead) ~ {text}", TABLE, df=4, tvc=text, df_tvc=3).fit(dated)
        for text in (terms.format(year="year"), terms.format(year="I(year - 2000)"))
    ]
    assert fits[0].log_likelihood_ == approx(fits[1].log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("per_year", [1, 4, 12])
@pytest.mark.filterwarnings("ignore:There are too many ties")
def test_a_flexible_model_of_completed_units_is_that_of_exact_times(per_year):
    exact, model = simulate(20_000, level=0.9, shape=0.6), rs.FlexibleParametricRS(FORMULA, TABLE, df=3)
    right = model.fit(exact).summary([1, 5]).estimate
    rounded = exact.assign(time=np.floor(exact.time * per_year) / per_year)
    assert_allclose(model.set_params(completed=True).fit(rounded).summary([1, 5]).estimate, right, atol=0.004)


def test_fitted_deaths_far_from_the_observed_ones_draw_a_warning():
    with pytest.warns(rs.ModelFitWarning, match="times as many deaths by time 1"):
        rs.PiecewiseExcessRS(EVERYONE, TABLE, intervals=[0, 15]).fit(simulate(2000, shape=0.4)).summary([1])
    with pytest.warns(rs.ModelFitWarning) as said:
        rs.PiecewiseExcessRS(EVERYONE, TABLE, intervals=[0, 15]).fit(simulate(3000, level=1e-9, ratio=0.6))
    assert any("outlive the life table" in str(one.message) for one in said)


@pytest.mark.filterwarnings("ignore:The model expects")
def test_scores_and_aic_compare_across_bands_and_classes():
    patients = simulate(3000, level=1e-9, ratio=3)
    ratio, excess = (
        rs.MultiplicativeRS(EVERYONE, TABLE, baseline="constant"),
        rs.PiecewiseExcessRS(EVERYONE, TABLE, intervals=[0, 15]),
    )
    assert ratio.fit(patients).aic_ < excess.fit(patients).aic_
    # Under one constant rate the two are the same model.
    flat = rs.RateTable.from_frame(CELLS[:1].assign(rate=0.01), year=None, rate="rate")
    assert ratio.set_params(rate_table=flat).fit(patients).aic_ == approx(
        excess.set_params(rate_table=flat).fit(patients).aic_
    )
    short = rs.PiecewiseExcessRS(EVERYONE, flat, intervals=[0, 1]).fit(patients)
    hazard = short.summary([0.5], "excess_hazard").estimate.item()
    total = 0.01 + hazard
    assert short.score(patients) == approx(patients.dead.mean() * np.log(total) - total * patients.time.mean())


def test_a_table_that_stops_too_early_for_a_lifetime_is_named():
    short = rs.RateTable.from_frame(CELLS[:80], year=None, rate="rate")
    fit = rs.FlexibleParametricRS(EVERYONE, short, df=1).fit(simulate(500, ages=(45, 60)))
    with pytest.warns(rs.LifeTableWarning, match="stops at age 79.*life expectancy"):
        fit.summary(measure=LOSS)


def test_the_transformed_model_warns_of_a_covariate_that_goes_with_follow_up():
    eras = [
        simulate(1000, k, level=0.05, slope=0, shape=1, censor=span).assign(era=k)
        for k, span in enumerate([(10, 20), (1, 6)])
    ]
    with pytest.warns(rs.CensoringWarning, match="according to 'era'"):
        rs.TransformedRS("Surv(time, dead) ~ era", TABLE).fit(pd.concat(eras))


def test_a_suggestion_never_leads_to_another_model(patients):
    with pytest.raises(ValueError, match="is written scale='log-hazard'"):
        rs.FlexibleParametricRS(EVERYONE, TABLE, scale="lnhazard").fit(patients)


def test_plots_name_both_sides_and_call_no_spline_column_a_ratio(patients):
    model = rs.FlexibleParametricRS("Surv(time, dead) ~ rcs(age, 3) + arm", TABLE).fit(patients)
    assert model.plot(5, at=ARMS, kind="ratio").get_legend().texts[0].get_text() == "arm = b vs arm = a"
    assert [label.get_text() for label in model.plot_coefficients().get_yticklabels()] == ["arm[T.b]"]
    assert model.plot_coefficients("rcs(age, 3)[1]").get_xlabel() == "Coefficient"
    assert [panel.get_title() for panel in model.plot_stacked(5, by="arm")] == ["arm = a", "arm = b"]
    assert_allclose(
        model.covariate_knots_["age"], np.quantile(patients.age, [0, 1 / 3, 2 / 3, 1], method="averaged_inverted_cdf")
    )


@pytest.mark.lifelines
def test_an_exit_on_day_0_goes_to_lifelines_under_late_entry(patients):
    rows = patients[:200].assign(entry=lambda d: d.time / 2 * (d.index % 3 == 1))
    rows.loc[0, "time"] = 0.0
    fit = rs.TransformedRS("Surv(time, dead, entry=entry) ~ arm", TABLE).fit(rows)
    assert fit.to_lifelines()[0].params_.item() == approx(fit.coefficients().estimate.item(), abs=1e-4)


def test_survivors_years_lost_are_those_of_a_cohort_that_starts_then():
    patients, measures = simulate(1500), ["years_lost_disease", "years_lost_other"]
    fit = rs.ReferenceAdjustedCrude("Surv(time, dead) ~ 1", TABLE)
    found = fit.fit(patients).summary([6], measures, given=2)
    later = fit.fit(patients.query("time > 2").eval("age = age + 2").eval("time = time - 2")).summary([4], measures)
    assert_allclose(found[["estimate", "se"]], later[["estimate", "se"]], rtol=1e-4)


def cured_soon(n, share, seed=0):
    """The uncured are all but gone by three years."""
    rng, patients = np.random.default_rng(seed + 1), simulate(n, seed, level=1e-12, censor=(5, 15))
    disease = np.where(rng.random(n) < share, np.inf, rng.weibull(1.1, n) / 2)
    return patients.assign(dead=patients.dead | (disease < patients.time), time=np.minimum(disease, patients.time))


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_the_cure_fraction_of_a_disease_that_kills_early(share):
    found = rs.FlexibleParametricRS("Surv(time, dead) ~ 1", TABLE, cure=True).fit(cured_soon(20_000, share))
    row = found.summary(measure="cure_fraction").iloc[0]
    assert abs(row.estimate - share) < 2.5 * row.se


def test_cure_with_no_other_cause_of_death():
    rng = np.random.default_rng(0)
    death = np.where(rng.random(3000) < 0.45, np.inf, rng.weibull(1.1, 3000))
    patients = pd.DataFrame({"time": np.minimum(death, 12), "dead": death < 12})
    found = rs.FlexibleParametricRS("Surv(time, dead) ~ 1", None, cure=True).fit(patients)
    assert found.summary(measure="cure_fraction").estimate.item() == approx(1 - patients.dead.mean(), abs=0.005)


def test_a_model_of_no_excess_is_not_trusted():
    with pytest.warns(rs.RelativeSurvivalWarning) as said:
        rs.FlexibleParametricRS("Surv(time, dead) ~ 1", TABLE, df=1).fit(simulate(2000, level=0.003))
    assert any("no clear excess" in str(one.message) for one in said)


def test_a_centile_among_tied_deaths_has_an_interval():
    patients = simulate(20_000, level=2)
    fit = rs.PoharPerme("Surv(time, dead) ~ 1", TABLE, completed=False)
    found = fit.fit(patients.assign(time=np.ceil(patients.time * 12) / 12)).quantile(0.25).iloc[0]
    assert found.lower < fit.fit(patients).quantile(0.25).estimate.item() < found.upper
