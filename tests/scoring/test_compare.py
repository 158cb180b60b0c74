"""A comparison agrees with dense arithmetic, its tests have their size, and it says what is wrong.

`python tests/scoring/test_compare.py`, with tests/ on the path, prints the rates in the docs.
"""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from support import dated, market

import torchfsv as fsv
from torchfsv.scoring._differences import cosine_count, mean_difference, variance_difference

RETURNS = dated(market(220, 4).returns)
LEVEL = 0.05
RUNS = 1000
BURN_IN = 200
TESTS = ["difference", "difference_error", "difference_p", "risk_ratio", "risk_ratio_p"]


def run(model=None, returns=RETURNS, start=100, **options):
    return fsv.backtest(model or fsv.EWMA(), returns, start, progress=False, **options)


@pytest.fixture(scope="module")
def pair():
    return {
        "weighted": run(fsv.EWMA(0.9), horizon=[1, 5]),
        "shrunk": run(fsv.LedoitWolf(), start=120, horizon=[1, 5, 7]),
    }


def dense_test(differences, cosines):
    """The standard error and the p-value, from a regression on the constant and the cosines."""
    days = len(differences)
    basis = np.cos(np.pi * np.outer(np.arange(days) + 0.5, np.arange(cosines + 1)) / days)
    coefficients = np.linalg.lstsq(basis, differences, rcond=None)[0]
    error = math.sqrt(np.mean(coefficients[1:] ** 2) / 2)
    return error, 2 * stats.t.sf(abs(coefficients[0]) / error, cosines)


@pytest.mark.parametrize("horizon", [1, 5])
def test_the_table_is_the_dense_one_on_the_shared_dates(pair, horizon):
    table = fsv.compare(pair, horizon=horizon, periods=252)
    ours = pair["shrunk"].at(horizon).scores
    theirs = pair["weighted"].at(horizon).scores.loc[ours.index]
    row = table.loc["shrunk"]
    assert table["days"].tolist() == table["scored_days"].tolist() == [101 - horizon] * 2

    gains = (ours["log_score"] - theirs["log_score"]).to_numpy()
    error, p_value = dense_test(gains, cosine_count(gains, horizon))
    x = ours["minimum_variance_return"]
    y = theirs["minimum_variance_return"]
    squares = ((x - x.mean()) ** 2 - (y - y.mean()) ** 2).to_numpy()
    _, risk_p_value = dense_test(squares, cosine_count(squares, horizon))
    expected = [gains.mean(), error, p_value, x.std() / y.std(), risk_p_value]
    np.testing.assert_allclose(row[TESTS], expected)

    # The reference is measured as if it too had started later.
    later = run(fsv.EWMA(0.9), start=120, horizon=horizon)
    measures = table.columns.drop([*TESTS, "scored_days"])
    for name, backtest in {"weighted": later, "shrunk": pair["shrunk"]}.items():
        summary = backtest.summary(252)[horizon]
        np.testing.assert_allclose(table.loc[name, measures], summary[measures])


def test_another_reference_mirrors_the_tests_and_keeps_the_order(pair):
    first = fsv.compare(pair)
    second = fsv.compare(pair, reference="shrunk")
    assert first.index.tolist() == second.index.tolist() == ["weighted", "shrunk"]
    np.testing.assert_array_equal(first.loc["weighted", TESTS], [0, np.nan, np.nan, 1, np.nan])
    difference, error, p_value, ratio, risk_p_value = first.loc["shrunk", TESTS]
    mirrored = [-difference, error, p_value, 1 / ratio, risk_p_value]
    np.testing.assert_allclose(second.loc["weighted", TESTS], mirrored)


def test_the_defaults_and_the_columns_are_what_all_share(pair):
    other = run(horizon=[5, 7], level=[0.05, 0.1], target_return=0.1)
    table = fsv.compare({("a", 1): pair["shrunk"], ("a", 2): other}, reference=("a", 2))
    assert table.index.tolist() == [("a", 1), ("a", 2)]
    assert table["days"].tolist() == [96, 96]
    assert table.filter(regex="hit_rate|target").columns.tolist() == ["hit_rate_0.05"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["same", "reversed"])
def test_identical_backtests_do_not_differ(order):
    table = fsv.compare({"a": run(), "b": run(returns=RETURNS.iloc[:, order])})
    np.testing.assert_allclose(table.loc["b", TESTS], [0, 0, 1, 1, 1])


def test_days_without_returns_are_left_out():
    returns = RETURNS.copy()
    returns.iloc[150:153] = np.nan
    returns.iloc[160, 0] = np.nan
    table = fsv.compare({"a": run(returns=returns), "b": run(fsv.LedoitWolf(), returns)})
    assert table["days"].tolist() == table["scored_days"].tolist() == [117, 117]
    assert table.loc["b"].notna().all()


