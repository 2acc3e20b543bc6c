"""Formulas with smooths and random effects fit what their writer meant, with intervals that hold."""

import numpy as np
import pytest
from known import TABLE, simulate
from numpy.testing import assert_allclose
from pytest import approx

import relsurv_est as rs

pytestmark = pytest.mark.filterwarnings("ignore:Nearly all the degrees")


def fitted(terms, patients, **options):
    return rs.PenalizedExcessRS(f"Surv(time, dead) ~ {terms}", TABLE, **options).fit(patients)


@pytest.fixture(scope="module")
def staged():
    k = np.arange(9000) % 3
    patients = simulate(9000, level=np.array([0.08, 0.2, 0.5])[k], shape=np.array([0.6, 1.3, 0.7])[k], slope=0)
    return patients.assign(code=k + 1, stage=np.array(["I", "II", "III"])[k], late=1 * (k == 2))


@pytest.mark.parametrize("terms", ["s(t, by=late) + late", "s(t, by=late)", "late + np.log(t):late"])
def test_a_function_of_time_that_a_number_multiplies_is_no_baseline(staged, terms):
    two = staged.query("code != 2")
    model = fitted(terms, two)
    assert "s(t)" in model.smooths().index
    assert_allclose(model.summary([1], by="late").estimate, np.exp([-0.08, -0.5]), atol=0.02)


@pytest.mark.parametrize(
    "terms",
    [
        "s(t, by=code) + factor(code)",
        "s(t, by=code) + C(code, Sum)",
        "s(t, by=stage)",
        "s(t, by=code) + code.astype(str)",
        "s(t, by=stage) + C(code)",
        "s(t, by=C(code))",
    ],
)
def test_each_group_gets_its_curve_and_its_main_effect(staged, terms):
    expected = fitted("s(t, by=stage) + stage", staged).predict(staged[:3], [1, 5])
    assert_allclose(expected[1], np.exp([-0.08, -0.2, -0.5]), atol=0.02)
    assert_allclose(fitted(terms, staged).predict(staged[:3], [1, 5]), expected, atol=1e-5)


def test_a_random_effect_is_a_main_effect(staged):
    model = fitted("s(t, by=code) + re(code)", staged)
    assert list(model.coefficients().index) == ["Intercept"]
    assert_allclose(model.predict(staged[:3], [1])[1], np.exp([-0.08, -0.2, -0.5]), atol=0.02)


def test_a_population_model_gets_the_main_effect_too(counts):
    short, whole = (rs.PopMortModel(f"deaths ~ s(age, by=sex) + year{more}").fit(counts) for more in ("", " + sex"))
    assert_allclose(short.predict(counts), whole.predict(counts), rtol=1e-6)


@pytest.fixture(scope="module")
def hospitals():
    rng = np.random.default_rng(0)
    region, hospital = rng.integers(1, 7, (2, 4000))
    level = 0.15 * np.exp(rng.normal(0, 0.4, (7, 7)))[region, hospital]
    return simulate(4000, level=level).assign(region=region, hospital=hospital, unit=10 * region + hospital)


@pytest.mark.parametrize(
    ("terms", "spelt_out"),
    [
        ("re(region/hospital)", "re(region) + re(unit)"),
        ("re(region:hospital)", "re(unit)"),
        ("re(C(region) / `hospital`)", "re(region) + re(10 * region + hospital)"),
        ("re(region/hospital:arm)", "re(region) + re(unit:arm)"),
        ("re(region/hospital) + re(region/arm)", "re(region) + re(unit) + re(region:arm)"),
        ("re(unit / 10)", "re(unit)"),
    ],
)
def test_nested_and_combined_random_effects(hospitals, terms, spelt_out):
    ours, theirs = (fitted(f"np.log(t) + {one}", hospitals).predict(hospitals[:40], [5]) for one in (terms, spelt_out))
    assert_allclose(ours, theirs, atol=1e-6)


def test_the_levels_of_a_nested_effect(hospitals):
    model = fitted("np.log(t) + re(region/hospital)", hospitals)
    assert list(model.smooths().index) == ["re(region)", "re(region:hospital)"]
    assert list(model.random_effects("re(region:hospital)").index[:2]) == ["1:1", "1:2"]
    assert_allclose(model.predict(hospitals[:5].astype({"hospital": float}), [5]), model.predict(hospitals[:5], [5]))
    with pytest.warns(rs.PredictionWarning, match="region=1, hospital=9 was not fitted"):
        model.predict(hospitals[:1].assign(region=1, hospital=9), [5])


