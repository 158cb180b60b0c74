"""The bias figure shows the rolling sd, in a band that holds a right forecast 90% of the time."""

import io
import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import dated, market

import torchfsv as fsv
from torchfsv.scoring import bias_quantiles

RETURNS = dated(market(260, 3).returns)
LEVELS = [0.05, 0.95]
# The Monte Carlo error of the probability beyond an edge, which comes from 4,000 windows.
EDGE_ERROR = math.sqrt(0.05 * 0.95 / 4000)


def run(returns=RETURNS, start=100, **options):
    return fsv.backtest(fsv.EWMA(), returns, start, progress=False, **options)


def drawn(backtest, **options):
    ax = Figure().subplots()
    assert fsv.plot.bias(backtest, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def edges(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_the_line_is_the_rolling_sd_of_return_over_forecast_sd():
    ratios = []
    for day in range(230, 260):
        variance = np.mean(np.asarray(fsv.EWMA().covariance(RETURNS[:day])))
        ratios.append(RETURNS.iloc[day].mean() / math.sqrt(variance))
    ax = drawn(run(start=230), window=20)
    heights = ax.lines[0].get_ydata()
    assert np.isnan(heights[:19]).all()
    np.testing.assert_allclose(
        heights[19:], [np.std(ratios[i : i + 20], ddof=1) for i in range(11)]
    )
    assert [x.get_text() for x in ax.get_legend().texts] == ["portfolio", "minimum variance"]


def test_a_whole_window_gives_the_summary_s_bias_despite_missing_days():
    returns = RETURNS.copy()
    returns.iloc[150:152] = np.nan
    backtest = run(returns, target_return=0.1)
    last = [line.get_ydata()[-1] for line in drawn(backtest, window=158).lines[:3]]
    np.testing.assert_allclose(last, backtest.summary()[1].filter(like="_bias"))


def test_overlap_widens_the_band_and_lengthens_the_default_window():
    backtest = run(horizon=[1, 7, 10])
    lower, upper = edges(drawn(backtest, window=60))
    wide_lower, wide_upper = edges(drawn(backtest.at(10), window=60))
    assert wide_lower < lower < 1 < upper < wide_upper
    for horizon, window in {1: 60, 7: 70, 10: 75}.items():
        assert f"over {window} days" in drawn(backtest.at(horizon)).get_ylabel()


def test_without_heavy_tails_or_overlap_the_band_is_the_chi_square_s():
    light_tailed = np.linspace(-1, 1, 100)
    band = bias_quantiles(light_tailed, window=30, horizon=1, levels=LEVELS)
    np.testing.assert_allclose(stats.chi2.cdf(29 * band**2, 29), LEVELS, atol=4 * EDGE_ERROR)


@pytest.mark.parametrize(("law", "horizon"), [(stats.t(6), 1), (stats.t(6), 5), (stats.norm(), 10)])
def test_a_right_forecast_stays_in_the_band_and_not_in_the_textbook_one(law, horizon):
    windows = 4000
    window = 60
    shocks = law.rvs(windows * window + horizon - 1, random_state=1) / law.std()
    ratios = np.convolve(shocks, np.ones(horizon), "valid") / math.sqrt(horizon)
    statistics = ratios.reshape(windows, window).std(axis=1, ddof=1)

    def outside(lower, upper):
        return np.mean((statistics < lower) | (statistics > upper))

    margin = 4 * math.sqrt(2 * 0.1 * 0.9 / windows)  # the band is simulated too
    band = bias_quantiles(ratios, window=window, horizon=horizon, levels=LEVELS)
    assert outside(*band) == pytest.approx(0.1, abs=margin)
    assert outside(*np.sqrt(stats.chi2.ppf(LEVELS, window - 1) / (window - 1))) > 0.1 + margin


def test_wrong_arguments_are_named():
    backtest = run(start=230, horizon=5)
    with pytest.raises(TypeError, match="must be a Backtest, not DataFrame"):
        drawn(backtest.scores)
    with pytest.raises(TypeError, match="window must be a whole number"):
        drawn(backtest, window=12.5)
    with pytest.raises(ValueError, match="window must be at least 10"):
        drawn(backtest, window=9)
    with pytest.raises(ValueError, match="the backtest has 26"):
        drawn(backtest, window=27)