def with_a_listing(refit_every):
    """The first asset lists on day 90, so a refit from day 110 on takes it in."""
    returns = RETURNS.copy()
    returns.iloc[:90, 0] = np.nan
    with pytest.warns(fsv.DataWarning, match="left out"):
        return run(fsv.EWMA(1 - 1 / refit_every), returns, refit_every=refit_every)


def test_log_scores_of_different_assets_are_left_out():
    early = with_a_listing(20)
    late = with_a_listing(50)
    advice = "on 30 of 120 dates.*same start, refit_every, window and new_assets"
    with pytest.warns(fsv.DataWarning, match=advice):
        row = fsv.compare({"early": early, "late": late}).loc["late"]
    alike = np.r_[:20, 50:120]
    gains = late.scores["log_score"] - early.scores["log_score"]
    assert row[["days", "scored_days"]].tolist() == [120, 90]
    assert row["log_score"] == pytest.approx(late.scores["log_score"].iloc[alike].mean())
    assert row["difference"] == pytest.approx(gains.iloc[alike].mean())


def test_as_many_assets_but_other_ones_leave_no_score_to_compare():
    with pytest.warns(fsv.DataWarning, match="left out"):
        backtests = {
            name: run(returns=RETURNS.assign(**{name: RETURNS[name].iloc[95:]}))
            for name in ("s0", "s1")
        }
    with pytest.warns(fsv.DataWarning, match="leaves 0"):
        row = fsv.compare(backtests).loc["s1"]
    assert row[["log_score", "difference", "difference_error", "difference_p"]].isna().all()
    assert row[["risk_ratio", "risk_ratio_p"]].notna().all()


@pytest.mark.parametrize(
    "option", [{"long_only": True}, {"weights": [1, 0, 0, 0]}, {"target_return": 0.2}], ids=str
)
def test_other_portfolios_are_warned_of(option):
    same = {"target_return": 0.1}
    with pytest.warns(fsv.DataWarning, match=f"{next(iter(option))} differs between 'a' and 'b'"):
        fsv.compare({"a": run(**same), "b": run(**same | option)})


def test_single_precision_is_the_same_returns():
    table = fsv.compare({"a": run(), "b": run(returns=RETURNS.astype("float32"))})
    assert table.loc["b", "risk_ratio"] == pytest.approx(1)


def test_wrong_arguments_are_named(pair):
    with pytest.raises(TypeError, match=r"must map names to backtests.*list"):
        fsv.compare(list(pair.values()))
    with pytest.raises(ValueError, match="at least two backtests, not 1"):
        fsv.compare({"a": pair["shrunk"]})
    with pytest.raises(TypeError, match=r"'model' must be a Backtest.*not EWMA"):
        fsv.compare(pair | {"model": fsv.EWMA()})
    with pytest.raises(ValueError, match="one of the names 'weighted', 'shrunk', not 'ours'"):
        fsv.compare(pair, reference="ours")
    with pytest.raises(ValueError, match="horizon 7: 'weighted' has 1, 5;"):
        fsv.compare(pair, horizon=7)
    with pytest.raises(TypeError, match="horizon must be a whole number"):
        fsv.compare(pair, horizon=[1, 5])
    with pytest.raises(ValueError, match="periods must be a positive"):
        fsv.compare(pair, periods=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 2}, "no horizon in common"),
        ({"returns": RETURNS.drop(columns="s2")}, "same assets, but only one of them has 's2'"),
        ({"start": 215}, "5 dates in common, and a comparison at horizon 1 needs 10"),
        ({"start": 205, "horizon": 5}, "11 dates in common, .* horizon 5 needs 20"),
        ({"returns": RETURNS.reset_index(drop=True)}, "0 dates in common.*120 from 100 to 219"),
        ({"returns": RETURNS.tz_localize("UTC")}, "labels are of different types.*UTC"),
        ({"returns": RETURNS * 2}, "different returns, or in different units"),
        ({"returns": RETURNS - RETURNS.mean()}, "different returns"),
    ],
)
def test_backtests_that_cannot_be_compared_are_refused(pair, options, message):
    with pytest.raises(ValueError, match=message):
        fsv.compare(pair | {"other": run(**options)})


def test_the_bandwidth_covers_the_overlap_and_widens_with_persistence():
    generator = np.random.default_rng(0)
    assert cosine_count(np.tile([1.0, 0, -1], 400), 1) == int(0.4 * 1200 ** (2 / 3))
    for horizon in (1, 20, 250):
        assert 1000 / cosine_count(generator.normal(size=1000), horizon) >= 2 * horizon
    assert cosine_count(generator.normal(size=1000).cumsum(), 1) < 10


