"""Series that trade on different days, from `log_returns` and from files."""

import numpy as np
import pandas as pd
import pytest

import torchfsv as fsv

CALENDARS = ["auto", "all", "weekdays", "common", "daily", "weekly", "monthly"]
quiet = pytest.mark.filterwarnings("ignore::torchfsv.DataWarning")


def walk(dates, name, seed=0):
    steps = np.random.default_rng([seed, len(name)]).normal(0, 0.01, len(dates))
    return pd.Series(100 * np.exp(steps.cumsum()), dates, name=name)


def beside(*series):
    return pd.concat(series, axis=1, sort=True)


def random_markets(rng):
    """Series with their own weeks, holidays, frequencies and spans."""
    series = []
    for position in range(rng.integers(1, 5)):
        days = pd.date_range("2023-01-01", periods=rng.integers(150, 200))[rng.integers(30) :]
        closed = [[], [5, 6], [5, 6], [4, 5], [0, 1, 2, 3, 5, 6]][rng.integers(5)]
        days = days[~days.day_of_week.isin(closed) & (rng.random(len(days)) > rng.choice([0, 0.1]))]
        series.append(walk(days, "s" * (position + 1), rng.integers(1000)))
    return beside(*series)


@quiet
@pytest.mark.parametrize("calendar", CALENDARS)
def test_returns_add_up_to_the_whole_change_and_files_agree(read, calendar):
    for seed in range(25):
        prices = random_markets(np.random.default_rng(seed))
        returns = fsv.log_returns(prices, calendar=calendar)
        logs = np.log(prices).ffill().bfill()
        # Up to any row that it has, a series has made all its moves.
        so_far = logs.loc[returns.index] - logs.iloc[0]
        np.testing.assert_allclose(returns.fillna(0).cumsum(), so_far, atol=1e-12)
        assert returns.index[-1] == prices.index[-1]
        from_file = read(prices.to_csv(), "prices", calendar=calendar)
        assert from_file.index.equals(returns.index)
        np.testing.assert_allclose(from_file, returns, atol=1e-12)


@pytest.mark.parametrize("coins", [1, 5])
@pytest.mark.parametrize("filled", [False, True], ids=["blank", "carried forward"])
@pytest.mark.parametrize(
    "labels", [lambda x: x, lambda x: x.astype(str), lambda x: x.to_period("D")]
)
def test_weekends_merge_into_mondays_if_any_series_is_closed(coins, filled, labels):
    days = pd.date_range("2024-01-01", "2024-03-01")
    stock = walk(days[days.day_of_week < 5], "stock")
    prices = beside(stock, *(walk(days, "c" * (i + 1)) for i in range(coins)))
    expected = np.log(prices.dropna()).diff()[1:]
    prices = (prices.ffill() if filled else prices).set_axis(labels(days))
    with pytest.warns(fsv.DataWarning, match="16 weekend rows.*on them: 'stock'. calendar='all'"):
        returns = fsv.log_returns(prices)
    assert returns.index.equals(labels(expected.index))
    np.testing.assert_allclose(returns, expected, atol=1e-14)
    assert len(fsv.log_returns(prices, calendar="all")) == len(days) - 1


def test_markets_that_trade_at_weekends_keep_them():
    days = pd.date_range("2024-01-01", "2024-03-01")
    coins = beside(walk(days, "a"), walk(days.delete([12, 13]), "bb")).assign(stable=1.0)
    assert fsv.log_returns(coins).index.equals(days[1:])
    sunday_to_thursday = walk(days[~days.day_of_week.isin([4, 5])], "a")
    assert fsv.log_returns(sunday_to_thursday).index.equals(sunday_to_thursday.index[1:])


def test_one_markets_holiday_keeps_its_row_unless_the_calendar_is_common():
    days = pd.bdate_range("2024-01-01", periods=30)
    prices = beside(walk(days, "a"), walk(days.delete(10), "bb"), walk(days[20:], "ccc"))
    assert fsv.log_returns(prices).isna().sum().tolist() == [0, 1, 20]
    assert fsv.log_returns(prices, calendar="common").index.equals(days[1:].delete(9))


