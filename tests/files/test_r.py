"""R files, written here byte by byte in the serialization format of the R Internals manual."""

import gzip
import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from relsurv_est import RateTable, RelativeSurvivalWarning, read_table

NA = -(2**31)
AGES, YEARS, SEXES = [0, 1, 100], [1960, 1990], ["male", "female"]
DAYS_SINCE_1970 = [-3653, 7305]
DAILY = np.arange(1, 13).reshape(3, 2, 2) * 1e-5


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


NULL = words(254)


def string(text):
    return words(0x8009, len(text.encode())) + text.encode()


def pairs(items):
    return b"".join(words(0x402, 1) + string(name) + item for name, item in items.items()) + NULL


def vector(values, cls=None, **attributes):
    """An R vector of integers, doubles, strings or, from bytes, other R objects."""
    kind, pack = {
        int: (13, words),
        float: (14, lambda number: struct.pack(">d", number)),
        str: (16, string),
        bytes: (19, bytes),
    }[type(values[0])]
    attributes |= {"class": vector([cls])} if cls else {}
    head = words(kind | 0x100 * bool(cls) | 0x200 * bool(attributes), len(values))
    return head + b"".join(map(pack, values)) + (pairs(attributes) if attributes else b"")


def save(path, item):
    start = (b"RDX2\n" if path.suffix == ".rda" else b"") + b"X\n" + words(2, 0x40000, 0x20300)
    path.write_bytes(gzip.compress(start + item))
    return path


def ratetable(cuts, *, year=365.241, old=False, factor=(0, 0, 1), **attributes):
    labels, names = [vector(list(map(str, axis))) for axis in (AGES, YEARS, SEXES)], vector(["age", "year", "sex"])
    if old:
        attributes |= {"dimnames": vector(labels), "dimid": names, "factor": vector(factor)}
    else:
        attributes |= {"dimnames": vector(labels, names=names), "type": vector([2, 3, 1])}
    cutpoints = vector([vector([float(age * year) for age in AGES]), cuts, NULL])
    rates = DAILY.ravel(order="F").tolist()
    return vector(rates, "ratetable", dim=vector([3, 2, 2]), cutpoints=cutpoints, **attributes)


DATES = vector([float(day) for day in DAYS_SINCE_1970], "Date")
SINCE_1960 = [day + 3653 for day in DAYS_SINCE_1970]
TABLES = {
    "Date": ratetable(DATES),
    "date": ratetable(vector(SINCE_1960, "date"), old=True),
    "bare days since 1960": ratetable(vector(SINCE_1960), old=True),
    "bare days since 1970": ratetable(vector(DAYS_SINCE_1970), old=True),
    "years of 365.25 days": ratetable(DATES, year=365.25),
    "years of 365 days": ratetable(DATES, year=365),
    "with a function": ratetable(DATES, summary=words(0x403, 253) + NULL + NULL),
    "with a function of base R": ratetable(DATES, summary=words(0x403, 250) + NULL + NULL),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("file", ["table.rds", "table.rda"])
def test_ratetables(tmp_path, form, file):
    item = pairs({"table": TABLES[form]}) if file.endswith("rda") else TABLES[form]
    table = RateTable.read(save(tmp_path / file, item), per=1)
    assert (table.ages.tolist(), table.years.tolist()) == (AGES, YEARS)
    age, year, sex = np.meshgrid(AGES, YEARS, SEXES, indexing="ij")
    assert_allclose(table.rate(age, year, sex=sex), DAILY * 365.241)


def test_doubtful_ratetables(tmp_path):
    path = tmp_path / "table.rds"
    with pytest.raises(ValueError, match="1960 or 1970"):
        RateTable.read(save(path, ratetable(vector(DAYS_SINCE_1970, "date"))))
    with pytest.raises(ValueError, match="not in days"):
        RateTable.read(save(path, ratetable(DATES, year=1)))
    with pytest.warns(RelativeSurvivalWarning, match="interpolates"):
        RateTable.read(save(path, ratetable(DATES, old=True, factor=(0, 10, 1))))
    with pytest.raises(ValueError, match="no data frame and no ratetable"):
        RateTable.read(save(path, vector([1, 2])))


def test_data_frame(tmp_path):
    columns = {
        "id": vector(["007", "Å"]),
        "sex": vector([2, 1], "factor", levels=vector(SEXES)),
        "age": vector([60, NA]),
        "dx": DATES,
        "time": vector([1.0, 2.0], "difftime", units=vector(["weeks"])),
    }
    cohort = vector(list(columns.values()), "data.frame", names=vector(list(columns)))
    path = save(tmp_path / "two.rda", pairs({"cohort": cohort, "table": TABLES["Date"]}))
    with pytest.raises(ValueError, match=r"'cohort', 'table'.*name="):
        read_table(path)
    assert read_table(path, name="cohort").fillna({"age": -1}).to_dict("list") == {
        "id": ["007", "Å"],
        "sex": ["female", "male"],
        "age": [60, -1],
        "dx": [pd.Timestamp("1960-01-01"), pd.Timestamp("1990-01-01")],
        "time": [pd.Timedelta(days=7), pd.Timedelta(days=14)],
    }


def test_matrix_columns_and_the_origin_of_chron_dates(tmp_path):
    origin = vector([1.0, 1.0, 1960.0], names=vector(["month", "day", "year"]))
    columns = {
        "m": vector([1, 2, 3, 4], dim=vector([2, 2])),
        "t": vector(list("abcd"), dim=vector([2, 2])),
        "dx": vector([0.0, 366.0], "dates", origin=origin),
    }
    item = vector(list(columns.values()), "data.frame", names=vector(list(columns)), **{"row.names": vector([NA, -2])})
    assert read_table(save(tmp_path / "t.rds", item)).to_dict("list") == {
        "m.1": [1, 2],
        "m.2": [3, 4],
        "t.1": ["a", "b"],
        "t.2": ["c", "d"],
        "dx": [pd.Timestamp("1960-01-01"), pd.Timestamp("1961-01-01")],
    }
