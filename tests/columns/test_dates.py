"""Dates that lack a day or a month, and Excel's day counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from relsurv_est.columns._dates import dates, holds_dates

JULY = [200507, "200507", "2005-07", "2005/7", "07/2005", "Jul 2005", "2005m7", 20050799, 20050700, "2005-07-99"]
JULY += ["2005-07-UN", "99.07.2005", "00/07/2005", "07/99/2005"]
YEAR = [2005, "2005", 200599, 20059999, 20050000, 20059915, "2005-99-99", "99/99/2005"]


@pytest.mark.parametrize(
    ("written", "start", "span"), [*((w, "2005-07-01", 31 / 365) for w in JULY), *((w, "2005-01-01", 1) for w in YEAR)]
)
def test_a_partial_date_is_the_start_of_its_unit(written, start, span):
    column = pd.Series([written, "2004-02-29" if isinstance(written, str) else 20040229, None])
    got, want = dates(column), dates(pd.Series(pd.to_datetime([start, "2004-02-29", None])))
    assert_array_equal([got.year, got.day], [want.year, want.day])
    assert_allclose(got.span, [span, 0, 0])
    assert holds_dates(column)


@pytest.mark.parametrize("column", [[2005, 2006], ["2005", "2006"], [20050731], ["2005-07-31"]])
def test_years_and_full_dates_have_no_span(column):
    assert dates(pd.Series(column)).span is None


def test_excel_serial_numbers():
    column = pd.Series([36526, 38564.75, np.nan])
    want = dates(pd.Series(pd.to_datetime(["2000-01-01", "2005-07-31", None])))
    assert_array_equal(dates(column).day, want.day)
    assert holds_dates(column)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([16648, 22000], "day count"),
        ([16648, 22000, 51134], "day count"),
        ([40731, 40101, 41231, 30615, 30228], "day count"),
        ([200513, 200501], "not a day of the calendar"),
        ([20050731, 20050801, 2005.5], "not a day of the calendar"),
        ([20050731, 20050801, 99999999], "outside the years"),
        (["2000-04", "2005-09"], "periods of years or months"),
    ],
)
def test_doubtful_dates_are_refused(column, message):
    with pytest.raises(ValueError, match=message):
        dates(pd.Series(column))


def test_days_of_follow_up_are_no_dates():
    assert not holds_dates(pd.Series([1700, 3650, 9000]))
