"""The derivatives with respect to every cell's rate, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import relsurv_est as rs
from relsurv_est.core._query import Detail
from relsurv_est.population._table import mortality_of

pytestmark = pytest.mark.filterwarnings("ignore::relsurv_est.RelativeSurvivalWarning")

SURVIVAL = ["relative_survival", "all_cause_survival", "expected_survival"]
ALL = [*SURVIVAL, "all_cause_death", "crude_disease", "crude_other", "years_lost_disease", "years_lost_other"]
AGES = rs.Standard.internal([60, 72])
BREAKS = [0, 0.5, 1, 2, 3.5, 5, 7]
LATE, GROUPS = "Surv(time, dead, entry=entry) ~ 1", "Surv(time, dead) ~ stage"
OPTIONS = {
    "plain": {},
    "exponential": {"form": "exponential", "weights": "w", "cluster": "area"},
    "late": {"formula": LATE},
    "years": {"formula": "Surv(years, dead) ~ 1", "completed": ["time"]},
    "strata": {"formula": GROUPS, "standard": AGES, "standardize": "strata"},
    "weights": {"formula": GROUPS, "standard": AGES, "standardize": "weights", "weights": "w"},
    "actuarial": {"intervals": BREAKS, "weights": "w"},
    "by hazard": {"intervals": BREAKS, "form": "exponential", "standard": AGES},
    "late table": {"formula": LATE, "intervals": BREAKS},
    "late by hazard": {"formula": LATE, "intervals": BREAKS, "form": "exponential"},
}
ESTIMATORS = ["PoharPerme", "EdererII", "EdererI", "Hakulinen", "R1", "R2", "observed", "adjusted"]


def applies(name, case):
    if name == "R2":
        return case in ("plain", "years", "strata", "weights")
    return not (name in ("EdererI", "Hakulinen") and case.startswith("late"))


@pytest.fixture(scope="module")
def patients(_cohort):
    rng, frame = np.random.default_rng(0), _cohort[:300]
    entry = frame.time * rng.random(300) * (rng.random(300) < 0.5)
    return frame.assign(entry=entry, years=np.floor(frame.time), w=rng.uniform(0.5, 3, 300), area=np.arange(300) // 5)


def estimator(name, table, us, formula="Surv(time, dead) ~ 1", **options):
    if name in ("R1", "R2"):
        return rs.StandardizedRS(formula, table, reference_table=us.at_year(1990).scaled(2), kind=name, **options)
    if name in ("observed", "adjusted"):
        reference = us.at_year(1990).scaled(2) if name == "adjusted" else None
        return rs.ReferenceAdjustedCrude(formula, table, reference_table=reference, **options)
    if name == "Hakulinen":
        options["closing_date"] = "closing"
    return getattr(rs, name)(formula, table, **options)


def check(query, table, counts=None, tolerance=2e-6):
    """Along random directions, which a wrong derivative in any cell would show in."""
    rates, rng = mortality_of(table).rates, np.random.default_rng(1)
    answer = query.evaluate(counts, None, Detail.BY_CELL)
    known = np.flatnonzero(np.isfinite(answer.value))
    slopes = answer.slopes(known)
    assert known.size
    assert np.isfinite(slopes).all()
    for direction in (rates * rng.normal(size=rates.shape), rates):
        up, down = (query.evaluate(counts, rates + step * direction, Detail.VALUE).value for step in (1e-4, -1e-4))
        size = np.abs(slopes) @ np.abs(direction.ravel())
        error = slopes @ direction.ravel() - (up - down).ravel()[known] / 2e-4
        assert (np.abs(error) <= tolerance * size + 1e-9).all(), np.abs(error / np.maximum(size, 1e-9)).max()
    assert_allclose(answer.slopes(known[-2:]), slopes[-2:], atol=1e-6 * np.abs(slopes).max() + 1e-15)


@pytest.mark.parametrize(("name", "case"), [(n, c) for n in ESTIMATORS for c in OPTIONS if applies(n, c)])
def test_the_gradient_is_that_of_finite_differences(patients, us, name, case):
    fit = estimator(name, us, us, **OPTIONS[case]).fit(patients.assign(closing=2030.0))
    measures = ALL if name in ("observed", "adjusted") else SURVIVAL
    # A reference's hazard moves only through the weights, which its derivative takes as even within each 1/128 year.
    tolerance = 1e-4 if name in ("R1", "adjusted") else 2e-6
    check(fit._query([5, 0, 1, 2.7, 1], measures), us, tolerance=tolerance)
    counts = np.random.default_rng(2).poisson(1, len(fit._cohort)).astype(float)
    check(fit._query([2, 3, 6], measures[:6], given=2), us, counts, tolerance)


@pytest.mark.parametrize("name", ["PoharPerme", "EdererI", "adjusted"])
def test_the_gradient_under_steep_rates(patients, us, name):
    table = us.scaled(40)
    fit = estimator(name, table, us.scaled(10)).fit(patients)
    check(
        fit._query([0.4, 2], ALL[3:] if name == "adjusted" else SURVIVAL),
        table,
        tolerance=1e-4 if name == "adjusted" else 1e-5,
    )


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_the_gradient_of_a_contrast(patients, us, kind):
    check(rs.PoharPerme("Surv(time, dead) ~ stage + sex", us).fit(patients)._query([1, 4], None).contrast(kind), us)


@pytest.mark.parametrize("form", ["product-limit", "exponential"])
def test_the_gradient_with_a_stratum_that_dies_out(patients, us, form):
    doomed = patients.age >= 72
    frame = patients.assign(dead=patients.dead | doomed, time=np.where(doomed, patients.time / 10, patients.time))
    for name, measures in (("PoharPerme", SURVIVAL), ("adjusted", ALL)):
        fit = estimator(name, us, us, standard=AGES, standardize="strata", form=form).fit(frame)
        check(fit._query([0.2, 5], measures), us, tolerance=1e-4 if name == "adjusted" else 2e-6)
