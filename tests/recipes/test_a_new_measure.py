"""The architecture page's recipes for a measure, and for an option that changes how years are counted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import simpson

import relsurv_est as rs
from relsurv_est.core._measures import ALIVE, MEASURES, RELATIVE, Measure
from relsurv_est.means._options import Options

# The recipe.
GAIN = Measure(
    "Years gained if there were no other causes",
    "amount",
    (RELATIVE.area(), ALIVE.area()),
    lambda years, net, all_causes: net - all_causes,
)
# End of the recipe.
GRID = np.linspace(0, 8**0.5, 801) ** 2


@pytest.fixture
def model(cohort, smooth, monkeypatch):
    monkeypatch.setitem(MEASURES, "gain", GAIN)
    return rs.FlexibleParametricRS("Surv(time, dead) ~ age", smooth, df=2).fit(cohort)


def area(model, curve, given=None, worth=lambda years: 1.0):
    start = given or 0.0
    return simpson(model.summary(start + GRID, curve, given=given).estimate * worth(GRID), x=GRID)


def by_small_steps(model, cohort, monkeypatch, *question, **options):
    """The life table's error in a measure: from its own derivatives, and from refits under slightly changed rates."""
    found = []
    for most in (10**8, 0):
        monkeypatch.setattr("relsurv_est.prediction._averages._MOST_DERIVATIVES", most)
        found.append(rs.PopMortDelta(model).fit(cohort).summary(*question, **options).relative_precision.to_numpy())
    return found


@pytest.mark.parametrize("given", [None, 1.0])
def test_a_new_measure_has_its_value_and_its_errors(model, cohort, given, monkeypatch):
    end = 8 + (given or 0)
    found = model.summary([end], "gain", given=given)
    expected = area(model, "relative_survival", given) - area(model, "all_cause_survival", given)
    assert found.estimate.item() == approx(expected, abs=1e-3)
    resampled = rs.CohortBootstrap(model, 100, random_state=0).fit(cohort).summary([end], "gain", given=given)
    assert resampled.se.item() == approx(found.se.item(), rel=0.2)
    assert_allclose(*by_small_steps(model, cohort, monkeypatch, [end], "gain", given=given), rtol=0.01)


def test_a_new_measure_is_labelled_and_is_offered_only_where_it_can_be_made(model, cohort, smooth):
    assert model.plot(5, "gain").get_ylabel() == GAIN.label
    assert "Years gained" in str(rs.format_table(model.summary([5], "gain")))
    with pytest.raises(ValueError, match="not available"):
        rs.MultiplicativeRS("Surv(time, dead) ~ age", smooth).fit(cohort).summary([5], "gain")


@pytest.mark.parametrize("given", [None, 1.0])
@pytest.mark.parametrize(
    ("years", "curve"),
    [
        ("life_expectancy", "all_cause_survival"),
        ("years_lost_disease", "crude_disease"),
        ("years_lost_other", "crude_other"),
    ],
)
def test_years_that_are_counted_otherwise_reach_every_measure_and_its_errors(
    model, cohort, monkeypatch, years, curve, given
):
    rate, end = 0.2, 8 + (given or 0)
    monkeypatch.setattr(Options, "years_until", lambda self, t: -np.expm1(-rate * (t - self.start)) / rate)
    monkeypatch.setattr(Options, "worth_at", lambda self, t: np.exp(-rate * (t - self.start)))
    expected = area(model, curve, given, lambda years: np.exp(-rate * years))
    assert model.summary([end], years, given=given).estimate.item() == approx(expected, abs=1e-3)
    assert_allclose(*by_small_steps(model, cohort, monkeypatch, [end], years, given=given), rtol=0.01)
