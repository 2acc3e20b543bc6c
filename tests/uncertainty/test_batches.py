"""Resamples in batches against the same resamples one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import relsurv_est as rs
from relsurv_est.nonparametric.groups._evaluation import Evaluation

pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")

EVERYONE, GROUPS, LATE = "Surv(time, dead) ~ 1", "Surv(time, dead) ~ stage", "Surv(time, dead, entry=entry) ~ 1"
SURVIVAL = ["relative_survival", "all_cause_survival", "expected_survival"]
ALL = [*SURVIVAL, "all_cause_death", "crude_disease", "crude_other", "years_lost_disease", "years_lost_other"]
AGES = rs.Standard.internal([60, 72])
CASES = {
    "net": (rs.PoharPerme, EVERYONE, {}),
    "late": (rs.PoharPerme, LATE, {"weights": "w", "form": "exponential"}),
    "years": (rs.PoharPerme, "Surv(years, dead) ~ 1", {"completed": ["time"]}),
    "strata": (rs.EdererII, GROUPS, {"standard": AGES}),
    "matched": (rs.EdererI, GROUPS, {}),
    "closing": (rs.Hakulinen, EVERYONE, {"closing_date": 2030.0}),
    "crude": (rs.ReferenceAdjustedCrude, LATE, {}),
    "reference": (rs.ReferenceAdjustedCrude, GROUPS, {"standard": AGES, "reference_table": 2}),
    "steep": (rs.ReferenceAdjustedCrude, EVERYONE, {"reference_table": 30}),
}


@pytest.fixture(scope="module")
def patients(_cohort):
    rng, frame = np.random.default_rng(0), _cohort[:400]
    time = np.where(np.arange(400) < 8, 0.0, frame.time)
    entry = time * rng.random(400) * (rng.random(400) < 0.5)
    return frame.assign(time=time, entry=entry, years=np.floor(time), w=rng.uniform(0.5, 3, 400))


def both_ways(monkeypatch, ask):
    """The values in batches, which must be those made one by one; and the share that the batches left."""
    left, batch = [], Evaluation.batch

    def watched(self, counts, rates):
        values = batch(self, counts, rates)
        left.append(np.isnan(values).any(axis=(1, 2, 3)).mean())
        return values

    with monkeypatch.context() as patch:
        patch.setattr(Evaluation, "batch", watched)
        together = ask().estimate
        patch.setattr(Evaluation, "batch_size", lambda *_: 1)
        assert_allclose(together, ask().estimate, rtol=1e-8, atol=1e-9)
    assert left
    return np.mean(left)


@pytest.mark.parametrize("strategy", [rs.CohortBootstrap, rs.JointBootstrap])
@pytest.mark.parametrize("case", CASES)
def test_batches_give_the_single_resamples(monkeypatch, patients, smooth, us, strategy, case):
    kind, formula, options = CASES[case]
    if "reference_table" in options:
        options = options | {"reference_table": us.at_year(1990).scaled(options["reference_table"])}
    measures = SURVIVAL if kind is not rs.ReferenceAdjustedCrude else ALL[3:] if case == "steep" else ALL
    wrapped = strategy(kind(formula, smooth, **options), 20, random_state=3)
    assert both_ways(monkeypatch, lambda: wrapped.fit(patients).resamples([3, 0, 1, 2.5], measures)) == 0
    assert both_ways(monkeypatch, lambda: wrapped.fit(patients).resamples([2, 4], measures[:3], given=1)) == 0


def test_contrasts_in_batches(monkeypatch, patients, smooth):
    wrapped = rs.JointBootstrap(rs.PoharPerme(GROUPS, smooth), 20, random_state=3)
    assert both_ways(monkeypatch, lambda: wrapped.fit(patients).resamples([1, 4], kind="ratio")) == 0


def test_resamples_that_end_early_or_lose_digits_are_made_singly(monkeypatch, patients, smooth):
    def ask(frame, last):
        net = rs.PoharPerme(EVERYONE, smooth, weights="w")
        return lambda: rs.CohortBootstrap(net, 32, random_state=3).fit(frame).resamples([1, last])

    few = patients[8:40]
    assert 0 < both_ways(monkeypatch, ask(few, few.time.max())) < 1
    giant = patients.assign(w=np.where(patients.time == patients.time[patients.time > 0.5].min(), 1e13, 1.0))
    assert 0 < both_ways(monkeypatch, ask(giant, 3)) < 1


def test_a_large_cohort_is_cut_in_parts_that_are_not_kept(monkeypatch, patients, smooth):
    monkeypatch.setattr("relsurv_est.nonparametric.groups._partition.MOST_KEPT", 0)
    monkeypatch.setattr("relsurv_est.nonparametric.groups._lane_sample._PATIENTS_AT_ONCE", 70)
    monkeypatch.setattr("relsurv_est.nonparametric.groups._lane_sample._FEWEST_IN_TASK", 150)
    wrapped = rs.JointBootstrap(rs.PoharPerme(LATE, smooth), 16, random_state=3)
    assert both_ways(monkeypatch, lambda: wrapped.fit(patients).resamples([1, 3])) == 0


def test_batches_do_not_depend_on_the_workers(patients, smooth):
    net = rs.PoharPerme(EVERYONE, smooth)
    one, three = (rs.JointBootstrap(net, 400, random_state=3, n_jobs=n).fit(patients).resamples([5]) for n in (1, 3))
    assert_array_equal(one.estimate, three.estimate)
    assert one.estimate.is_unique