@pytest.mark.parametrize("codes", ["region + hospital", "region * hospital", "region - hospital", "1 | hospital"])
def test_arithmetic_that_merges_groups_is_refused(hospitals, codes):
    with pytest.raises(ValueError, match=r"re\(a/b\)"):
        fitted(f"re({codes})", hospitals)


@pytest.mark.parametrize(("terms", "cluster"), [("re(h)", "h"), ("re(h)", "pair"), ("re(h) + re(h:arm)", "h")])
def test_random_effects_within_clusters_keep_their_errors(terms, cluster):
    rng = np.random.default_rng(1)
    h, effects = np.arange(12_000) % 80, rng.normal(0, 0.25, 80)
    patients = simulate(len(h), level=0.15 * np.exp(effects[h]), slope=0).assign(h=h, pair=h // 2)
    plain, robust = (fitted(f"np.log(t) + {terms}", patients, cluster=one) for one in (None, cluster))
    levels = robust.random_effects("re(h)")
    assert levels.se.mean() == approx(plain.random_effects("re(h)").se.mean(), rel=0.05)
    assert ((levels.lower < effects) & (effects < levels.upper)).mean() > 0.88
    assert_allclose(robust.coefficients().se, plain.coefficients().se, rtol=0.25)


TIMES = np.linspace(0.2, 7, 18)


def peaked(t):
    return 0.5 * np.exp(-((t - 2.5) ** 2) / 2)


def with_a_peaked_ratio(n, seed):
    rng, edges = np.random.default_rng(seed), np.linspace(0, 12, 1201)
    middles, x = edges[1:] - 0.005, np.arange(n) % 2
    draws = rng.exponential(size=n)
    hazards = [0.25 * (middles + 0.1) ** -0.3 * np.exp(k * peaked(middles)) for k in (0, 1)]
    death = np.choose(x, [np.interp(draws, np.append(0, np.cumsum(one) / 100), edges) for one in hazards])
    others = simulate(n, seed + 1000, level=1e-12, censor=(3, 10))
    return others.assign(x=x, dead=others.dead | (death < others.time), time=np.minimum(death, others.time))


def ratios(model, patients):
    return model.contrast(TIMES, "excess_hazard", kind="ratio", data=patients[:1], at=[{"x": 0}, {"x": 1}])


def test_bands_of_a_smooth_ratio_count_the_error_of_the_smoothness():
    """Taking the smoothness as known, they cover 81%."""
    truth, covered = np.exp(peaked(TIMES)), []
    for seed in range(40):
        patients = with_a_peaked_ratio(1000, seed)
        band = ratios(fitted("s(t) + s(t, by=x)", patients), patients)
        covered.append((band.lower <= truth) & (truth <= band.upper))
    assert np.mean(covered) > 0.9


@pytest.mark.filterwarnings("ignore::relsurv_est.ModelFitWarning")
def test_the_error_of_the_smoothness_stays_in_proportion_where_excess_deaths_are_few():
    rows = [fitted("s(t) + s(age)", simulate(600, seed, level=0.03)).summary([5]).iloc[0] for seed in range(30)]
    spread = np.std([row.estimate for row in rows], ddof=1)
    errors = np.array([row.se for row in rows])
    assert np.median(errors) == approx(spread, rel=0.35)
    assert errors.max() < 3 * spread


def test_a_bootstrap_counts_it_too():
    patients = with_a_peaked_ratio(1000, 0)
    model = rs.PenalizedExcessRS("Surv(time, dead) ~ s(t) + s(t, by=x)", TABLE)
    band = ratios(rs.CohortBootstrap(model, 200, random_state=0).fit(patients), patients)
    assert (band.se / band.se_conventional).mean() == approx(1, abs=0.12)


@pytest.mark.parametrize("kind", [rs.FlexibleParametricRS, rs.PiecewiseExcessRS])
def test_codes_that_are_categories_in_the_formula_and_a_number_in_tvc(staged, kind):
    model = kind("Surv(time, dead) ~ C(code)", TABLE, max_time=3)
    with pytest.warns(rs.CodingWarning, match=r"C\(code\) in tvc="):
        model.set_params(tvc="code").fit(staged)
    for tvc in ("C(code)", "I(code)"):
        model.set_params(tvc=tvc).fit(staged)
    model.set_params(formula="Surv(time, dead) ~ C(late)", tvc="late").fit(staged)
