import numpy as np
import pandas as pd
import pytest
from known import CELLS, TABLE, in_episodes, net, simulate
from numpy.testing import assert_allclose
from pytest import approx
from sklearn.model_selection import GridSearchCV

import relsurv_est as rs

PEOPLE = pd.DataFrame({"age": [50.0, 80.0], "arm": "a", "area": 3})


def model(terms, **options):
    return rs.PenalizedExcessRS(f"Surv(time, dead) ~ {terms}", TABLE, **options)


@pytest.fixture(scope="module")
def patients():
    return simulate(3000, level=0.4, shape=0.5).assign(area=np.arange(3000) % 20)


@pytest.mark.parametrize("truth", [{"level": 0.9, "shape": 0.5}, {"level": 0.03, "shape": 1.2}])
def test_the_defaults_serve_a_lethal_and_a_mild_disease(truth):
    found = model("te(t, age)").fit(simulate(8000, **truth)).summary([0.1, 1, 8], data=PEOPLE, by="age")
    assert (np.abs(found.estimate - net(found.age, found.time, **truth)) < 3 * found.se).all()


@pytest.mark.parametrize("seed", range(6))
def test_it_converges_on_300_patients_where_terms_shrink_away(seed):
    cohort = simulate(300, seed, level=[0.05, 0.5][seed % 2]).assign(area=np.arange(300) % 10)
    fit = model(["s(age) + re(area)", "te(t, age) + re(area)", "s(t, by=arm) + arm + s(age) + re(area)"][seed % 3]).fit(
        cohort
    )
    assert fit.converged_
    assert fit.smooths().loc["re(area)", "sd_lower"] < 0.2


def test_with_a_line_in_log_time_it_is_the_weibull_model(patients):
    weibull = rs.FlexibleParametricRS("Surv(time, dead) ~ age", TABLE, df=1).fit(patients)
    fit = model("np.log(t) + age").fit(patients)
    assert (fit.log_likelihood_, fit.aic_) == approx((weibull.log_likelihood_, weibull.aic_), abs=1e-3)
    for measure in ("loss_in_life_expectancy", "crude_other"):
        ours, theirs = (one.summary([40], measure)[["estimate", "se"]] for one in (fit, weibull))
        assert_allclose(ours, theirs, rtol=1e-4)


def test_with_steps_in_time_it_is_the_piecewise_model(patients):
    bands = rs.PiecewiseExcessRS("Surv(time, dead) ~ arm", TABLE, intervals=[0, 1, 3, 15], tvc="arm").fit(patients)
    assert model("arm * (I(t > 1) + I(t > 3))").fit(patients).log_likelihood_ == approx(bands.log_likelihood_, abs=1e-4)


def test_a_rising_hazard_is_held_past_the_follow_up():
    cohort = simulate(3000, level=0.03, shape=2, censor=(3, 5))
    hazards = model("t").fit(cohort).predict(PEOPLE[:1], [2, cohort.time.max(), 10, 80], "excess_hazard").iloc[0]
    assert hazards.iloc[0] < hazards.iloc[1] == approx(hazards.iloc[2]) == approx(hazards.iloc[3])


def test_smooths_sum_to_zero_so_the_intercept_is_the_mean_log_hazard(patients):
    fit, some = model("s(t, df=3) + s(age)").fit(patients[:200]), patients[:200]
    logs = np.log(fit.predict(some, some.time, "excess_hazard").to_numpy().diagonal())
    assert list(fit.coefficients().index) == ["Intercept"]
    assert fit.coefficients().estimate.item() == approx(logs.mean())


def test_a_new_area_is_a_typical_one():
    area = np.arange(3000) % 20
    fit = model("re(area)").fit(simulate(3000, level=0.3 * np.exp(np.sin(area))).assign(area=area))
    with pytest.warns(rs.PredictionWarning, match="area=99 was not fitted.*typical"):
        typical, known = fit.predict(PEOPLE.assign(area=[99, 3]), [2], "excess_hazard")[2]
    assert np.log(known / typical) == approx(fit.random_effects().estimate[3])


