import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.margins import years_of

DAYS = pd.date_range("2000-01-01", "2003-12-31")


@pytest.mark.parametrize("months", [range(1, 13), [6, 7, 8], [12, 1, 2], [10, 11, 12, 1, 2, 3]])
def test_years_are_those_of_block_maxima(months):
    days = DAYS[DAYS.month.isin(months)]
    series = pd.Series(np.arange(len(days), dtype=float), days)
    expected = mj.block_maxima(series, months=months, min_coverage=0).iloc[:, 0]
    assert series.groupby(years_of(days)).max().to_dict() == expected.to_dict()


def test_dates_may_be_periods_text_or_in_a_zone():
    days = DAYS[DAYS.month.isin([12, 1])]
    zoned = days.tz_localize("Australia/Sydney")
    for rows in (days.to_period("D"), days.map(str), pd.Index(days.date), zoned, zoned.map(str)):
        np.testing.assert_array_equal(years_of(rows), days.year + (days.month == 12))


def test_other_rows_have_no_year():
    for rows in (pd.RangeIndex(5), pd.Index([1990, 1991]), pd.Index(["a", "b"]), DAYS[:0]):
        assert years_of(rows) is None
