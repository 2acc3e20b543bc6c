"""The linear-time engine against the definitions, on awkward cohorts."""

import numba
import numpy as np
import pandas as pd
import pytest
from direct import EVERYONE, LATE, Hazards, constant_table, weighted_estimate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import relsurv_est as rs

pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")
TIMES = [0, 0.3, 1, 2.5, 4, 6]


def random_table(rng, top, by_sex):
    ages = np.unique(np.append(0, rng.integers(50, 70, rng.integers(1, 15))))
    years = np.unique(np.append(1990, rng.integers(1991, 2012, rng.integers(1, 15))))
    cells = pd.MultiIndex.from_product(
        [["f", "m"] if by_sex else ["f"], years, ages], names=["sex", "year", "age"]
    ).to_frame(index=False)
    cells["rate"] = top * rng.random(len(cells)) ** 2 * (rng.random(len(cells)) > 0.1)
    return rs.RateTable.from_frame(cells, by=["sex"] if by_sex else [], rate="rate", per=1)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, top = draw(st.sampled_from([1, 2, 5, 25])), draw(st.sampled_from([0.05, 0.6, 7.0]))
    time = rng.uniform(0, 6, n)
    entry = time * rng.random(n) * (rng.random(n) < draw(st.sampled_from([0, 0.5, 1])))
    if draw(st.booleans()):
        time, entry = np.round(time * 2) / 2, np.floor(entry * 2) / 2
        entry[entry == time] = 0
    whole = np.floor if draw(st.booleans()) else np.asarray
    patients = pd.DataFrame({
        "time": time,
        "entry": entry,
        "dead": rng.random(n) < draw(st.sampled_from([0, 0.6, 1])),
        "age": whole(rng.uniform(48, 68, n)),
        "date": whole(rng.uniform(1990, 1991 if n < 3 else 2005, n)),
        "sex": rng.choice(["f", "m"], n),
        "w": 10 ** rng.uniform(-1, 1, n) ** draw(st.sampled_from([0, 1])) * np.where(rng.random(n) < 0.1, 1e6, 1),
    })  # fmt: skip
    patients.loc[0, "date"] = 1990
    return (
        patients,
        random_table(rng, top, True),
        random_table(rng, top, False),
        draw(st.sampled_from(["product-limit", "exponential"])),
    )


@settings(max_examples=120)
@given(cases(), st.sampled_from(["PoharPerme", "EdererII"]))
def test_net_survival_is_its_definition(case, name):
    patients, table, _, form = case
    result = getattr(rs, name)(LATE, table, weights="w", form=form).fit(patients).summary(TIMES)
    truth = weighted_estimate(patients, table, table.scaled(int(name == "EdererII")), TIMES, patients.w, form)
    assert_allclose(result.estimate, ended(truth.relative_survival, patients), rtol=1e-8)
    assert_array_equal(result.n_risk, truth.n_risk)
    assert_allclose(result.n_effective, truth.n_effective, rtol=1e-8)

    plain = getattr(rs, name)(LATE, table, form=form).fit(patients).summary(TIMES)
    truth = weighted_estimate(patients, table, table.scaled(int(name == "EdererII")), TIMES, patients.w**0, form)
    assert_allclose(plain.se, ended(truth.relative_survival * np.sqrt(truth.log_variance), patients), rtol=1e-8)


def ended(values, patients):
    """Past the follow-up nothing is known, unless everyone has died."""
    seen = patients[(patients.time > patients.entry) | (patients.entry == 0)]
    return values.fillna(0) if seen.dead.all() else values


