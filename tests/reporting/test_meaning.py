"""Tables and plots say what each number is, also after pandas has dropped a frame's attrs."""

import csv
import io
import itertools

import numpy as np
import pandas as pd
import pytest
from known import EVERYONE, TABLE, simulate
from matplotlib.text import Text

import relsurv_est as rs

BY_ARM = "Surv(time, dead) ~ arm"


@pytest.fixture(scope="module")
def patients():
    return simulate(3000, ages=(45, 80), cured=0.4, level=0.8, shape=1.0)


@pytest.fixture(scope="module")
def net(patients):
    return rs.PoharPerme(BY_ARM, TABLE).fit(patients)


@pytest.fixture(scope="module")
def model(patients):
    return rs.FlexibleParametricRS("Surv(time, dead) ~ I(age > 65)", TABLE, df=3, cure=True).fit(patients)


@pytest.fixture(scope="module")
def uneven(patients):
    return rs.PoharPerme(BY_ARM, TABLE).fit(patients.assign(arm=np.where(patients.index < 25, "b", "a")))


def bare(frame):
    frame = frame.copy()
    frame.attrs = {}
    return frame


def test_conditions_head_their_own_columns_only_where_they_differ(net):
    conditional = net.summary([5], given=1)
    mixed = rs.format_table(pd.concat([conditional, net.summary([5])]))
    assert list(mixed.columns) == ["5 years", "5 years, if alive at 1 year"]
    assert mixed.iloc[0, 1].startswith(f"{100 * conditional.estimate[0]:.1f}")
    alone = rs.format_table(bare(conditional))
    assert list(alone.columns) == ["5 years"]
    assert "if alive at 1 year" in alone.note


def test_estimates_differences_and_ratios_in_one_frame_keep_their_units(net):
    parts = [net.summary([5])[1:], net.contrast([5]), net.contrast([5], kind="ratio")]
    table = rs.format_table(pd.concat(parts), intervals=False)
    own, difference, ratio = (part.estimate.item() for part in parts)
    assert list(table["5 years"]) == [f"{100 * own:.1f}", f"{100 * difference:.1f}", f"{ratio:.2f}"]
    assert "compared with arm = a" in table.note


def test_a_total_is_no_probability(model):
    total = model.summary([5], "all_cause_death", total=True)
    assert rs.format_table(bare(total), intervals=False).iloc[0, 0] == f"{total.estimate.item():.1f}"


def test_contrasts_within_groups_name_only_the_setting(model):
    assert set(model.contrast([5], by="arm", at=[{"age": 50}, {"age": 70}]).versus) == {"age = 50"}


def test_the_users_own_columns_of_our_names_stay_labels(net):
    released = net.summary([5]).iloc[:, :9]
    for name in ("comparison", "flag", "versus", "total"):
        table = rs.format_table(pd.concat([released.assign(**{name: label}) for label in ("old", "new")]))
        assert table.index.names == ["arm", name]


def test_flags_are_marked_and_explained_also_after_a_file(uneven):
    summary = uneven.summary([2])
    for frame in (summary, pd.read_csv(io.StringIO(summary.to_csv(index=False)))):
        table = rs.format_table(frame)
        assert [cell[-1] for cell in table["2 years"]] == [")", "†"]
        assert "† Few patients" in table.note
    assert r"\dag{}" in table.to_latex()
    assert "†" not in repr(rs.format_table(summary, flags=False))


def test_counts_are_shown_unless_their_cells_are_suppressed(uneven):
    summary = uneven.summary([1, 2])
    table = rs.format_table(summary, show_counts=True)
    assert list(table["Patients"]) == ["2,975", "25"]
    assert table.loc["b", "Deaths, 2 years"] == str(summary.n_deaths.iloc[-1])
    hidden = rs.format_table(summary, show_counts=True, suppress_below=30, count="n_patients")
    assert set(hidden.loc["b"]) == {"*"}
    assert "†" not in hidden.note


def test_things_have_their_own_names(patients, net, model):
    assert rs.format_table(net.summary([5])).note.startswith("Net survival (%)")
    assert rs.format_table(rs.EdererII(BY_ARM, TABLE).fit(patients).summary([5])).note.startswith("Relative survival")
    assert rs.CohortBootstrap(net, 10).fit(patients).plot([1, 2]).get_ylabel() == "Net survival"
    individual = rs.IndividualRS(EVERYONE, TABLE).fit(patients.query("age > 77"))
    assert list(rs.format_table(individual.summary([0.25])).columns) == ["y = 0.25"]
    assert "years" not in rs.format_table(individual.quantile(0.25)).note.partition(".")[0]
    table = rs.format_table(model.summary([1, 5], ["relative_survival", "cure_fraction"]))
    assert [bool(cell) for cell in table.loc["Cure fraction (%)"]] == [False, False, True]


def test_coefficients_are_shown_as_ratios(model):
    coefficients = model.coefficients()
    row = coefficients.dropna().iloc[0]
    cell = f"{row.ratio:.2f} ({row.ratio_lower:.2f}-{row.ratio_upper:.2f})"
    assert rs.format_table(coefficients.dropna()).iloc[0, 0] == cell
    assert rs.format_table(coefficients).loc[(row.name, "Excess hazard ratio")].item().startswith(f"{row.ratio:.2f}")
    ax = rs.plot_forest(coefficients)
    assert (ax.get_xscale(), [text.get_text() for text in ax.texts]) == ("log", [cell])