@pytest.mark.filterwarnings("ignore:Nearly all the degrees")
def test_episodes_and_equal_weights_change_no_estimate(patients):
    terms = "s(t, knots=[0, 0.2, 1, 4, 15]) + age + re(area)"
    whole = model(terms).fit(patients).summary([5])
    parts = rs.PenalizedExcessRS(f"Surv(time, dead, entry=start) ~ {terms}", TABLE, cluster="id", weights="3 + 0 * age")
    found = parts.fit(in_episodes(patients, [1, 3])).summary([5])
    assert found.estimate.item() == approx(whole.estimate.item(), abs=1e-4)
    assert found.se.item() == approx(whole.se.item(), rel=0.05)


def test_a_basis_that_is_too_small_draws_a_warning():
    age = simulate(6000).age
    with pytest.warns(rs.ModelFitWarning, match=r"s\(age\) \(\d.\d of 4\)"):
        model("s(age, df=4)").fit(simulate(6000, level=0.4 * np.exp(1.5 * np.sin(age / 4))))


def test_a_search_finds_the_true_terms(patients):
    search = GridSearchCV(model("1"), {"formula": ["Surv(time, dead) ~ 1", "Surv(time, dead) ~ s(age)"]}, cv=2)
    assert search.fit(patients).best_params_["formula"].endswith("s(age)")


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ("I(t * age)", "mixes t with a column"),
        ("s(age):arm", "by=group"),
        ("s(age, k=5)", "df counts columns"),
        ("s(arm)", "holds categories"),
        ("te(t, age, df=[3])", "one entry for each"),
        ("s(age, df=1000)", "df must be"),
        ("re(t)", "has no groups"),
        ("s(time)", "outcome"),
        ("0 + s(age)", "intercept"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(patients, terms, said):
    with pytest.raises(ValueError, match=said):
        model(terms).fit(patients)


def test_a_column_called_t_is_refused(patients):
    with pytest.raises(ValueError, match="Rename it"):
        model("age").fit(patients.assign(t=1))


def test_the_plots_show_the_fit(patients):
    fit = model("te(t, age) + s(area, df=3) + re(arm)").fit(patients)
    surface, curve = fit.plot_smooths()
    assert (surface.get_xlabel(), curve.get_title()) == ("Years since diagnosis", "s(area)")
    x, y = curve.lines[-1].get_data()
    ends = np.log(fit.predict(PEOPLE.assign(age=60, area=x[[0, -1]]), [1], "excess_hazard")[1])
    assert y[-1] - y[0] == approx(ends[1] - ends[0])
    assert [label.get_text() for label in fit.plot_random_effects().get_xticklabels()] == list(
        fit.random_effects().sort_values("estimate").index
    )
    assert fit.plot_surface(5, data=PEOPLE[:1]).get_ylabel() == "Age at diagnosis (years)"


@pytest.mark.filterwarnings("ignore:Nearly all the degrees", "ignore:The fit has no finite")
def test_small_regions_borrow_strength():
    rng, shifts = np.random.default_rng(0), np.random.default_rng(1).normal(0, 0.15, 25)
    counts = pd.concat(
        [CELLS[40:100].assign(region=k, rate=CELLS.rate * np.exp(shift)) for k, shift in enumerate(shifts)]
    )
    counts["person_years"] = np.where(counts.region < 15, 0.5, 100)
    counts["deaths"] = rng.poisson(counts.rate * counts.person_years)
    pooled, apart = (rs.PopMortModel(f"deaths ~ s(age) + {term}").fit(counts) for term in ("re(region)", "C(region)"))
    errors = [np.log(fit.predict(counts) / counts.rate).std() for fit in (pooled, apart)]
    assert errors[0] < 0.6 * errors[1]
    assert pooled.smooths().loc["re(region)", "sd_lower"] < 0.15 < pooled.smooths().loc["re(region)", "sd_upper"]
    table = pooled.rate_table()
    draws = np.log([table.sample(k).rate(age=70, region=[0, 1]) for k in range(400)])
    assert np.diff(draws).std() == approx(np.hypot(*pooled.random_effects().se[:2]), rel=0.12)
    smaller = rs.PopMortModel("deaths ~ s(age) + re(region)", population_fraction=0.1).fit(counts)
    scaled = rs.PopMortModel("deaths ~ s(age) + re(region)").fit(
        counts.assign(deaths=counts.deaths / 10, person_years=counts.person_years / 10)
    )
    assert_allclose(smaller.predict(counts), scaled.predict(counts), rtol=1e-3)


def areas(seed, sd, n=1500, count=40):
    rng = np.random.default_rng(seed)
    area, effect = rng.integers(0, count, n), rng.normal(0, sd, count)
    return simulate(n, seed, level=0.2 * np.exp(effect[area])).assign(area=area), effect


def test_sampling_weights_and_copies_invent_no_differences():
    model, found = rs.PenalizedExcessRS("Surv(time, dead) ~ age + re(area)", TABLE, weights="w"), []
    for seed in range(8):
        patients = areas(seed, 0.0, 3000)[0].assign(w=lambda d: np.where(d.arm == "a", 10.0, 1.0))
        found.append(model.fit(patients[(patients.w == 1) | (patients.index % 10 == 0)]).smooths().p_value.iloc[-1])
    assert np.median(found) > 0.1
    patients = areas(0, 0.3)[0].assign(id=np.arange(1500), w=1.0)
    once = model.fit(patients).smooths().sd.iloc[-1]
    copied = model.set_params(cluster="id").fit(pd.concat([patients] * 4, ignore_index=True))
    assert copied.smooths().sd.iloc[-1] == approx(once, rel=0.05)


def test_the_intervals_of_levels_allow_for_an_uncertain_deviation():
    model, covered = rs.PenalizedExcessRS("Surv(time, dead) ~ age + re(area)", TABLE), []
    for seed in range(25):
        patients, effect = areas(seed, 0.1, 1000, 10)
        found = model.fit(patients).random_effects()
        covered += list(found.lower.lt(effect) & found.upper.gt(effect))
    assert np.mean(covered) > 0.92


def test_a_bootstrap_counts_the_error_of_shrinkage():
    model, patients = rs.PenalizedExcessRS("Surv(time, dead) ~ age + re(area)", TABLE), areas(1, 0.3)[0]
    ask = {"times": [5], "data": pd.DataFrame({"area": range(40), "age": 68.0}), "by": "area"}
    resampled = rs.CohortBootstrap(model, 40, "normal", 0).fit(patients).summary(**ask)
    assert resampled.se.mean() == approx(model.fit(patients).summary(**ask).se.mean(), rel=0.12)


def test_the_deviation_of_tiny_areas_has_a_modest_upper_limit():
    found = rs.PenalizedExcessRS("Surv(time, dead) ~ age + re(area)", TABLE).fit(areas(3, 0.3, 1200, 600)[0]).smooths()
    assert 0.3 < found.sd_upper.iloc[-1] < 1


@pytest.mark.filterwarnings("ignore:Nearly all the degrees")
def test_tied_times_leave_knots_where_the_deaths_are():
    patients = simulate(8000, level=0.9, shape=0.6)
    model = rs.PenalizedExcessRS("Surv(time, dead) ~ age", TABLE, completed=["time"])
    found = model.fit(patients.assign(time=np.floor(patients.time * 12) / 12)).summary([0.25, 1])
    assert (np.asarray(model.covariate_knots_["t"]) < patients.time[patients.dead].median() + 1 / 12).sum() >= 4
    exact = model.set_params(completed=None).fit(patients).summary([0.25, 1])
    assert (abs(found.estimate - exact.estimate) < exact.se / 2).all()