def test_an_infinite_score_is_not_tested():
    assert np.isnan(mean_difference(np.r_[-np.inf, np.ones(20)], np.zeros(21), 1)).all()


def autoregression(shocks, coefficient):
    return signal.lfilter([1], [1, -coefficient], shocks)[..., BURN_IN:]


def overlapping(daily, horizon):
    totals = daily.cumsum(-1)
    return totals[..., horizon:] - totals[..., :-horizon]


def score_rates(coefficient, horizon, shift=0, drift=0, days=1000, runs=RUNS):
    """How often our test and the plain t test reject. `shift` is in true standard errors."""
    generator = np.random.default_rng(0)
    shape = (runs, BURN_IN + days + horizon)
    daily = autoregression(generator.standard_t(4, shape) / math.sqrt(2), coefficient)
    daily += drift * autoregression(generator.normal(size=shape), 0.98)
    long_run_sd = horizon * math.hypot(1 / (1 - coefficient), drift / (1 - 0.98))
    gains = overlapping(daily, horizon) + shift * long_run_sd / math.sqrt(days)
    ours = [mean_difference(x, np.zeros(days), horizon).p_value for x in gains]
    plain = stats.ttest_1samp(gains, 0, axis=1).pvalue
    return np.mean(np.array(ours) < LEVEL), np.mean(plain < LEVEL)


def risk_rates(horizon, ratio=1, days=1000, runs=RUNS):
    """The same for portfolios that share a stochastic volatility and 80% of their variance."""
    generator = np.random.default_rng(0)
    log_variance = autoregression(generator.normal(0, 0.2, (runs, BURN_IN + days + horizon)), 0.97)
    common, *own = generator.standard_t(5, (3, runs, days + horizon))
    x, y = overlapping(np.exp(log_variance / 2) * (2 * common + own), horizon)
    x *= ratio
    ours = [variance_difference(a, b, horizon).p_value for a, b in zip(x, y, strict=True)]
    # Pitman and Morgan's t test: equal variances leave the sum and the difference uncorrelated.
    plain = [stats.pearsonr(a + b, a - b).pvalue for a, b in zip(x, y, strict=True)]
    return np.mean(np.array(ours) < LEVEL), np.mean(np.array(plain) < LEVEL)


def margin(rate):
    """Four Monte Carlo errors of a rate of rejection."""
    return 4 * math.sqrt(rate * (1 - rate) / RUNS)


@pytest.mark.parametrize(
    ("coefficient", "horizon"), [(0, 1), (0.5, 1), (0.9, 1), (0, 20), (0.5, 5)]
)
def test_the_score_test_has_its_size_where_a_t_test_does_not(coefficient, horizon):
    ours, plain = score_rates(coefficient, horizon)
    assert ours == pytest.approx(LEVEL, abs=margin(LEVEL))
    if coefficient > 0 or horizon > 1:
        assert plain > LEVEL + margin(LEVEL)


@pytest.mark.parametrize(("coefficient", "horizon"), [(0, 1), (0.5, 1), (0, 20)])
def test_the_score_test_has_nearly_the_power_of_a_known_variance(coefficient, horizon):
    ours, _ = score_rates(coefficient, horizon, shift=3)
    # Between the power of a t test with 10 degrees of freedom, and that of the z test.
    least = stats.nct.sf(stats.t.isf(LEVEL / 2, 10), 10, 3)
    most = stats.norm.sf(stats.norm.isf(LEVEL / 2) - 3)
    assert least - margin(least) < ours < most + margin(most)


@pytest.mark.parametrize("horizon", [1, 10])
def test_the_risk_test_has_its_size_where_a_t_test_does_not(horizon):
    ours, plain = risk_rates(horizon)
    assert ours == pytest.approx(LEVEL, abs=margin(LEVEL))
    assert plain > LEVEL + margin(LEVEL)


def test_the_risk_test_finds_a_riskier_portfolio():
    ours, _ = risk_rates(1, ratio=1.15)
    assert ours > 0.5 + margin(0.5)


if __name__ == "__main__":
    rates = {}
    for days in (250, 1000):
        size = {"days": days, "runs": 4000}
        for case in [(0, 1, 0), (0.5, 1, 0), (0.9, 1, 0), (0, 20, 0), (0, 1, 0.06)]:
            coefficient, horizon, drift = case
            power, _ = score_rates(coefficient, horizon, 3, drift, **size)
            name = f"score: AR {coefficient}, horizon {horizon}, drift {drift}"
            rates[days, name] = (*score_rates(coefficient, horizon, 0, drift, **size), power)
        for horizon in (1, 10):
            power, _ = risk_rates(horizon, 1.15, **size)
            rates[days, f"risk: horizon {horizon}"] = (*risk_rates(horizon, **size), power)
    print(pd.DataFrame(rates, index=["size", "size of a t test", "power"]).T.round(3))
