"""Tables to publish: units, layout, the note, suppression, and every format that they are written to."""

import csv
import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

import relsurv_est as rs

LABELS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=A1", "#N/A", "<b>a|b</b>", "[x] 5% & $y_1$ \\"]


def summary(measure="relative_survival", values=(0.7214, 0.7, 0.7416), attrs=None, **labels):
    estimate, lower, upper = values
    labels = {"area": ["north"], "measure": measure, "time": 5.0} | labels
    frame = pd.DataFrame(labels | {"estimate": estimate, "se": 0.01, "lower": lower, "upper": upper})
    frame.attrs = attrs or {}
    return frame


@pytest.fixture
def awkward():
    frame = summary(values=(-0.012, -0.03, 0.006), attrs={"contrast": "difference"}, area=LABELS)
    table = rs.format_table(frame.rename(columns={"area": "=area"}))
    table.note = "=5% <note>"
    return table


@pytest.mark.parametrize(
    ("measure", "values", "attrs", "cell", "unit"),
    [
        ("relative_survival", (0.7214, 0.7, 0.7416), {}, "72.1 (70.0-74.2)", "(%)"),
        ("proportion_of_life_lost", (0.25, 0.2, 0.3), {}, "25.0 (20.0-30.0)", "(%)"),
        ("crude_disease", (-0.0001, -0.02, 0.02), {}, "0.0 (-2.0 to 2.0)", "(%)"),
        ("life_expectancy", (7.214, 7, 7.416), {}, "7.21 (7.00-7.42)", "(years)"),
        ("excess_hazard", (0.0123, 0.01, 0.015), {}, "0.0123 (0.0100-0.0150)", "person-year"),
        ("relative_survival", (0.03, 0.01, 0.05), {"contrast": "difference"}, "3.0 (1.0 to 5.0)", "percentage points"),
        ("life_expectancy", (-1, -2, 0.5), {"contrast": "difference"}, "-1.00 (-2.00 to 0.50)", "difference (years)"),
        ("relative_survival", (0.95, 0.9, 1.01), {"contrast": "ratio"}, "0.95 (0.90-1.01)", "ratio,"),
        ("all_cause_death", (350, 300, 400), {"total": "yes"}, "350.0 (300.0-400.0)", "total (people)"),
        ("relative_survival", (0.5, 0.4, np.nan), {}, "50.0 (40.0-NE)", "NE: not estimable"),
    ],
)
def test_each_estimate_is_in_its_own_unit(measure, values, attrs, cell, unit):
    table = rs.format_table(summary(measure, values, attrs))
    assert table.loc["north", "5 years"] == cell
    assert unit in table.note


def test_a_fitted_summary_is_laid_out_by_group_and_time_and_is_not_changed(cohort, us):
    fitted = rs.PoharPerme("Surv(time, dead) ~ sex + stage", us, standard=rs.Standard.icss(1)).fit(cohort)
    results = fitted.summary([3, 0.5, 1], level=0.9)
    before = results.copy()
    table = rs.format_table(results)
    pd.testing.assert_frame_equal(results, before)
    assert results.attrs == before.attrs
    assert list(table.columns) == ["6 months", "1 year", "3 years"]
    for row in results.query("time == 3").itertuples():
        expected = f"{100 * row.estimate:.1f} ({100 * row.lower:.1f}-{100 * row.upper:.1f})"
        assert table.loc[(row.sex, row.stage), "3 years"] == expected + "†" * bool(row.flag)
    for words in ("90% confidence", "Pohar Perme", "Survival Standard 1", "1940 to 2014"):
        assert words in table.note


def test_the_note_claims_only_what_the_summary_carries():
    assert rs.format_table(summary()).note == "Relative survival (%), with confidence intervals."
    note = rs.format_table(summary(attrs={"uncertainty": "JointBootstrap", "period": "2005 to 2009"})).note
    assert note.endswith("Period: 2005 to 2009. Uncertainty: JointBootstrap.")
    assert "(%), if alive at 1 year, with" in rs.format_table(summary(attrs={"given": 1.0})).note
    bare = rs.format_table(summary().drop(columns=["lower", "upper"]), digits=0)
    assert (bare.iloc[0, 0], bare.note) == ("72", "Relative survival (%).")
    with pytest.warns(rs.CodingWarning, match="lost its attrs"):
        rs.format_table(summary("all_cause_death", (350, 300, 400)))
    with pytest.warns(rs.CodingWarning, match="lost its attrs"):
        rs.format_table(summary(values=(0.9, 0.9 / 1.1, 0.9 * 1.1)))


def test_centiles_lifetimes_and_measures_without_a_time_share_a_table():
    years = (7.214, 7, 7.416)
    centiles = summary(values=years, area=["north"] * 2, time=[0.5, 0.25]).rename(columns={"time": "probability"})
    assert rs.format_table(centiles).loc["north"].to_dict() == dict.fromkeys(
        ["Centile 25", "Median"], "7.21 (7.00-7.42)"
    )
    parts = [summary("cure_fraction", time=np.nan), summary("life_expectancy", years, time=np.inf), summary(), centiles]
    table = rs.format_table(pd.concat(parts))
    assert list(table.columns) == ["5 years", "Lifetime", "Centile 25", "Median", "Overall"]
    assert (table != "").sum(axis=1).tolist() == [1, 1, 1, 2]
    assert table.loc[("north", "Relative survival (%)"), "5 years"] == "72.1 (70.0-74.2)"


