"""Results are resampled once, and are never stale."""

import copy

import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import relsurv_est as rs
from relsurv_est.uncertainty import _memory
from relsurv_est.uncertainty._parallel import Workers

GROUPS = "Surv(time, dead) ~ stage"


@pytest.fixture
def runs(monkeypatch):
    counts, original = [], Workers.map

    def noting(self, task, count, **options):
        counts.append(count)
        return original(self, task, count, **options)

    monkeypatch.setattr(Workers, "map", noting)
    return counts


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        (rs.JointBootstrap, {"n_resamples": 10, "interval": "bca"}),
        (rs.PopMortResampling, {"n_resamples": 10}),
        (rs.PopMortDelta, {}),
    ],
)
def test_nothing_is_computed_twice(cohort, smooth, runs, strategy, options):
    fit = strategy(rs.PoharPerme(GROUPS, smooth), **options).fit(cohort)
    afresh = copy.deepcopy(fit).summary(5, level=0.8)
    first, _, _ = fit.summary([1, 5]), fit.contrast([5]), fit.plot(3)
    runs.clear()
    pd.testing.assert_frame_equal(fit.summary([1, 5]), first, check_exact=True)
    pd.testing.assert_frame_equal(fit.summary(5, level=0.8), afresh, rtol=1e-6)
    fit.contrast(times=[5]), fit.plot(3), fit.plot([1, 5]), fit.plot_intervals([1, 5])
    if options:
        fit.plot_resamples([1, 5])
    assert not runs


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_what_has_changed_is_computed_again(cohort, smooth, runs, wrap):
    model, people = rs.PiecewiseExcessRS("Surv(time, dead) ~ age", smooth, intervals=[0, 1, 2, 5]), cohort[:30].copy()
    fit = rs.CohortBootstrap(wrap(model), 4, random_state=0).fit(cohort)

    def check(n_runs, **options):
        runs.clear()
        result = fit.summary([2], **options)
        assert len(runs) == n_runs
        pd.testing.assert_frame_equal(result, copy.deepcopy(fit).summary([2], **options))

    check(1, data=people, reference_table=smooth)
    check(0, data=people.copy(), reference_table=smooth)
    people["age"] += 5
    check(1, data=people, reference_table=smooth)
    check(1, data=cohort)
    check(1)  # The same estimate, but now the mix of patients varies too.
    check(1, given=1)
    fit.set_params(n_resamples=5)
    check(1)
    fit.random_state = 1
    fit.fit(cohort)
    check(1)
    check(0)


def test_memory_is_bounded(cohort, us, runs, monkeypatch):
    monkeypatch.setattr(_memory, "MOST_BYTES", 2 * 10 * 2 * 8)
    fit = rs.CohortBootstrap(rs.PoharPerme(GROUPS, us), 10).fit(cohort)
    for times in (1, 2, 1, 3, 1, [4, 5, 6], 1):
        fit.summary(times)
    assert len(runs) == 4
    fit.summary(2)
    assert len(runs) == 5
