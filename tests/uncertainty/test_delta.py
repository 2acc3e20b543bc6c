"""The delta method by the chain rule: against small steps, against redrawn tables, and past its limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import relsurv_est as rs
from relsurv_est.core._query import Detail
from relsurv_est.nonparametric.groups._evaluation import Evaluation
from relsurv_est.population._mortality import Mortality
from relsurv_est.population._sampling import LogNormal
from relsurv_est.population._table import mortality_of, table_of

EVERYONE, GROUPS = "Surv(time, dead) ~ 1", "Surv(time, dead) ~ stage"


def coarse_table(person_years):
    cells = pd.MultiIndex.from_product([["female", "male"], range(0, 100, 10)], names=["sex", "age"]).to_frame(
        index=False
    )
    cells = cells.assign(years=person_years, deaths=np.ceil(person_years * 1e-4 * np.exp(0.085 * cells.age)))
    return rs.RateTable.from_frame(cells, by="sex", year=None, deaths="deaths", person_years="years")


def added(table):
    return np.sqrt(table.se**2 - table.se_conventional**2).to_numpy()


@pytest.mark.parametrize("source", ["counts", "model"])
def test_the_chain_rule_gives_what_small_steps_do(monkeypatch, cohort, smooth, source):
    table = (coarse_table(3000) if source == "counts" else smooth).scaled(1.2)
    delta = rs.PopMortDelta(rs.PoharPerme(GROUPS, table))

    def ask():
        return np.append(added(delta.fit(cohort).summary([1, 6])), added(delta.contrast([6], kind="ratio")))

    in_one_pass, call = ask(), Evaluation.__call__
    monkeypatch.setattr("relsurv_est.core._influence._HELD", 1)
    assert_allclose(ask(), in_one_pass, rtol=1e-6)
    monkeypatch.setattr("relsurv_est.uncertainty._delta._STEP", 1e-3)
    monkeypatch.setattr(Evaluation, "__call__", lambda *given: call(*given[:3], given[3] & ~Detail.BY_CELL))
    assert_allclose(ask(), in_one_pass, rtol=1e-4)


def test_many_small_bends_that_shift_the_mean_are_noticed(cohort, us):
    """Independent log-normal cells average out along the gradient, but each one's mean is too high."""
    axes, rates = mortality_of(us).axes, mortality_of(us).rates
    rows = np.array_split(np.log(rates.ravel()), rates.size // 10)
    sampling = LogNormal([(own, 0.3 * np.eye(len(own))) for own in rows])
    table = table_of(Mortality.estimated(axes, sampling, np.arange(rates.size).reshape(rates.shape)))
    with pytest.warns(rs.RelativeSurvivalWarning, match="too large for the delta method"):
        rs.PopMortDelta(rs.EdererII(EVERYONE, table)).fit(cohort).summary([5], "expected_survival")


@pytest.mark.filterwarnings("ignore::relsurv_est.LifeTableWarning")
@pytest.mark.parametrize("source", ["counts", "model"])
def test_centiles_move_as_they_do_under_redrawn_tables(us, counts, source):
    patients = rs.datasets.simulate_cohort(8000, us, age_mean=70, age_range=(40, 84), random_state=3)
    sparse = counts[counts.year % 10 == 0]
    table = coarse_table(2000) if source == "counts" else rs.PopMortModel("deaths ~ age").fit(sparse).rate_table()
    net, wanted = rs.PoharPerme(EVERYONE, table), {"probabilities": 0.3}
    redrawn = rs.PopMortResampling(net, 60, random_state=1).fit(patients).resamples(**wanted)
    assert added(rs.PopMortDelta(net).fit(patients).quantile(**wanted)) == pytest.approx(
        redrawn.estimate.std(), rel=0.3
    )


@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
def test_the_curve_of_y_in_closed_form():
    """With one rate r, and deaths at a rate h, survival at Λ* = x is exp(−hx/r), whose slope in log r is S·hx/r."""
    even = (np.arange(20_000) + 0.5) / 20_000
    death, censoring = -np.log(even) / 0.2, 2 + 28 * (np.arange(20_000) * 0.618034 % 1)
    patients = pd.DataFrame(
        {"time": np.minimum(death, censoring), "dead": death < censoring, "age": 60.5, "date": 2000.5}
    )
    cell = pd.DataFrame({"age": [0], "deaths": [400], "years": [8000]})
    table = rs.RateTable.from_frame(cell, by=[], year=None, deaths="deaths", person_years="years")
    fit = rs.PopMortDelta(rs.IndividualRS(EVERYONE, table, scale="cumulative_hazard", completed=False)).fit(patients)
    x = np.array([0.1, 0.25, 0.5])
    assert_allclose(added(fit.summary(x)), np.exp(-4 * x) * 4 * x / 20, rtol=0.05)
    assert_allclose(
        added(fit.summary(x[1:], given=0.1)), np.exp(-4 * (x[1:] - 0.1)) * 4 * (x[1:] - 0.1) / 20, rtol=0.05
    )
    assert_allclose(added(fit.quantile(0.5)), np.log(2) / 4 / 20, rtol=0.05)


@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
def test_the_curve_of_y_moves_as_it_does_under_redrawn_tables(us):
    patients = rs.datasets.simulate_cohort(3000, us, age_mean=66, age_range=(40, 84), random_state=3)
    curve, times = rs.IndividualRS(EVERYONE, coarse_table(5000)), [0.02, 0.1, 0.3]
    redrawn = rs.PopMortResampling(curve, 80, random_state=1).fit(patients).resamples(times)
    result = rs.PopMortDelta(curve).fit(patients).summary(times)
    assert_allclose(added(result), redrawn.groupby("time").estimate.std(), rtol=0.25)


def test_the_gradient_is_never_held_for_all_rows(monkeypatch, cohort, smooth):
    delta, times = rs.PopMortDelta(rs.PoharPerme(GROUPS, smooth)).fit(cohort), np.linspace(0.1, 6, 300)
    delta.summary([1])
    monkeypatch.setattr("relsurv_est.core._influence._HELD", 20 * mortality_of(smooth).rates.size)
    tracemalloc.start()
    delta.summary(times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * len(times) * mortality_of(smooth).rates.nbytes / 3


@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
@pytest.mark.parametrize(("kind", "method"), [(rs.PoharPerme, "quantile"), (rs.IndividualRS, "summary")])
def test_steps_are_not_differentiated_by_refitting(cohort, smooth, kind, method):
    delta = rs.PopMortDelta(make_pipeline(FunctionTransformer(), kind(EVERYONE, smooth))).fit(cohort)
    with pytest.raises(ValueError, match="use PopMortResampling"):
        getattr(delta, method)(0.2)
