"""Plots and HTML views."""

import matplotlib.pyplot as plt
import pytest
from direct import EVERYONE
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import relsurv_est as rs

BY_STAGE = "Surv(time, dead) ~ stage"
HOSTILE = "_<script>$\\nonsense$"


def band(ax, position=0):
    heights = ax.collections[position].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_a_plot_draws_the_summary_on_the_given_axes(cohort, us):
    fit, ax = rs.PoharPerme(BY_STAGE, us).fit(cohort), plt.subplots()[1]
    assert fit.plot([2, 4, 6], at_risk=True, ax=ax) is ax
    table = fit.summary([2, 4, 6])
    assert_allclose([line.get_ydata() for line in ax.lines], table.estimate.to_numpy().reshape(2, 3))
    assert_allclose(band(ax), (table.lower[2], table.upper[0]))
    assert {f"{count:,}" for count in table.n_risk} < {text.get_text() for text in ax.texts}
    assert len({line.get_color() for line in rs.EdererII(EVERYONE, us).fit(cohort).plot(6, ax=ax).lines}) == 3


@pytest.mark.parametrize("wrap", [lambda estimator: estimator, make_pipeline])
def test_a_strategy_draws_its_own_bands(cohort, smooth, wrap):
    fit = rs.JointBootstrap(wrap(rs.PoharPerme(EVERYONE, smooth)), 20, random_state=0).fit(cohort)
    table = fit.summary([2, 6])
    assert_allclose(band(fit.plot([2, 6])), (table.lower[1], table.upper[0]))
    ax = fit.plot_intervals([6], others=[rs.PopMortDelta(fit.estimator).fit(cohort)])
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "Conventional",
        "JointBootstrap (percentile)",
        "PopMortDelta",
    ]
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], (table.lower[1], table.upper[1]))
    assert fit.plot_resamples([6]).patches[0].get_data().edges[0] == fit.resamples([6]).estimate.min()


def test_model_plots(cohort, us):
    fit = rs.FlexibleParametricRS(f"{BY_STAGE} + age", us, df=2).fit(cohort)
    age, loss = fit.plot(measure="loss_in_life_expectancy", over="age", data=cohort[:1]).lines[0].get_data()
    assert_allclose(loss[:1], fit.predict(cohort[:1].assign(age=age[0]), measure="loss_in_life_expectancy").iloc[0])
    ratios = fit.coefficients().ratio.dropna()
    pair = [{"stage": "early"}, {"stage": "late"}]
    assert_allclose(
        fit.plot(5, "excess_hazard", kind="ratio", at=pair, data=cohort[:1]).lines[0].get_ydata(), ratios.iloc[0]
    )
    assert_allclose(fit.plot_coefficients().lines[1].get_xdata(), ratios)
    net, model = fit.plot_fit([5]).lines
    assert_allclose(net.get_ydata(), rs.PoharPerme(EVERYONE, us).fit(cohort).summary([5]).estimate)
    assert_allclose(model.get_ydata(), fit.summary([5]).estimate)


def test_crude_plots(cohort, us):
    fit = rs.ReferenceAdjustedCrude(BY_STAGE, us, reference_table=us.scaled(2)).fit(cohort)
    adjusted, observed = fit.summary([5]), rs.ReferenceAdjustedCrude(BY_STAGE, us).fit(cohort).summary([5])
    assert band(fit.plot_stacked(5)[1], 1)[1] == pytest.approx(adjusted.estimate[3])
    assert_allclose(
        [line.get_ydata()[-1] for line in fit.plot_adjustment(5)[0].lines],
        [*adjusted.estimate[:2], *observed.estimate[:2]],
    )


def test_population_plots(counts):
    fit = rs.PopMortModel("deaths ~ age + sex").fit(counts)
    men = counts.query("sex == 'male' and age == 80")
    assert_allclose(fit.plot(sex="M").collections[0].get_array().reshape(82, 20)[62], fit.predict(men))
    assert_allclose(
        fit.plot_draws("year", n_draws=3, age=80, sex="male").lines[-1].get_ydata(), men.deaths / men.person_years
    )


@pytest.mark.filterwarnings("ignore::relsurv_est.CensoringWarning")
def test_the_individual_plot_has_the_diagonal(cohort, us):
    y, share = rs.IndividualRS(BY_STAGE, us).fit(cohort).plot().lines[-1].get_data()
    assert_allclose(share, 1 - y, atol=1e-15)


def test_labels_are_never_markup(cohort, us):
    cohort = cohort.replace({"sex": {"male": HOSTILE}}).rename(columns={"sex": "_$s$"})
    table = us.relabel(sex={"male": HOSTILE}).rename(sex="_$s$")
    net, model = (
        kind("Surv(time, dead) ~ `_$s$`", table, max_time=5) for kind in (rs.PoharPerme, rs.FlexibleParametricRS)
    )
    for shown in (table, net, net.fit(cohort), model.fit(cohort), rs.CohortBootstrap(net).fit(cohort)):
        assert "<script>" not in shown._repr_html_()
        assert "&lt;script&gt;" in shown._repr_html_()
    axes = [net.plot(at_risk=True), model.plot_coefficients(), table.plot(**{"_$s$": HOSTILE})]
    for ax in axes:
        ax.figure.canvas.draw()  # Read as mathematics, the label would raise.
    assert len(axes[0].get_legend().texts) == 2
