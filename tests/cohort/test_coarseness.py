"""Coarse data give the answer of the exact data, or a warning that says about how far off it is."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, TABLE, simulate
from pytest import approx

import relsurv_est as rs


@pytest.fixture(scope="module")
def lethal():
    return simulate(30_000, level=1.5, slope=0)


@pytest.fixture(scope="module")
def mild():
    return simulate(3000)


def in_units(patients, per_year):
    return patients.assign(time=patients.time * per_year // 1 / per_year)


def with_stated_error(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    (size,) = re.findall(r"too coarse.*? off by about ([\d.]*\d)", " ".join(str(one.message) for one in caught))
    return result, float(size)


@pytest.mark.parametrize("per_year", [4, 12])
@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_median_between_the_ends_of_two_units(lethal, per_year):
    """A straight line between quarters would give 0.350."""
    fits = [
        rs.PoharPerme(EVERYONE, TABLE, completed=["time"]).fit(in_units(lethal, per_year)),
        rs.PoharPerme(EVERYONE, TABLE, intervals=1 / per_year).fit(lethal),
    ]
    for fit in fits:
        assert fit.quantile().estimate.item() == approx((np.log(2) / 1.5) ** (1 / 0.7), abs=0.007)


def test_a_median_in_the_first_interval_is_a_guess_and_says_so(lethal):
    with pytest.warns(rs.RoundingWarning, match="intervals are wide.*falls to 0.5"):
        median = rs.PoharPerme(EVERYONE, TABLE, intervals=1).fit(lethal).quantile().estimate.item()
    assert median == approx((np.log(2) / 1.5) ** (1 / 0.7), abs=0.02)


def test_only_the_lethal_group_is_named(lethal, mild):
    both = pd.concat([mild.assign(arm="mild"), lethal[:3000].assign(arm="lethal")])
    with pytest.warns(rs.RoundingWarning, match="for arm='lethal'. That"):
        rs.PoharPerme("Surv(time, dead) ~ arm", TABLE, intervals=1).fit(both).quantile()


QUESTIONS = {
    "crude": (rs.ReferenceAdjustedCrude, lambda fit: fit.summary([5], "crude_other")),
    "years lost": (rs.ReferenceAdjustedCrude, lambda fit: fit.summary([5], "years_lost_other")),
    "within a year": (rs.PoharPerme, lambda fit: fit.summary([0.5])),
    "individual": (rs.IndividualRS, lambda fit: fit.summary([0.05])),
    "piecewise": (rs.PiecewiseExcessRS, lambda fit: fit.summary([1])),
    "smooth hazard": (rs.PenalizedExcessRS, lambda fit: fit.summary([1])),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.filterwarnings("ignore:The model expects")
def test_the_stated_error_of_completed_years_is_about_the_real_one(lethal, question):
    kind, ask = QUESTIONS[question]
    coarse, size = with_stated_error(lambda: ask(kind(EVERYONE, TABLE, completed=["time"]).fit(in_units(lethal, 1))))
    with warnings.catch_warnings(action="ignore"):
        exact = ask(kind(EVERYONE, TABLE).fit(lethal))
    assert size == approx(abs(coarse.estimate - exact.estimate).item(), rel=0.35)


@pytest.mark.parametrize("question", list(QUESTIONS)[:3])
def test_the_same_of_annual_intervals(lethal, question):
    kind, ask = QUESTIONS[question]
    coarse, size = with_stated_error(lambda: ask(kind(EVERYONE, TABLE, intervals=1).fit(lethal)))
    assert size == approx(abs(coarse.estimate - ask(kind(EVERYONE, TABLE).fit(lethal)).estimate).item(), rel=0.35)


@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
@pytest.mark.parametrize("per_year", [4, 12])
def test_fine_enough_units_draw_no_warning(mild, per_year):
    questions = [QUESTIONS[name] for name in ("crude", "within a year", "individual", "smooth hazard")]
    for kind, ask in [*questions, (rs.PoharPerme, lambda fit: fit.quantile(0.25))]:
        coarse = ask(kind(EVERYONE, TABLE, completed=["time"]).fit(in_units(mild, per_year)))
        exact = ask(kind(EVERYONE, TABLE).fit(mild))
        assert coarse.estimate.item() == approx(exact.estimate.item(), abs=exact.se.item() / 2)


def test_a_strategy_passes_the_warning_on_once(lethal):
    crude = rs.ReferenceAdjustedCrude(EVERYONE, TABLE, intervals=1)
    with pytest.warns(rs.RoundingWarning, match="too coarse") as caught:
        rs.CohortBootstrap(crude, 20, random_state=0).fit(lethal[:3000]).summary([5])
    assert len(caught) == 1


@pytest.mark.parametrize(("width", "first"), [(10, 0), (10, 5), (20, 0)])
def test_ages_in_wide_bands_stand_at_their_middles(width, first):
    patients = simulate(20_000, ages=(first + 20, first + 80), level=0.05)
    banded = patients.assign(age=(patients.age - first) // width * width + first)
    with warnings.catch_warnings(action="ignore"):
        found = rs.PoharPerme(EVERYONE, TABLE, completed=True).fit(banded).summary([5]).estimate.item()
        middles = rs.PoharPerme(EVERYONE, TABLE, completed=False).fit(banded.assign(age=banded.age + width / 2))
    assert found == approx(middles.summary([5]).estimate.item())
    assert found == approx(rs.PoharPerme(EVERYONE, TABLE).fit(patients).summary([5]).estimate.item(), abs=width / 2000)


def test_wide_bands_are_warned_of_in_the_old_and_not_in_the_young():
    def in_bands(mean):
        patients = simulate(20_000, level=0.05)
        return patients.assign(age=np.random.default_rng(0).normal(mean, 8, len(patients)).clip(0, 99) // 10 * 10)

    net = rs.PoharPerme(EVERYONE, TABLE, completed=True, max_time=10)
    net.fit(in_bands(30))
    with pytest.warns(rs.RoundingWarning, match="ten-year bands, which is too coarse"):
        net.fit(in_bands(70))


def test_a_model_knows_nothing_of_the_inside_of_the_first_year(lethal, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        fit = rs.FlexibleParametricRS(EVERYONE, TABLE, df=1, completed=["time"]).fit(in_units(lethal, 1))
    rs.save(fit, tmp_path / "model.rsurv")
    one = lethal[:1]
    for model in (fit, rs.load(tmp_path / "model.rsurv")):
        model.summary([1, 2.5], data=one)
        model.quantile(0.9, data=one)
        for call, value in ((model.summary, 0.5), (model.quantile, 0.5)):
            with pytest.warns(rs.RoundingWarning, match="within the first of them"):
                call(value, data=one)
        with pytest.warns(rs.RoundingWarning, match="within the first of them"):
            model.predict(one, [0.5])


@pytest.mark.parametrize("width", [1, 5])
def test_an_open_last_age(width):
    patients = simulate(20_000, level=0.05, ages=(60, 98))
    net = rs.PoharPerme(EVERYONE, TABLE, completed=True, max_time=5)
    with pytest.warns(rs.RoundingWarning, match="highest age, 85|last band is open-ended"):
        net.fit(patients.assign(age=patients.age.clip(upper=85) // width * width))
    net.fit(patients.assign(age=patients.age // 1).query("age <= 85"))
