"""The checks of markets that close at different times, of stale prices, and of later rows."""

import re

import numpy as np
import pandas as pd
import pytest
from support import fit, market, quick

import torchfsv as fsv
from torchfsv._utils import collecting_warnings
from torchfsv.data import as_panel, screen_later_returns

DAYS = pd.bdate_range("2020-01-06", periods=400)


def two_markets(days, west, east, seed=0):
    """The east has the common move a day late."""
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 0.01, days + 1)
    values = np.column_stack([common[1:]] * west + [common[:-1]] * east)
    names = [f"w{i}" for i in range(west)] + [f"e{i}" for i in range(east)]
    noise = rng.normal(0, 0.005, values.shape)
    return pd.DataFrame(values + noise, pd.bdate_range("2015", periods=days), names)


@pytest.mark.parametrize(("west", "east"), [(2, 2), (1, 200), (200, 1)])
def test_a_market_that_follows_another_is_named(west, east):
    returns = two_markets(250, west, east)
    shuffled = returns.iloc[:, np.roll(range(west + east), 2)] if west != east else returns
    with pytest.warns(fsv.DataWarning, match=r"times: 'e\d+'[^w]* after 'w.*calendar='weekly'"):
        as_panel(shuffled, joint=True)


def test_weekly_returns_mend_most_of_the_lag():
    returns = two_markets(5000, 2, 2)
    weekly = fsv.log_returns(np.exp(returns.cumsum()), calendar="weekly")
    as_panel(weekly, joint=True)  # with no warning
    # Over 10 days, nine common moves count in full, and the first and last by half.
    truth = np.sqrt(9.5 * 0.01**2 + 10 * 0.005**2 / 4)
    assert np.sqrt(10) * returns.mean(axis=1).std() < 0.8 * truth
    # Two weeks miss one of those covariances, which costs 2%. The estimate has an error of 2.2%.
    assert np.sqrt(2) * weekly.mean(axis=1).std() == pytest.approx(0.98 * truth, rel=0.07)


def test_changing_volatility_and_persistence_are_no_lag():
    for seed in range(20):
        returns = market(250, 10, 2, seed=seed).returns
        as_panel(returns, joint=True)
        as_panel(returns.rolling(3).mean()[2:], joint=True)


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("others", [0, 3])
@pytest.mark.parametrize("pence_days", [[20], [10, 12, 14, 30]])
def test_a_hundredfold_jump_is_flagged_in_a_stale_series(unit, others, pence_days):
    prices = np.exp(two_markets(40, 3, 0).cumsum()).iloc[:, :others].assign(thin=12.5)
    prices.iloc[pence_days, -1] = 1250
    with pytest.warns(fsv.DataWarning) as caught:
        as_panel(unit * fsv.log_returns(prices), joint=False)
    assert "split at column 'thin'" in str(caught[0].message)


@pytest.fixture(scope="module", params=["dynamic", "static"])
def fitted(request):
    returns = two_markets(400, 4, 0).set_axis(DAYS)
    if request.param == "dynamic":
        return fit(fsv.DynamicFSV(1), returns[:300]), returns[300:]
    return quick(fsv.FactorSV(1), returns[:300]), returns[300:]


def on(rows, start, frequency):
    return rows.set_axis(pd.date_range(start, periods=len(rows), freq=frequency))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[4:40:5], "frequency has changed: the new rows are 7 days apart.*fit's 1 day"),
        (lambda x: on(x[:9], "2021-03-01 10:00", "h"), "are 1 hour apart"),
        (lambda x: on(x[:20], "2021-03-01", "D"), "5 new rows are on days of the week"),
        (lambda x: x[4:5], "skip about 4 trading days, between 2021-02-26 and 2021-03-05"),
        (lambda x: pd.concat([x[:5], x[25:30]]), "skip about 20 trading days, between 2021-03-05"),
        (lambda x: 100 * x[:3], "times the fit's usual size"),
        (lambda x: x[:3] / 100, "times the fit's usual size"),
        (lambda x: 50 * np.exp(x[:2]), "times the fit's usual size"),
        (lambda x: x[:10] * [1, 100, 1, 1], "returns of 'w1' are"),
        (lambda x: x[:10].assign(w2=0.001), "pegged or stale: 'w2'"),
        (lambda x: x[:5].assign(w3=[0.01, -np.log(100), 0, 0, 0]), "split at column 'w3'"),
        (lambda x: x.assign(w3=x["w0"].shift(fill_value=0)), "'w3' after 'w0'"),
    ],
)
def test_an_update_warns_of_rows_unlike_the_fits(fitted, change, message):
    posterior, later = fitted
    with pytest.warns(fsv.FSVWarning) as caught:
        posterior.update(change(later))
    [data_warning] = [x for x in caught if x.category is fsv.DataWarning]
    assert re.search(message, str(data_warning.message))


@pytest.mark.parametrize("unit", [100, 0.01])
def test_one_row_of_four_returns_mostly_shows_its_unit(fitted, unit):
    posterior, later = fitted
    usual = posterior.volatility().iloc[-1].to_numpy()
    with collecting_warnings() as notices:
        for row in range(len(later)):
            screen_later_returns(unit * later[row : row + 1], usual, levels=False)
    # A row is missed if three returns are under 0.14 sds, or one is over 3.4: under 5% of rows.
    assert sum("another unit" in message for message, _ in notices) >= 88


def test_holidays_and_quiet_days_give_no_warning(fitted):
    posterior, later = fitted
    for day in later.index.delete([10, 11, 30]):
        posterior = posterior.update(later.loc[[day]])
    assert len(posterior.dates) == 397


@pytest.mark.parametrize(
    ("frequency", "rows", "message"),
    [
        ("D", [101], "skip about 1 trading days"),
        ("W-FRI", [102], "skip about 2 rows"),
        ("BME", [101, 102], "skip about 1 rows"),
    ],
)
def test_other_frequencies_have_no_holidays(frequency, rows, message):
    returns = on(two_markets(110, 3, 0), "2010", frequency)
    posterior = fit(fsv.DynamicFSV(1), returns[:100])
    posterior.update(returns[100:])
    with pytest.warns(fsv.DataWarning, match=message):
        posterior.update(returns.iloc[rows])


def test_a_closure_as_long_as_the_fit_has_seen_gives_no_warning():
    returns = two_markets(200, 3, 0)
    returns = returns.drop(returns.index[[*range(50, 55), *range(150, 155)]])
    assert len(fit(fsv.DynamicFSV(1), returns[:140]).update(returns[140:]).dates) == 190
