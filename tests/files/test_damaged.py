"""Damaged files give the right table or a clear error, and nothing else."""

import gzip
import io
import warnings

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from relsurv_est import RateTable, RelativeSurvivalWarning, read_table

pytestmark = pytest.mark.filterwarnings("ignore:The table is wide and does not say")

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)

CELLS = [(sex, year, age) for sex in ("female", "male") for year in (1990, 1991) for age in (60, 61, 62)]
RATES = {cell: (125 + 10 * place) / 10_000 for place, cell in enumerate(CELLS)}
LONG = pd.DataFrame([(*cell, rate) for cell, rate in RATES.items()], columns=["sex", "year", "age", "rate"])
LAYOUTS = {
    "long": LONG,
    "wide": LONG.pivot(index=["sex", "age"], columns="year", values="rate").reset_index(),
    "hmd": LONG.pivot(index=["year", "age"], columns="sex", values="rate").reset_index().assign(total=0.01),
}
# Each harms one line, in a way that leaves a trace. A changed digit would leave none.
HARMS = {
    "none": lambda line, _: line,
    "lost field": lambda line, mark: line.rpartition(mark)[0],
    "lost separator": lambda line, mark: line.replace(mark, "", 1),
    "extra field": lambda line, mark: f"{line}{mark}7",
    "extra first field": lambda line, mark: f"7{mark}{line}",
    "open quote": lambda line, _: f'"{line}',
    "open last quote": lambda line, mark: f'{mark}"'.join(line.rsplit(mark, 1)),
    "joined": lambda line, _: line + line,
    "null": lambda line, _: line + "\0",
    "prose": lambda line, _: f"{line}\nPage 2 of 3",
    "empty rows": lambda line, mark: f"\n{line}\n{mark * 3}",
    "spaces": lambda line, mark: line.replace(mark, f" {mark} "),
}


@st.composite
def texts(draw, layout):
    mark = " " if layout == "hmd" else draw(st.sampled_from(",;\t| "))
    decimal = "." if mark == "," else draw(st.sampled_from(".,"))
    lines = LAYOUTS[layout].to_csv(index=False, sep=mark, decimal=decimal).splitlines()
    harms = draw(st.dictionaries(st.integers(1, len(lines) - 1), st.sampled_from(list(HARMS)), max_size=3))
    for place, harm in harms.items():
        lines[place] = HARMS[harm](lines[place], mark)
    titles = ["Utopia, Death rates (period 1x1)\n"] if layout == "hmd" else ["", "Table 1\n", "Rates, 1990\n\n"]
    text = "\n".join([*draw(st.sampled_from(titles)).splitlines(), *lines, ""])
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    harmless = set(harms.values()) <= {"none", "empty rows", "spaces"}
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), harmless


def attempt(read, path):
    """The result, or None after an error of our own that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ends in notes.*Page 2", RelativeSurvivalWarning)
            return read(path)
    except ValueError as error:
        message = str(error)
    assert message.startswith(f"{path.name}: ")
    assert message.endswith("."), message
    return None


@pytest.mark.parametrize("layout", LAYOUTS)
@seeded
@given(data=st.data())
def test_damaged_life_tables(tmp_path, layout, data):
    content, harmless = data.draw(texts(layout))
    (path := tmp_path / "table.txt").write_bytes(content)
    table = attempt(RateTable.read, path)
    assert table is not None or not harmless
    if table is not None:
        assert {tuple(row[:3]): row[3] for row in table.to_frame().to_numpy()} == RATES


@seeded
@given(text=texts("long"))
def test_no_row_is_lost(tmp_path, text):
    (path := tmp_path / "table.txt").write_bytes(text[0])
    frame = attempt(read_table, path)
    assert frame is not None or not text[1]
    if frame is not None:
        assert list(frame.columns) == list(LONG.columns)
        assert len(frame) >= len(LONG)


def saved(write, **options):
    write(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


BINARY = {
    "table.csv.gz": gzip.compress(LONG.to_csv(index=False).encode()),
    "table.xlsx": saved(LONG.to_excel, index=False),
    "table.parquet": saved(LONG.to_parquet),
    "old.dta": saved(LONG.to_stata, write_index=False),
    "new.dta": saved(LONG.to_stata, write_index=False, version=118),
}


@seeded
@given(file=st.sampled_from(list(BINARY)), lost=st.integers(0, 6000))
def test_files_cut_short(tmp_path, file, lost):
    content = BINARY[file]
    (path := tmp_path / file).write_bytes(content[: len(content) - lost % len(content)])
    frame = attempt(read_table, path)
    assert frame is None or frame.to_dict("list") == LONG.to_dict("list")


@seeded
@given(
    content=st.text('ab10.,;"\t\n -#\x0b\x85', max_size=30).map(str.encode) | st.binary(max_size=30),
    read=st.sampled_from([read_table, RateTable.read, RateTable.from_hmd]),
)
def test_noise_never_crashes(tmp_path, content, read):
    (path := tmp_path / "noise.csv").write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RelativeSurvivalWarning)
        attempt(read, path)