@pytest.mark.parametrize(
    ("first", "second", "period"),
    [("BME", "ME", "month"), ("W-FRI", "W-SUN", "week"), ("BQE", "QE", "quarter")],
)
def test_period_ends_on_different_days_are_one_row(read, first, second, period):
    a = walk(pd.date_range("2023-01-02", periods=12, freq=first), "a")
    b = walk(pd.date_range("2023-01-02", periods=12, freq=second), "bb")
    with pytest.warns(fsv.DataWarning, match=f"one value a {period}"):
        returns = fsv.log_returns(beside(a, b))
    assert returns.index.equals(b.index[1:])
    np.testing.assert_allclose(returns, np.diff(np.log([a, b])).T, atol=1e-14)
    with pytest.warns(fsv.DataWarning, match=f"one value a {period}"):
        np.testing.assert_allclose(read(beside(a - 100, b - 100).to_csv()), np.c_[a, b] - 100)


@pytest.mark.parametrize(
    "zone", ["Asia/Tokyo", "Europe/London", "Asia/Kolkata", "Australia/Sydney"]
)
def test_an_eastern_midnight_in_utc_is_its_own_day(tmp_path, zone):
    days = pd.bdate_range("2024-03-01", "2024-05-01")  # with a change to summer time
    east = walk(days.tz_localize(zone).tz_convert("UTC"), "east")
    west = walk((days + pd.Timedelta("16h")).tz_localize("America/New_York").tz_convert("UTC"), "w")
    expected = np.diff(np.log([east, west])).T
    east.to_csv(tmp_path / "east.csv")
    west.to_csv(tmp_path / "west.csv")
    with pytest.warns(fsv.DataWarning, match="Sunday to Thursday"):
        from_files = fsv.read_returns(tmp_path, "prices")
    with pytest.warns(fsv.DataWarning, match="Sunday to Thursday|one value a day"):
        from_frame = fsv.log_returns(beside(east, west))
    for returns in (from_files, from_frame):
        assert returns.index.tz_localize(None).equals(days[1:])
        np.testing.assert_allclose(returns, expected, atol=1e-14)


def test_a_live_row_in_a_frame_joins_its_day():
    days = pd.bdate_range("2024-01-01", periods=10)
    a = walk(days.append(days[-1:] + pd.Timedelta("15h")), "a")
    with pytest.warns(fsv.DataWarning, match="one value a day"):
        returns = fsv.log_returns(beside(a, walk(days, "bb")))
    assert returns.index.equals(days[1:])
    assert returns["a"].iloc[-1] == pytest.approx(np.log(a.iloc[-1] / a.iloc[-3]))


def test_hours_stay_hours_unless_days_are_asked_for(read):
    prices = walk(pd.date_range("2024-01-01", periods=72, freq="h"), "a")
    assert read(prices.to_csv(), "prices").index.equals(prices.index[1:])
    daily = read(prices.to_csv(), "prices", calendar="daily")["a"]
    np.testing.assert_allclose(daily[1:], np.diff(np.log(prices.iloc[23::24])))


def test_returns_that_span_many_rows_are_warned_of():
    days = pd.bdate_range("2024-01-01", periods=100)
    daily = walk(days, "a")
    with pytest.warns(fsv.DataWarning, match="long gap: 'bb' from 2024-01-26 to 2024-03-11"):
        fsv.log_returns(beside(daily, walk(days.delete(range(20, 50)), "bb")))
    with pytest.warns(fsv.DataWarning, match="long gap: all from 2024-01-26 to 2024-03-11"):
        fsv.log_returns(daily.drop(days[20:50]))
    mixed = beside(daily, walk(days[4::5], "weekly"))
    with pytest.warns(fsv.DataWarning, match="too few of the rows: 'weekly'.*calendar='common'"):
        fsv.log_returns(mixed)
    assert fsv.log_returns(mixed, calendar="common")[days[5] :].notna().all(axis=None)


def test_a_calendar_needs_dates_and_a_known_name():
    with pytest.raises(fsv.DataError, match="needs dates"):
        fsv.log_returns([1, 2, 3], calendar="weekly")
    with pytest.raises(ValueError, match="calendar must be one of 'auto'"):
        fsv.log_returns([1, 2, 3], calendar="nyse")
