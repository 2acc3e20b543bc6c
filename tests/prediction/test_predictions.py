"""The prediction path of the excess-hazard models."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from differences import delta_method_errors
from direct import EVERYONE, Hazards, constant_table
from numpy.testing import assert_allclose
from pytest import approx

import relsurv_est as rs

pytestmark = pytest.mark.filterwarnings("ignore:The fitted excess hazard is negative")
FORMULA = "Surv(time, dead) ~ stage + rcs(age, 2)"
MODELS = [
    *(
        ("FlexibleParametricRS", {"df": 3, "tvc": "stage", "df_tvc": 2, "scale": scale})
        for scale in ("hazard", "odds", "probit")
    ),
    ("PiecewiseExcessRS", {"intervals": [0, 0.3, 2, 7], "tvc": "stage"}),
]


@pytest.fixture(scope="module", params=MODELS, ids=["hazard", "odds", "probit", "piecewise"])
def model(request, _cohort, us):
    return getattr(rs, request.param[0])(FORMULA, us, **request.param[1]).fit(_cohort)


@pytest.fixture(scope="module")
def flexible(_cohort, us):
    return rs.FlexibleParametricRS(FORMULA, us, df=3).fit(_cohort)


@pytest.mark.parametrize("abridged", [False, True])
def test_integrals_agree_with_a_fine_grid(model, cohort, us, abridged):
    people = cohort[:4].assign(age=[21.3, 48.0, 70.6, 84.2])
    table = rs.RateTable.from_frame(us.to_frame().query("age % 10 == 0"), by="sex", rate="rate") if abridged else us
    hazards = Hazards(table, people, 160)
    edges = np.unique(np.concatenate([np.geomspace(1e-9, 160, 6000), np.arange(0, 160, 0.05), *hazards.edges, [7.5]]))
    t, dt = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    expected, relative = np.exp(-hazards.cumulative(t)), model.predict(people, t).to_numpy()
    early, other = dt * (t < 7.5), expected * relative * hazards.rate(t)

    def predicted(measure, times=None):
        return model.predict(people, times, measure, reference_table=table if abridged else None).to_numpy()[:, 0]

    assert_allclose(predicted("loss_in_life_expectancy"), expected * (1 - relative) @ dt, atol=2e-4)
    assert_allclose(predicted("expected_life_expectancy"), table.life_expectancy(people), atol=1e-5)
    assert_allclose(predicted("life_expectancy", 7.5), expected * relative @ early, atol=2e-5)
    assert_allclose(predicted("proportion_of_life_lost"), 1 - (expected * relative @ dt) / (expected @ dt), atol=2e-5)
    assert_allclose(predicted("crude_other", 7.5), other @ early, atol=2e-6)
    assert_allclose(predicted("years_lost_other", 7.5), other @ (early * (7.5 - t)), atol=2e-5)
    assert_allclose(
        predicted("years_lost_disease", 7.5) + predicted("years_lost_other", 7.5),
        7.5 - predicted("life_expectancy", 7.5),
    )
    assert_allclose(
        predicted("crude_disease", 7.5) + predicted("crude_other", 7.5), 1 - predicted("all_cause_survival", 7.5)
    )


def test_the_excess_hazard_is_the_slope_of_relative_survival(model):
    before, after = np.log(model.summary([1.5 - 1e-5, 1.5 + 1e-5]).estimate)
    assert model.summary([1.5], "excess_hazard").estimate.item() == approx((before - after) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("given", [None, 1.0])
def test_standard_errors_are_the_delta_methods(model, cohort, given):
    measures = list(model._offered())

    def estimates(fit):
        options = {"data": cohort[:40], "given": given}
        pair = [{"stage": "early"}, {"stage": "late"}]
        return pd.concat(
            [
                fit.summary([2.5, 9], measures, **options),
                fit.contrast([2.5], measures, at=pair, kind="ratio", **options),
            ]
        )

    assert_allclose(estimates(model).se, delta_method_errors(model, estimates), rtol=1e-6, atol=1e-10)


def test_one_row_predicts_the_same_alone_and_a_summary_is_the_mean(model, cohort):
    for measure, times in (("relative_survival", [0, 5, 1]), ("loss_in_life_expectancy", None)):
        everyone = model.predict(cohort, times, measure)
        assert_allclose(model.predict(cohort[7:8], times, measure), everyone[7:8], rtol=1e-9)
        assert_allclose(
            model.summary(times, measure, by="sex").estimate, everyone.groupby(cohort.sex).mean().to_numpy().ravel()
        )


def test_at_sets_the_model_and_the_life_table(flexible, cohort):
    setting = {"sex": "male", "age": 60}
    result = flexible.summary([5], "all_cause_survival", at=setting).estimate.item()
    assert result == approx(flexible.predict(cohort.assign(**setting), [5], "all_cause_survival").mean().item())
    with pytest.raises(ValueError, match="Did you mean 'stage'"):
        flexible.summary([5], at={"stag": "late"})
    with pytest.raises(ValueError, match="neither the model nor the life table"):
        flexible.summary([5], at={"dead": 0})


def test_contrasts_are_made_within_each_group(flexible):
    options = {"by": "sex", "at": [{"stage": "early"}, {"stage": "late"}]}
    both, contrast = flexible.summary([5], **options), flexible.contrast([5], **options)
    assert contrast[["sex", "stage"]].to_numpy().tolist() == [["female", "late"], ["male", "late"]]
    assert_allclose(contrast.estimate, np.diff(both.estimate)[::2])


def test_the_hazard_ratio_of_a_proportional_model_is_its_coefficients(flexible, cohort):
    ratio = flexible.contrast(
        [0.5, 6], "excess_hazard", kind="ratio", data=cohort[:1], at=[{"stage": "early"}, {"stage": "late"}]
    )
    term = flexible.coefficients().loc["stage[T.late]", ["ratio", "ratio_lower", "ratio_upper"]]
    assert_allclose(ratio[["estimate", "lower", "upper"]], [term.to_numpy(float)] * 2)


def test_a_standard_reweights_the_predictions(flexible, cohort):
    by_band = flexible.predict(cohort, [5])[5].groupby(np.digitize(cohort.age, [45, 55, 65, 75])).mean()
    assert flexible.summary([5], standard=rs.Standard.icss(2)).estimate.item() == approx(
        by_band @ np.array([28, 17, 21, 20, 14]) / 100
    )


def test_constant_hazards_give_the_closed_form_and_immortality_is_refused(cohort):
    fit = rs.PiecewiseExcessRS(EVERYONE, constant_table(0.02), intervals=[0, 20]).fit(cohort)
    total = cohort.dead.sum() / cohort.time.sum()
    assert fit.summary(measure="loss_in_life_expectancy").estimate.item() == approx(1 / 0.02 - 1 / total, abs=1e-3)
    net = fit.summary(measure="life_expectancy", reference_table=constant_table(0))
    assert net.estimate.item() == approx(1 / (total - 0.02), abs=1e-3)
    with pytest.raises(ValueError, match="Life never ends"):
        fit.summary(measure="loss_in_life_expectancy", reference_table=constant_table(0))


def test_a_marginal_measure_holds_no_array_of_patients_by_times(flexible, cohort):
    many = pd.concat([cohort] * 40)
    flexible.summary(measure="loss_in_life_expectancy")
    tracemalloc.start()
    flexible.summary(np.linspace(0.1, 30, 100), "loss_in_life_expectancy", data=many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(many) * 100 * 8


@pytest.mark.parametrize(
    ("terms", "options", "setting", "twin"),
    [
        ("age", {"birth_date": "born"}, {"born": "1930-01-01"}, "age"),
        ("year", {}, {"year": 2000}, "date"),
        ("year", {}, {"date": 2000.5}, "year"),
        ("female", {}, {"female": 1}, "sex"),
        ("centred", {}, {"age": 80}, "centred"),
        ("old", {}, {"old": True}, "age"),
    ],
)
def test_at_never_moves_one_of_two_twin_columns_in_silence(cohort, us, terms, options, setting, twin):
    born = cohort.date - pd.to_timedelta(cohort.age * 365.241, unit="D")
    cohort = cohort.assign(
        born=born,
        year=cohort.date.dt.year,
        female=1 * (cohort.sex == "female"),
        centred=cohort.age - 60,
        old=cohort.age >= 65,
    )
    fit = rs.FlexibleParametricRS(f"Surv(time, dead) ~ {terms}", us, df=1, **options).fit(cohort)
    with pytest.warns(rs.RelativeSurvivalWarning, match=f"but '{twin}', which goes with it"):
        fit.summary(measure="life_expectancy", at=setting)
    assert fit.summary(measure="life_expectancy", at={**setting, twin: cohort[twin][0]}).estimate.item() > 0


def test_a_misspelt_option_is_named(flexible, cohort):
    with pytest.raises(ValueError, match="Did you mean 'data'"):
        flexible.contrast([5], dta=cohort)


def test_an_average_over_late_entrants_draws_a_warning(cohort, us):
    fit = rs.MultiplicativeRS(FORMULA, us, period=("2011-01-01", "2014-12-31")).fit(cohort)
    with pytest.warns(rs.RelativeSurvivalWarning) as caught:
        fit.summary([5])
    assert [
        "entered late" in str(caught[0].message),
        "Nobody is at risk for a while from 0" in str(caught[1].message),
    ] == [True, True]


def test_many_times_cost_memory_in_proportion_and_give_the_same_values(flexible, cohort):
    times = np.linspace(0, 10, 5001)
    tracemalloc.start()
    many = flexible.summary(times, "crude_disease", data=cohort[:30])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(times) ** 2 * 8 / 2
    few = flexible.summary(times[::1000], "crude_disease", data=cohort[:30])
    assert_allclose(many[["estimate", "se"]][::1000], few[["estimate", "se"]], atol=1e-6)


def test_batches_of_times_groups_and_scenarios_change_nothing(cohort, us, monkeypatch):
    model = rs.MultiplicativeRS("Surv(time, dead) ~ stage + age", us).fit(cohort[:300])

    def results():
        settings = [{"stage": "early"}, {"stage": "late"}]
        return pd.concat(
            [model.contrast([1, 2, 5], by="I(age // 15)"), model.contrast([1, 2, 5], by="sex", at=settings)]
        )

    at_once = results()
    for name in ("core._influence._HELD", "prediction._averages._HELD", "prediction._predictor._MOST_KEPT"):
        monkeypatch.setattr(f"relsurv_est.{name}", 1)
    pd.testing.assert_frame_equal(results(), at_once)
