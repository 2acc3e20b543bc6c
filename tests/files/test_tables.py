"""read_table gives the same table however the file was saved."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from relsurv_est import RelativeSurvivalWarning, read_table

COHORT = {
    "id": ["007", "012", "130"],
    "sex": ["male", "female", "male"],
    "age": [61, 72, 83],
    "time": [0.5, 12.25, 3.0],
    "date": ["31.12.1995", "01.02.1996", "15.06.1997"],
    "region": ["Åland", "Häme", "North Savo"],
}
LINES = [",".join(COHORT), *(",".join(map(str, row)) for row in zip(*COHORT.values(), strict=True))]
CSV = "\n".join(LINES) + "\n"
EUROPEAN = CSV.replace(",", ";").replace("0.5", "0,5").replace("12.25", "12,25").replace("3.0", "3")


@pytest.fixture
def read(tmp_path):
    def read(content, file="table.csv", **options):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / file, **options)

    return read


FORMS = {
    "clean": CSV,
    "no last line feed": CSV.rstrip(),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "Ctrl-Z": CSV + "\x1a",
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "decomposed accents": CSV.replace("ä", "a\u0308"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace("North Savo", '"North Savo"').replace(",", "   "),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace("North Savo", '"North Savo"').replace(";", " "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "quoted": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
    "stray spaces": CSV.replace(",", " , ").replace("\n", "\u00a0\n "),
    "title": "Patients, by region\nExported 2024-01-31\n\n" + CSV,
    "padded title": "Patients;;;;;\nYear:;2020;;;;\n;;;;;\n" + EUROPEAN,
    "comment": "# one, two, three, four, five, six\n" + CSV,
    "empty rows": "\n\n" + CSV.replace("\n", "\n\n,,,,,\n"),
    "empty first and last columns": "".join(f",{line},\n" for line in LINES),
    "separator after each row": LINES[0] + "\n" + "".join(f"{line},\n" for line in LINES[1:]),
    "header again": "\n".join([*LINES[:2], LINES[0], *LINES[2:]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(read, form):
    assert_frame_equal(read(FORMS[form]), pd.DataFrame(COHORT))


def test_code_page_is_not_guessed_in_silence(read):
    with pytest.warns(RelativeSurvivalWarning, match="cp1252.*Åland.*line 2.*encoding="):
        assert_frame_equal(read(CSV.encode("cp1252")), pd.DataFrame(COHORT))
    assert read("age,town\n1,Łódź\n".encode("cp1250"), encoding="cp1250").town[0] == "Łódź"
    with pytest.raises(ValueError, match=r"Line 5 is not UTF-8.*encoding="):
        read(CSV.encode() + b"1,m,1,1,1,\xe9\n")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1,234;0,5\n", {}, 1.234),
        ("a;b\n1.234;0,5\n", {}, 1234),
        ("a;b\n1.234;0.5\n", {}, 1.234),
        ("a;b\n1.234,5;1\n", {}, 1234.5),
        ("a;b\n1\u00a0234,5;1\n", {}, 1234.5),
        ("a;b\n0,234;1\n", {}, 0.234),
        ("a;b\n−1,5E-3;1\n", {}, -0.0015),
        ("a,b\n1.234,1\n", {}, 1.234),
        ('a,b\n1.234,"0,5"\n', {}, 1234),
        ('a,b\n"1,234",0.5\n', {}, 1234),
        ('a,b\n"1,234,567",1\n', {}, 1234567),
        ("a;b\n1.230;1\n", {"decimal": ","}, 1230),
        ("a;b\n1.230;1\n", {"decimal": "."}, 1.23),
    ],
)
@pytest.mark.parametrize("gap", ["\n", "\n\n"], ids=["regular", "irregular"])
def test_decimal_marks(read, content, options, expected, gap):
    assert read((content + content.splitlines()[1]).replace("\n", gap), **options).a.tolist() == [expected] * 2


@pytest.mark.parametrize("content", ["a;b\n1,234;1\n", "a\tb\n1.234\t1\n987\t2\n", 'a,b\n"1,234",1\n'])
def test_ambiguous_numbers_are_refused(read, content):
    with pytest.raises(ValueError, match=r"'1[.,]234' in the column 'a' could be.*decimal="):
        read(content)


@pytest.mark.parametrize("odd", ["007", " 007", '"007"', "12345678901234567", "9" * 25, "12.01.1995", "None"])
def test_one_identifier_far_down_keeps_its_column_text(read, odd):
    frame = read("id,age\n" + "1,60\n,60\n" * 11_000 + f"{odd},60\n")
    assert len(frame) == 22_001
    assert frame.id.dropna().unique().tolist() == ["1", odd.strip(' "')]


def test_large_file_agrees_with_pandas(tmp_path):
    rng, n = np.random.default_rng(1), 25_000
    frame = pd.DataFrame(
        {
            "id": [f"p{i}" for i in range(n)],
            "site": rng.choice(["colon, left", 'the "other"', "rectum"], n),
            "age": rng.integers(0, 100, n),
            "time": np.where(rng.random(n) < 0.1, np.nan, rng.exponential(size=n)),
            "dead": rng.random(n) < 0.5,
        }
    )
    frame.to_csv(tmp_path / "large.csv", index=False)
    assert_frame_equal(read_table(tmp_path / "large.csv"), frame, check_exact=True)


def test_missing_values_and_text(read):
    content = "code,age,dead,country\n153.10,NA,TRUE,NA\n153.1,.,,FI\n153.2,61,FALSE,FI\n"
    frame = read(content, text="code")
    assert frame.code.tolist() == ["153.10", "153.1", "153.2"]
    assert frame.isna().sum().tolist() == [0, 2, 1, 1]
    assert (frame.age.dtype, frame.dead.dtype) == (float, "boolean")
    assert read(content, na_values=".").country.tolist() == ["NA", "FI", "FI"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("site\ncolon\nupper rectum\nlower rectum\n", {"site": ["colon", "upper rectum", "lower rectum"]}),
        ("sex,site\nmale,colon\n\nfemale,rectum\n", {"sex": ["male", "female"], "site": ["colon", "rectum"]}),
        ("id,age\na,unknown\nb,60\n", {"id": ["a", "b"], "age": ["unknown", "60"]}),
        ("age,codes\n60,C18;C19\n70,C18;C20\n", {"age": [60, 70], "codes": ["C18;C19", "C18;C20"]}),
        ('age,note\n60,"two\nlines"\n70,=1+1\n', {"age": [60, 70], "note": ["two\nlines", "=1+1"]}),
        ('"","age"\n"1",60\n"2",70\n', {"unnamed_1": [1, 2], "age": [60, 70]}),
        ('"sex" "age"\n"1" "m" 60\n"2" "f" 70\n', {"unnamed_1": [1, 2], "sex": ["m", "f"], "age": [60, 70]}),
    ],
)
def test_every_row_is_kept(read, content, expected):
    assert_frame_equal(read(content), pd.DataFrame(expected))


def test_notes_and_totals_are_announced(read):
    with pytest.warns(RelativeSurvivalWarning, match="left out: line 6.*Source"):
        assert_frame_equal(read(CSV + "\nSource: the registry, 2020\n"), pd.DataFrame(COHORT))
    with pytest.warns(RelativeSurvivalWarning, match="'Total'. It is kept"):
        assert len(read(CSV + "Total,,216,15.75,,\n")) == 4


def test_header_and_separator_can_be_given(read):
    assert read("a,b\n1;2\n3,5;4\n", header=2, separator=";").to_dict("list") == {"1": [3.5], "2": [4]}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "table.csv: The file is empty"),
        ("\n,,\n", {}, "empty"),
        (LINES[0], {}, "no rows"),
        ("\n".join(LINES[1:]), {}, "no row of column names: line 1.*header="),
        (CSV + "131,male,70\n", {}, "line 5 .* has 3"),
        (CSV.replace("12.25", "12,25"), {}, "line 3 .* has 7"),
        ("age,rate\n0,0,01\n1,0,02\n", {}, "line 2 .* has 3"),
        (CSV.replace("Åland", '"Åland'), {}, "quotation mark in line 2"),
        (CSV.replace("Åland", '"Åland').replace("Häme", 'Häme"'), {}, "quotation mark in line 2"),
        ("age,age\n1,2\n", {}, "More than one column is named 'age'"),
        (CSV.replace("61", "6\0"), {}, "damaged"),
        (gzip.compress(CSV.encode())[:-9], {}, "cut short"),
        (CSV, {"encoding": "klingon"}, "encoding='klingon' is unknown"),
        (CSV, {"decimal": "comma"}, "decimal="),
        (CSV, {"header": 0}, "header must be"),
        (CSV, {"text": "Id "}, "Did you mean 'id'"),
        (CSV, {"sheet": "a"}, "sheet= does not apply to text"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_excel(tmp_path):
    path, days = tmp_path / "book.xlsx", [datetime.datetime(1995, 12, day) for day in (1, 2, 31)]
    expected = pd.DataFrame(COHORT | {"exit": days})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Some notes"]}).to_excel(book, sheet_name="Notes", index=False)
        sheet = expected.assign(time=[0.5, " 12,25 ", 3])
        sheet.to_excel(book, sheet_name="Patients", index=False, startrow=2, startcol=1)
        book.sheets["Patients"]["A1"] = "Patients diagnosed in 1995"
    assert_frame_equal(read_table(path), expected)
    with pd.ExcelWriter(path, mode="a") as book:
        expected.head(1).to_excel(book, sheet_name="First", index=False)
    with pytest.raises(ValueError, match=r"several tables: 'Patients', 'First'.*sheet="):
        read_table(path)
    assert len(read_table(path, sheet="First")) == 1


def test_excel_97(tmp_path):
    import xlwt

    expected = pd.DataFrame(COHORT | {"exit": [datetime.datetime(1995, 12, day) for day in (1, 2, 31)]})
    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    sheet = book.add_sheet("Patients")
    for j, (name, values) in enumerate(expected.to_dict("list").items()):
        sheet.write(0, j, name)
        for i, value in enumerate(values, 1):
            sheet.write(i, j, value, as_date if name == "exit" else xlwt.easyxf())
    book.save(tmp_path / "book.xls")
    assert_frame_equal(read_table(tmp_path / "book.xls"), expected)


def test_text_under_the_name_of_a_workbook(read):
    assert_frame_equal(read(FORMS["tabs"], "export.xls"), pd.DataFrame(COHORT))


def test_parquet_keeps_a_named_index(tmp_path):
    pd.DataFrame(COHORT).set_index("id").to_parquet(tmp_path / "table.parquet")
    assert_frame_equal(read_table(tmp_path / "table.parquet"), pd.DataFrame(COHORT))


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame({"sex": pd.Categorical(["m", "f"]), "dx": pd.to_datetime(["1995-12-31", "1950-01-01"])})
    frame.to_stata(tmp_path / "table.dta", write_index=False, convert_dates={"dx": "td"}, version=version)
    assert read_table(tmp_path / "table.dta").to_dict("list") == frame.to_dict("list")


def test_sas_transport(tmp_path):
    frame = pd.DataFrame({"id": ["007", "008"], "dead": [0.0, 1.0], "dx": [0.0, 13148.0]})
    pyreadstat.write_xport(frame, str(tmp_path / "table.xpt"), variable_format={"dx": "DATE9."})
    expected = frame.assign(dx=pd.to_datetime(["1960-01-01", "1995-12-31"]))
    assert read_table(tmp_path / "table.xpt").to_dict("list") == expected.to_dict("list")


@pytest.mark.parametrize(
    ("file", "module", "extra"),
    [
        ("a.sav", "pyreadstat", "spss"),
        ("a.parquet", "pyarrow", "parquet"),
        ("a.rds", "rdata", "r"),
        ("a.sas7bdat", "pyreadstat", "sas"),
    ],
)
def test_missing_extra_is_named(read, monkeypatch, file, module, extra):
    with pytest.raises(ValueError, match="cannot be read as"):
        read("PK", file)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"relsurv_est\[{extra}\]"):
        read("PK", file)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_zip_archives(read):
    assert_frame_equal(read(zipped(**{"a/b.csv": CSV, "README.txt": "Hello"}), "t.zip"), pd.DataFrame(COHORT))
    two = zipped(**{"a.csv": "x,y\n1,2\n", "b.csv": CSV})
    with pytest.raises(ValueError, match=r"several tables.*name='a.csv'"):
        read(two, "t.zip")
    assert_frame_equal(read(two, "t.zip", name="b.csv"), pd.DataFrame(COHORT))


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lambda data: zipped(a=data), lambda data: zipped(**{"content.xml": data})]
)
def test_a_small_file_that_unfolds_too_far_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr("relsurv_est.files.formats._archive.MAX_BYTES", 10**6)
    with pytest.raises(ValueError, match="unfolds to more than 1 MB"):
        read(pack(b"a,b\n" + b"1,2\n" * 300_000))


def test_a_large_file_of_usual_compression_is_read(read, monkeypatch):
    monkeypatch.setattr("relsurv_est.files.formats._archive.MAX_BYTES", 10)
    assert_frame_equal(read(gzip.compress(CSV.encode())), pd.DataFrame(COHORT))


def test_a_sheet_with_a_far_off_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="17,179,869,184 cells"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_dates_before_1900_in_a_workbook(tmp_path, suffix):
    frame = pd.DataFrame({"age": [90, 60], "born": [datetime.datetime(1893, 5, 1), datetime.datetime(1920, 2, 29)]})
    frame.to_excel(tmp_path / f"t.{suffix}", index=False)
    assert_frame_equal(read_table(tmp_path / f"t.{suffix}"), frame)


@pytest.mark.parametrize("first", ["Unknown", "Well differentiated; Grade I"])
@pytest.mark.parametrize("year", [",2005", ""])
def test_semicolons_within_values(read, first, year):
    grades = [first, *["Poorly differentiated; Grade III"] * 5]
    content = '"Sex","Grade"' + ',"Year"' * bool(year) + "\n" + "".join(f"Male,{grade}{year}\n" for grade in grades)
    assert read(content).Grade.tolist() == grades


def test_keys_in_one_field(read):
    frame = read("unit,sex,geo\\time\t2018 \t2017 \nYR,F,FI\t83.6 \t83.5 \nYR,M,FI\t79.1 \t78.9 \n")
    assert frame.iloc[1].to_dict() == {"unit": "YR", "sex": "M", "geo": "FI", "2018": 79.1, "2017": 78.9}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<?xml version="1.0"?>\n<NaaccrData recordType="I">\n<Patient/>\n</NaaccrData>', "NAACCR XML.*CSV"),
        ("".join(f"I1 {n:08}  20050731C187 81403{' ' * 40}067\n" for n in range(4)), "fixed-width.*read_fwf"),
        ("<!DOCTYPE html><html><body>Not found</body></html>", "web page"),
    ],
)
def test_other_formats_are_told_how_to_export(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_notes_and_empty_rows_keep_to_the_fast_way(read, monkeypatch):
    monkeypatch.delattr("relsurv_est.files.formats._text.tabulate")
    with pytest.warns(RelativeSurvivalWarning, match="line 10005.*Source"):
        frame = read("a,b\n" + "1,some words\n" * 10_000 + "\n,\n2,end\nSource: the registry\n")
    assert frame.a.tolist() == [1] * 10_000 + [2]


def test_floats_are_read_to_their_last_digit(read):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=5000) * 10.0 ** rng.integers(-25, 14, 5000), "b": rng.random(5000)})
    assert_frame_equal(read(frame.to_csv(index=False)), frame, check_exact=True)


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def labelled(values, labels):
        frame, path = pd.DataFrame({"x": values}), tmp_path / f"t.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, write_index=False, value_labels={"x": labels})
        else:
            pyreadstat.write_sav(frame, str(path), variable_value_labels={"x": labels})
        return read_table(path).x

    return labelled


def test_values_that_share_a_label(labelled):
    column = labelled([3, 1, 2], {1: "local", 2: "distant", 3: "distant"})
    assert (column.tolist(), column.cat.categories.tolist()) == (["distant", "local", "distant"], ["local", "distant"])


def test_a_number_with_some_labels_stays_a_number(labelled):
    assert labelled([0, 1, 5, 0], {0: "none"}).sum() == 6
    with pytest.warns(RelativeSurvivalWarning, match="999 is labelled 'Unknown'.*missing"):
        assert labelled([60, 70, 999], {999: "Unknown"}).mean() == 65
    with pytest.warns(RelativeSurvivalWarning, match="97 is labelled 'none examined'.*kept"):
        assert labelled([1, 2, 97], {97: "none examined"}).sum() == 100


def test_spss_dates_and_missing_codes(tmp_path):
    frame = pd.DataFrame({"age": [60.0, 999], "dx": [datetime.date(1995, 12, 31)] * 2})
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), missing_ranges={"age": [999]})
    found = read_table(tmp_path / "t.sav")
    assert (found.age.isna().tolist(), found.dx[0]) == ([False, True], pd.Timestamp("1995-12-31"))


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(read, tmp_path, version):
    frames, parts = {"ONE": pd.DataFrame({"a": [1.0, 2.0]}), "TWO": pd.DataFrame({"b": [3.0], "c": ["x"]})}, []
    for name, frame in frames.items():
        pyreadstat.write_xport(frame, str(tmp_path / "part.xpt"), table_name=name, file_format_version=version)
        parts.append((tmp_path / "part.xpt").read_bytes())
    content = parts[0] + parts[1][240:]  # The library's own header is three records long.
    with pytest.raises(ValueError, match="several tables: 'ONE', 'TWO'"):
        read(content, "t.xpt")
    for name, frame in frames.items():
        assert read(content, "t.xpt", name=name).to_dict("list") == frame.to_dict("list")
