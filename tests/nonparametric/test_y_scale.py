"""The individual measure under censoring that depends on age."""

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, TABLE, simulate
from pytest import approx
from scipy import stats

import relsurv_est as rs


def uncensored_y(patients):
    return rs.IndividualRS(EVERYONE, TABLE).fit_transform(patients.assign(time=patients.death, dead=True)).y


@pytest.mark.filterwarnings("ignore::relsurv_est.CodingWarning")
def test_the_curve_is_mended_as_far_as_everyone_can_be_followed():
    patients = simulate(40_000, ages=(68, 90), level=0.15, slope=0, shape=1, censor=(0.5, 15))
    fit, truth = rs.IndividualRS(EVERYONE, TABLE).fit(patients), (uncensored_y(patients) > 0.35).mean()
    found, y = fit.summary([0.35]).iloc[0], fit.transform(patients)
    plain = stats.ecdf(stats.CensoredData.right_censored(y.y, ~y.dead)).sf.evaluate(0.35)
    assert abs(found.estimate - truth) < 2 * found.se < abs(plain - truth)
    with pytest.warns(rs.CensoringWarning, match="biased there.*uneven follow-up"):
        fit.fit(simulate(2000)).summary([0.5])


def test_groups_with_unequal_follow_up_do_not_differ():
    statistics = []
    for seed in range(40):
        eras = [
            simulate(800, 2 * seed + k, level=0.05, slope=0, shape=1, censor=span)
            for k, span in enumerate([(10, 20), (1, 6)])
        ]
        patients = pd.concat(eras, keys=["early", "late"], names=["era", "row"]).reset_index()
        statistics.append(rs.IndividualRS("Surv(time, dead) ~ era", TABLE).fit(patients).logrank_test().statistic)
    assert np.mean(statistics) == approx(1, abs=3 * (2 / 40) ** 0.5)


@pytest.mark.filterwarnings("ignore::relsurv_est.CodingWarning")
def test_without_censoring_the_kolmogorov_test_is_the_usual_one():
    patients = simulate(300, level=1e-9, ratio=1.1)
    test = (
        rs.IndividualRS(EVERYONE, TABLE)
        .fit(patients.assign(time=patients.death, dead=True))
        .population_test("kolmogorov")
    )
    usual = stats.kstest(uncensored_y(patients), "uniform", method="asymp")
    assert (test.statistic.item(), test.p_value.item()) == approx((usual.statistic * 300**0.5, usual.pvalue), rel=1e-4)


def test_under_censoring_its_p_values_are_uniform():
    fit = rs.IndividualRS(EVERYONE, TABLE)
    p = [fit.fit(simulate(400, seed, level=1e-9)).population_test("kolmogorov").p_value.item() for seed in range(150)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_pandas_output_keeps_each_column_under_its_name():
    patients = simulate(100)
    fit = rs.IndividualRS(EVERYONE, TABLE).set_output(transform="pandas").fit(patients)
    pd.testing.assert_frame_equal(fit.transform(patients[patients.columns[::-1]]), fit.transform(patients))
