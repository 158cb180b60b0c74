"""Invented files in the shapes that users' exports have, each with its right result."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfsv as fsv

FAULTS = Path(__file__).with_name("faults")
ALDER = np.diff(np.log([100, 101, 103, 102, 104, 105]))
BIRCH = np.diff(np.log([50, 51, 49, 50.5, 52, 51.5]))
OWN_DATES = {
    "ALD US Equity": [ALDER[0], np.nan, *ALDER[1:]],
    "BIR LN Equity": [*BIRCH, np.nan],
}
CODED = {"90001": [np.nan, 0.01, 0.019802, -0.009709], "90002": [0.004016, 0.02, np.nan, -0.009804]}


def read(name, values="prices", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        returns = fsv.read_returns(FAULTS / name, values, **options)
    return returns, " ".join(str(x.message) for x in caught)


def assert_columns(returns, expected):
    assert list(returns) == list(expected)
    np.testing.assert_allclose(returns, np.column_stack(list(expected.values())), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "expected", "first_day", "warning"),
    [
        ("by_period", {"ALD": ALDER}, "01-12", ""),
        ("currency_row.csv", {"ALDER CORP": ALDER, "BIRCH PLC": BIRCH}, "01-12", ""),
        ("date_per_ticker.csv", OWN_DATES, "01-12", ""),
        ("date_per_ticker.xlsx", OWN_DATES, "01-12", ""),
        ("date_per_ticker_two_headers.csv", OWN_DATES, "01-12", ""),
        ("error_columns.csv", {"ALDER CORP": ALDER, "BIRCH INC": BIRCH}, "01-12", "'#ERROR'"),
        ("fields_chinese.csv", {"fields_chinese": ALDER}, "01-12", "'收盘' is read"),
        ("fields_market_cap.csv", {"fields_market_cap": ALDER}, "01-12", ""),
        ("fields_polish.csv", {"fields_polish": ALDER}, "01-12", "'Zamkniecie' is read"),
        ("fields_px_volume.csv", {"fields_px_volume": ALDER}, "01-12", ""),
        ("flag_column.csv", {"XX.D.AAA": ALDER[:3]}, "01-12", "flags"),
        ("hour_am_pm.csv", {"COIN/USD": ALDER}, "01-11 10:00", ""),
        ("klines_header.csv", {"klines_header": ALDER}, "01-12", ""),
        ("klines_no_header.csv", {"klines_no_header": ALDER}, "01-12", "'4' is read"),
        ("long_chinese.csv", {"000901": ALDER, "600902": BIRCH}, "01-12", "'收盘' is read"),
        ("long_d0.csv", {"AAA1": ALDER[:2], "BBB1": BIRCH[:2]}, "02-01", ""),
        ("long_ts_code.csv", {"000901.SZ": ALDER, "600902.SH": BIRCH}, "01-12", ""),
        ("month_ends", {"ALD": ALDER, "COIN": BIRCH}, "02-29", "2024-03-28 and 2024-03-31"),
        ("mt4_no_header.csv", {"mt4_no_header": ALDER}, "01-12", "'5' is read"),
        ("mt5_hourly.csv", {"mt5_hourly": ALDER}, "01-11 22:00", ""),
        ("series_column", {"Quote-ALD": ALDER, "Quote-BIR": BIRCH}, "01-12", ""),
        ("series_column/Quote-ALD.csv", {"Quote-ALD": ALDER}, "01-12", ""),
        ("two_series_one_day.csv", {"ALD": ALDER}, "01-12", "usual 'Series'.*line 8"),
        (
            "negative_price.csv",
            {"ALD": ALDER, "OIL": [BIRCH[0], np.nan, BIRCH[1] + BIRCH[2], *BIRCH[3:]]},
            "01-12",
            "read as missing, the first for 'OIL' on 2024-01-16",
        ),
    ],
)
def test_prices(name, expected, first_day, warning):
    returns, warned = read(name)
    assert_columns(returns, expected)
    assert returns.index[0] == pd.Timestamp(f"2024-{first_day}")
    assert re.search(warning, warned) if warning else not warned


@pytest.mark.parametrize(
    ("name", "expected", "warning"),
    [
        ("crsp_letter_codes.csv", CODED, "'C', 'B'"),
        ("crsp_numeric_codes.csv", CODED, "-66, -99"),
        (
            "crsp_ticker_change.csv",
            {"90001": [0.004, 0.01, 0.019, -0.009], "90002": [0.004, 0.02, -0.03, -0.009]},
            "named by 'PERMNO'",
        ),
        ("french_two_tables.csv", {"P1": [-1.1, 2.2, 1.3], "P2": [0.4, -0.3, 0.8]}, "header=10"),
    ],
)
def test_returns(name, expected, warning):
    returns, warned = read(name, "returns")
    assert_columns(returns, expected)
    assert warning in warned


def test_a_negative_price_in_line_with_its_neighbours_is_a_quote():
    returns, warned = read("crsp_letter_codes.csv", column="PRC")
    np.testing.assert_allclose(returns["90001"], ALDER[:3])
    assert "mark a quote" in warned


def test_yields_give_differences():
    with pytest.raises(fsv.DataError, match="values='levels'"):
        read("yields.csv")
    returns, warned = read("yields.csv", "levels")
    assert_columns(returns, {"Y1M": [-0.01, -0.01, 0.03], "Y10": [0.05, -0.03, -0.03]})
    assert not warned


def test_a_coins_weekends_leave_the_stocks_their_mondays():
    returns, warned = read("weekends.csv")
    prices = pd.read_csv(FAULTS / "weekends.csv", index_col=0, parse_dates=True)
    np.testing.assert_allclose(returns, np.log(prices.dropna()).diff()[1:], atol=1e-14)
    assert returns.loc["2024-03-18", "ALD"] == pytest.approx(-0.100004, abs=1e-6)
    assert "48 weekend rows" in warned


def test_a_holiday_leaves_the_next_day_its_return():
    returns, warned = read("holiday_row.csv")
    assert returns.loc["2024-01-16", "R.A"] == pytest.approx(0.009852, abs=1e-6)
    assert "2024-01-15" in warned


def test_a_live_row_replaces_its_day():
    returns, warned = read("live_row")
    assert returns.shape == (29, 3)
    np.testing.assert_allclose(returns.iloc[0], [0.015776, 0.019913, 0.025278], atol=1e-6)
    np.testing.assert_allclose(returns["ALD"].sum(skipna=False), np.log(98.995 / 100.621))
    assert "line 31" in warned