def test_analyses_that_differ_have_different_notes(patients, model, us):
    def by_age(*weights):
        return rs.Standard.from_frame(pd.DataFrame({"age": [0, 65], "w": weights}), weights="w")

    dated = patients.assign(sex="male", date=1995.5)
    options = [
        *({"rate_table": table} for table in (us, us.scaled(1.5), us.scaled(1.5).scaled(2))),
        *({"rate_table": us.at_year(year)} for year in (1990, 2000)),
        *({"standard": own} for own in (by_age(1, 1), by_age(1, 2), rs.Standard.internal([65]))),
        {"standard": rs.Standard.internal([65], pooled=False)},
        {"standard": by_age(1, 1), "standardize": "weights"},
        *({"intervals": 1}, {"intervals": 0.5}, {"form": "exponential"}, {"weights": "age"}),
    ]
    results = [rs.PoharPerme(BY_ARM, TABLE).set_params(**own).fit(dated).summary([5]) for own in options]
    asked = [{}, {"excess_until": 3}, {"excess_until": 4}, {"at": {"age": 50}}, {"data": patients[:9]}]
    results += [model.summary([5], **own) for own in asked]
    results += [
        rs.FlexibleParametricRS(f, TABLE, df=df).fit(patients).summary([5]) for f in (EVERYONE, BY_ARM) for df in (3, 4)
    ]
    assert len({rs.format_table(result).note for result in results}) == len(results)


def test_the_note_names_the_strata_that_were_kept(patients):
    rows = patients.query("arm == 'a' or age >= 65")
    standard = rs.Standard.icss(1).on_common_support()
    fits = [
        rs.PoharPerme(BY_ARM, TABLE, standard=standard).fit(rows).summary([5]),
        rs.FlexibleParametricRS(BY_ARM, TABLE, df=3).fit(rows).summary([5], by="arm", standard=standard),
    ]
    for note in (rs.format_table(summary).note for summary in fits):
        assert all(words in note for words in ("58% of the standard", "65-74", "75+"))
        assert "55-64" not in note


@pytest.mark.parametrize("kind", [rs.PoharPerme, rs.FlexibleParametricRS])
def test_later_settings_change_neither_the_note_nor_the_view(patients, kind):
    fit = kind(BY_ARM, TABLE).fit(patients)
    before = repr(rs.format_table(fit.summary([5]))), fit._repr_html_()
    fit.set_params(formula=EVERYONE, rate_table=None, period=(2000, 2001), weights="age")
    assert (repr(rs.format_table(fit.summary([5]))), fit._repr_html_()) == before


def test_text_that_is_passed_to_a_writer_stays_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    table = rs.format_table(
        pd.DataFrame({"g": ["a\r=3+3"], "measure": "relative_survival", "time": 5.0, "estimate": 0.5})
    )
    options = {"header": ["=1+1"], "index_label": "=2+2"}
    lines = list(csv.reader(io.StringIO(table.to_csv(**options), newline="")))
    assert lines == [["'=2+2", "'=1+1"], ["a\n=3+3", "50.0"]]
    table.to_excel(tmp_path / "t.xlsx", engine="openpyxl", **options)
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active[1]} == {"s"}
    latex = table.to_latex(caption=("95% CI", "a_b"), header=["{5} & more"])
    assert all(text in latex for text in (r"95\% CI", r"a\_b", r"\{5\} \& more"))
    assert r"\textbf{Bold}" in table.to_latex(caption=r"\textbf{Bold}", escape=False)


@pytest.mark.filterwarnings("error")
def test_a_plot_fades_just_the_flagged_stretch_and_does_not_warn(patients):
    net = rs.PoharPerme(EVERYONE, TABLE).fit(patients[:150])
    times = np.linspace(1, patients.time[:150].max(), 40)
    with pytest.warns(rs.SparseDataWarning):
        flagged = net.summary(times).flag != ""
    ax = net.plot(times)
    (veil,) = (own for own in ax.collections if own.get_gid() == "flag")
    assert list(veil.get_segments()[0][1:, 0]) == list(times[flagged])
    assert [text.get_text() for text in ax.texts] == ["Faded: few at risk"]
    assert not net.plot([1, 2, 3]).texts


@pytest.mark.parametrize("count", [4, 20])
def test_many_curves_are_named_in_the_margin_in_the_order_of_their_ends(patients, count):
    ax = rs.PoharPerme("Surv(time, dead) ~ site", TABLE).fit(patients.assign(site=patients.index % count)).plot([1, 3])
    ax.figure.canvas.draw()
    names = sorted((text for text in ax.texts if text.get_gid() == "name"), key=lambda text: text.get_position()[1])
    by_end = sorted(ax.lines, key=lambda line: line.get_ydata()[-1])
    assert [text.get_text() for text in names] == [line.get_label() for line in by_end]
    boxes = [Text.get_window_extent(text) for text in names]
    assert all(ax.bbox.x1 < box.x0 and box.x1 <= ax.figure.bbox.x1 for box in boxes)
    assert all(low.y1 <= high.y0 + 1 for low, high in itertools.pairwise(boxes))
