"""Funnel and forest plots: how often identical areas fall outside, and whether the names can be read."""

import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import relsurv_est as rs
from relsurv_est.reporting._control_limits import ControlLimits


def areas(count, between=0.0, seed=1):
    """All-cause survival of 60% without censoring, so each area's estimate is a binomial proportion."""
    rng = np.random.default_rng(seed)
    n = rng.integers(100, 2000, count)
    p = rng.binomial(n, rng.normal(0.6, between, count)) / n
    se = np.sqrt(p * (1 - p) / n)
    labels = {"area": [f"District ${k}$" for k in range(count)], "measure": "all_cause_survival", "time": 5.0}
    return pd.DataFrame(labels | {"estimate": p, "se": se, "lower": p - 1.96 * se, "upper": p + 1.96 * se, "n": n})


def line(ax, start):
    return next(line for line in ax.lines if line.get_label().startswith(start))


def outside(ax):
    """The heights of the points outside the 95% limits, and of those outside the 99.8% limits."""
    far = line(ax, "Outside 99.8%").get_ydata()
    return np.append(line(ax, "Between").get_ydata(), far), far


def overlapping(texts):
    texts[0].figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in texts]
    return any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_the_limits_of_a_proportion_are_the_binomial_ones_at_the_target():
    frame = areas(40, 0.03)
    ax = rs.plot_funnel(frame, target=0.6)
    z = (frame.estimate - 0.6) / np.sqrt(0.24 / frame.n)
    for heights, limit in zip(outside(ax), (1.959964, 3.090232), strict=True):
        np.testing.assert_allclose(np.sort(heights), np.sort(100 * frame.estimate[z.abs() > limit]))
    precision, upper = line(ax, "95% limits").get_data()
    np.testing.assert_allclose(upper, 60 + 195.9964 / np.sqrt(precision), rtol=1e-6)


@pytest.mark.parametrize("level", [0.03, 0.22, 0.8])
def test_one_identical_area_in_twenty_falls_outside_on_either_side(us, level):
    excess = rs.datasets.ExcessHazard(level=level)
    patients = rs.datasets.simulate_cohort(200_000, us, excess=excess, age_mean=62, age_sd=15, random_state=3)
    patients["area"] = np.arange(len(patients)) // 250
    with warnings.catch_warnings(action="ignore", category=rs.RelativeSurvivalWarning):
        fitted = rs.PoharPerme("Surv(time, dead) ~ area", us, standard=rs.Standard.icss(1), max_time=3).fit(patients)
        results = fitted.summary([1, 3]).dropna()
    for time in (1, 3):
        ax = rs.plot_funnel(results, time=time, label=[])
        (near, far), centre = outside(ax), line(ax, "Weighted mean").get_ydata()[0]
        # Of 800 areas, 20 are expected on each side, with a standard deviation of 4.4, and 1.6 beyond 99.8%.
        assert 7 <= np.sum(near > centre) <= 35
        assert 7 <= np.sum(near < centre) <= 35
        assert len(far) <= 7


def test_five_groups_about_their_own_mean_fall_outside_one_time_in_twenty():
    variance = np.array([1.0, 4, 9, 16, 25])
    samples = np.random.default_rng(2).normal(size=(4000, 5)) * np.sqrt(variance)
    z = [(y - (limits := ControlLimits.about(y, variance, None)).target) / limits.sd(variance) for y in samples]
    np.testing.assert_allclose(np.mean(np.abs(z) > 1.96, axis=0), 0.05, atol=0.011)


def test_overdispersion_restores_the_rate_and_is_not_set_by_outliers():
    frame = areas(2000, 0.04)
    assert len(outside(rs.plot_funnel(frame, label=[]))[0]) > 600
    assert 70 <= len(outside(rs.plot_funnel(frame, overdispersion=True, label=[]))[0]) <= 130
    frame = areas(200)
    frame.loc[:2, "estimate"] = 0.3
    assert np.sum(outside(rs.plot_funnel(frame, overdispersion=True))[1] == 30) == 3


@pytest.mark.parametrize(("count", "between"), [(5, 0), (200, 0.015), (200, 0.06)])
def test_names_in_a_funnel_do_not_overlap_and_none_is_dropped_in_silence(count, between):
    ax = rs.plot_funnel(areas(count, between))
    names = [text for text in ax.texts if text.get_text().startswith("District")]
    unplaced = sum(int(text.get_text().split()[3]) for text in ax.texts if text not in names)
    assert len(names) + unplaced == (5 if count == 5 else len(outside(ax)[1]))
    assert not overlapping(names)


def test_a_funnel_says_which_groups_it_cannot_show():
    frame = areas(5)
    frame.loc[0, ["estimate", "se"]] = 1, 0
    with pytest.warns(rs.SparseDataWarning, match=r"leaves out 1 group.*District \$0"):
        ax = rs.plot_funnel(frame, label="District $1$")
    assert [text.get_text() for text in ax.texts] == [r"District \$1\$"]


@pytest.mark.parametrize("count", [1, 5, 200])
def test_a_forest_has_every_group_in_order_with_readable_text(count):
    frame = areas(count)
    panels = rs.plot_forest(frame, target=0.6).figure.axes
    expected = frame.sort_values("estimate", ascending=False, kind="stable")
    names = [text for ax in panels for text in ax.get_yticklabels()]
    assert [text.get_text().replace("\\", "") for text in names] == list(expected.area)
    limits = np.concatenate([ax.collections[0].get_segments() for ax in panels])[:, :, 0]
    np.testing.assert_allclose(limits, 100 * expected[["lower", "upper"]])
    assert len({ax.get_xlim() for ax in panels}) == 1
    assert min(text.get_size() for text in names) >= 8
    assert not overlapping(names + [text for ax in panels for text in ax.texts])


def test_a_forest_shows_missing_estimates_wild_intervals_and_ratios(cohort, us):
    frame = areas(5)
    frame.loc[0, ["estimate", "lower", "upper"]], frame.loc[1, "upper"] = np.nan, 40
    ax = rs.plot_forest(frame, sort=False)
    assert ax.texts[0].get_text() == "NE"
    assert ax.get_xlim()[1] < 100
    assert any(line.get_marker() == ">" for line in ax.lines)
    assert rs.plot_forest(areas(200), ax=plt.subplots()[1]).get_ylabel() == "200 groups"
    ratios = rs.PoharPerme("Surv(time, dead) ~ sex + stage", us).fit(cohort).contrast([2], kind="ratio")
    ax = rs.plot_forest(ratios)
    assert (ax.get_xscale(), ax.lines[-1].get_xdata()[0]) == ("log", 1)
    with pytest.raises(ValueError, match="share a reference"):
        rs.plot_funnel(ratios)


@pytest.mark.parametrize("plot", [rs.plot_funnel, rs.plot_forest])
def test_a_plot_needs_one_time_and_a_target_on_the_right_scale(plot):
    two = pd.concat([areas(5), areas(5).assign(time=1.0)])
    assert "at 1 year (%)" in plot(two, time=1).get_ylabel() + plot(two, time=1).get_xlabel()
    for options, message in [({}, "time="), ({"time": 2}, "no rows at"), ({"time": 1, "target": 60}, "target=0.6")]:
        with pytest.raises(ValueError, match=message):
            plot(two, **options)
    with pytest.raises(ValueError, match="no groups"):
        plot(areas(1).drop(columns="area"))