@settings(max_examples=80)
@given(cases())
def test_reference_adjustment_is_its_definition(case):
    patients, table, reference, form = case
    truth = weighted_estimate(patients, table, reference, TIMES, patients.w, form)
    options = {"weights": "w", "form": form, "reference_table": reference}
    crude = rs.ReferenceAdjustedCrude(LATE, table, **options).fit(patients)
    within = truth.crude_other.notna().to_numpy()
    assert_allclose(
        crude.summary(TIMES, "all_cause_survival").estimate,
        ended(truth.all_cause_survival, patients),
        rtol=1e-7,
        atol=1e-12,
    )
    assert_allclose(
        crude.summary(TIMES, "crude_other").estimate[within], truth.crude_other[within], rtol=1e-7, atol=1e-12
    )
    # Areas are by the trapezium rule on a grid of 1/128 year, whose error is at most (7/128)²/12 of the curve.
    # Where a rate jumps within a step it errs by 7/128²/8 of survival, which these tables can drive far above 1.
    error = np.abs(crude.summary(TIMES, "years_lost_other").estimate - truth.years_lost_other)
    allowed = 2.5e-4 * truth.years_lost_other + 4e-5 + 7 * 7 / 128**2 / 8 * np.maximum(truth.years_alive - TIMES, 0)
    assert (error <= allowed)[within].all()
    assert_allclose(
        rs.StandardizedRS(LATE, table, **options).fit(patients).summary(TIMES).estimate,
        ended(truth.relative_survival, patients),
        rtol=1e-5,
    )


@pytest.mark.parametrize("enters", [0.0, 4.4])
def test_one_weight_of_1e13_leaves_no_trace_in_the_others(enters):
    cells = pd.DataFrame({"age": [0, 100], "rate": [0.01, 7.0]})
    table = rs.RateTable.from_frame(cells, year=None, rate="rate")
    patients = pd.DataFrame(
        {"age": [100] + [50] * 40, "time": [4.5, *np.linspace(4.01, 5.9, 40)], "dead": [0] + [1, 0] * 20}
    )
    patients["entry"] = [enters] + [0.0] * 40
    result = rs.PoharPerme(LATE, table).fit(patients).summary([4.7, 5.5])
    assert_allclose(
        result.estimate, weighted_estimate(patients, table, table.scaled(0), [4.7, 5.5]).relative_survival, rtol=1e-9
    )


@pytest.mark.lifelines
@pytest.mark.parametrize("name", ["PoharPerme", "EdererII", "EdererI"])
def test_zero_rates_give_kaplan_meier(cohort, name):
    from lifelines import KaplanMeierFitter

    cohort["time"] = np.ceil(cohort.time * 12) / 12
    result = getattr(rs, name)(EVERYONE, constant_table(0)).fit(cohort).summary([0.5, 1, 5, 12])
    assert_allclose(
        result.estimate, KaplanMeierFitter().fit(cohort.time, cohort.dead).predict([0.5, 1, 5, 12]), rtol=1e-12
    )


def test_without_censoring_pohar_perme_is_a_weighted_proportion(cohort, us):
    dead, times = cohort[cohort.dead == 1], np.array([0.5, 3, 9])
    proportion = ((dead.time.to_numpy()[:, None] > times) * np.exp(Hazards(us, dead, 10).cumulative(times))).mean(
        axis=0
    )
    assert_allclose(rs.PoharPerme(EVERYONE, us).fit(dead).summary(times).estimate, proportion, rtol=1e-10)


def test_row_order_and_the_other_times_asked_for_do_not_matter(cohort, us):
    first = rs.PoharPerme("Surv(time, dead) ~ sex", us).fit(cohort).summary([5])
    again = (
        rs.PoharPerme("Surv(time, dead) ~ sex", us).fit(cohort.sample(frac=1, random_state=0)).summary([9.3, 5, 0.2])
    )
    pd.testing.assert_frame_equal(again[again.time == 5].reset_index(drop=True), first, check_dtype=False, rtol=1e-10)


def test_a_cohort_shared_among_threads_gives_the_same_bits(cohort, us, monkeypatch):
    many, results = pd.concat([cohort] * 100), []
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        results.append(rs.PoharPerme(EVERYONE, us).fit(many).summary([1, 8]))
    pd.testing.assert_frame_equal(*results, check_exact=True)
    once = rs.PoharPerme(EVERYONE, us).fit(cohort).summary([1, 8])
    assert_allclose(results[0].estimate, once.estimate, rtol=1e-10)
    assert_allclose(results[0].se, once.se / 10, rtol=1e-10)


def test_times_that_differ_by_rounding_are_tied():
    patients = pd.DataFrame({"age": 50, "time": [0.1 + 0.2, 0.3, 1], "dead": [1, 0, 0]})
    assert rs.PoharPerme(EVERYONE, constant_table(0)).fit(patients).summary([0.3]).estimate.item() == pytest.approx(
        2 / 3
    )