def test_labels_are_found_wherever_pandas_put_them():
    a, b = summary(), summary(values=(0.5, 0.4, 0.6))
    for both in (pd.concat({"A": a, "B": b}), pd.concat([a.assign(how="A"), b.assign(how="B")]).set_index("area")):
        assert rs.format_table(both, intervals=False)["5 years"].tolist() == ["72.1", "50.0"]
    by_year = pd.concat([a.assign(year=2000.0), b.assign(year=np.nan)])
    with pytest.raises(ValueError, match=r"more than one row for 'north'.*by="):
        rs.format_table(by_year)
    assert list(rs.format_table(by_year, by="year").index) == ["2000", "(missing)"]
    assert list(rs.format_table(a.drop(columns="area")).index) == ["Relative survival (%)"]


def test_cells_with_few_patients_are_suppressed():
    frame = summary(area=["a", "b", "c"]).assign(n_risk=[9, 10, 0], patients=[50, 5, 50])
    table = rs.format_table(frame, suppress_below=10)
    assert table["5 years"].tolist() == ["*", "72.1 (70.0-74.2)", "*"]
    assert "fewer than 10 patients at risk" in table.note
    assert rs.format_table(frame, suppress_below=10, count="patients")["5 years"].eq("*").tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (summary(), {"suppress_below": 10}, "no column 'n_risk'"),
        (summary().assign(n_risk=np.nan), {"suppress_below": 10}, "a count in every row"),
        (summary().assign(n_risk=5), {"suppress_below": np.nan}, "suppress_below must be"),
        (summary(), {"digits": -1}, "digits must be"),
        (summary(), {"by": "Area"}, "Did you mean 'area'"),
        (summary().iloc[:0], {}, "no rows"),
        (summary().assign(estimate="72%"), {}, "must hold numbers"),
        ([0.7], {}, "column 'estimate'"),
    ],
)
def test_bad_input_is_refused(frame, options, message):
    with pytest.raises(ValueError, match=message):
        rs.format_table(frame, **options)


def test_the_note_and_the_escaping_survive_pandas_habits(awkward):
    changed = (awkward.T, awkward.iloc[:2], awkward.reset_index(), awkward.rename(columns=str.upper))
    for table in (*changed, pickle.loads(pickle.dumps(awkward))):
        assert table.note == awkward.note
        assert "'=1+1" in table.to_csv()
        assert repr(table).endswith(awkward.note)


def test_csv_holds_no_formula_and_keeps_negative_numbers(awkward):
    header, *lines = csv.reader(io.StringIO(awkward.to_csv()))
    assert header == ["'=area", "5 years"]
    assert [line[0] for line in lines] == ["'" + label for label in LABELS[:5]] + LABELS[5:]
    assert {line[1] for line in lines} == {" -1.2 (-3.0 to 0.6)"}
    plain = rs.format_table(summary(values=(-0.012, -0.03, 0), attrs={"contrast": "difference"}), intervals=False)
    assert pd.read_csv(io.StringIO(plain.to_csv()))["5 years"].tolist() == [-1.2]


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_workbook_holds_each_label_as_the_same_text(awkward, tmp_path, engine):
    pytest.importorskip(engine)
    awkward.to_excel(tmp_path / "table.xlsx", engine=engine)
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert [cell.value for cell in sheet["A"]] == ["=area", *LABELS, None, awkward.note]
    assert sheet["B2"].value == "-1.2 (-3.0 to 0.6)"
    assert {cell.data_type for line in sheet for cell in line if cell.value} == {"s"}


def test_a_shared_workbook_keeps_its_own_formulas(awkward, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "report.xlsx", engine="openpyxl") as writer:
        pd.DataFrame(["=2*3"]).to_excel(writer, sheet_name="Report", index=False, header=False)
        awkward.to_excel(writer, "Report", startrow=2, startcol=1)
    with pd.ExcelWriter(path, engine="openpyxl", mode="a", if_sheet_exists="new") as writer:
        awkward.T.to_excel(writer, "Report")
    first, second = openpyxl.load_workbook(path)
    assert (first["A1"].data_type, first["B4"].data_type, second["B1"].data_type) == ("f", "s", "s")
    assert first["B13"].value == second["A4"].value == awkward.note


def test_an_opendocument_sheet_has_the_note_and_no_formula(awkward, tmp_path):
    awkward.iloc[:4].to_excel(path := tmp_path / "table.ods")
    assert pd.read_excel(path, header=None, engine="odf")[0].dropna().tolist() == ["=area", *LABELS[:4], awkward.note]


def test_html_markdown_and_latex_are_escaped(awkward, tmp_path):
    for html in (awkward.to_html(), awkward._repr_html_()):
        assert "<b>" not in html
        assert "=5% &lt;note&gt;" in html
    markdown = awkward.to_markdown()
    assert r"&lt;b&gt;a\|b&lt;/b&gt;" in markdown
    assert r"\[x\] 5% &amp; &#36;y\_1&#36; \\" in markdown
    assert {line.replace(r"\|", "").count("|") for line in markdown.splitlines()[:-2]} == {3}
    assert markdown.endswith("\n\n=5% &lt;note&gt;\n")
    latex = awkward.to_latex(caption="Areas")
    assert r"{[}x{]} 5\% \& \$y\_1\$ \textbackslash{} & $-$1.2 ($-$3.0 to 0.6) \\" in latex
    assert latex.index(r"\end{tabular}") < latex.index(r"=5\% \textless{}note") < latex.index(r"\end{table}")
    for write in (awkward.to_html, awkward.to_markdown, awkward.to_latex):
        assert write(tmp_path / "table.txt") is None
        assert (tmp_path / "table.txt").read_text(encoding="utf-8") == write()
