"""Forecasts far ahead stay near the data under the default priors, and warn when they do not."""

import numpy as np
import pytest
from support import dated, fit, market, noise, sample

import torchfsv as fsv

FIXED_SCALES = fsv.Loadings(fsv.FactorScales(df=None, scale=1, spread=None))


def portfolio_ratio(posterior, returns, step=250):
    """The forecast sd of equal weights, over the sample's."""
    variance = posterior.forecast(step).covariance(step).to_numpy().mean()
    return variance**0.5 / returns.mean(axis=1).std()


def by_mcmc(model, returns):
    return sample(model, returns, 200, 200, 1)


@pytest.fixture(scope="module")
def sectors():
    """A market, and three sectors that each explain little of the whole panel."""
    loadings = np.zeros((60, 4))
    loadings[:, 0] = 0.6
    for k in (1, 2, 3):
        loadings[15 * k :][:15, k] = 0.45
    return market(600, 60, 4, loadings=loadings, factor_phi=0.95, factor_sigma=0.3).returns


@pytest.mark.parametrize("engine", [fit, by_mcmc])
def test_a_year_ahead_is_like_the_sample_unless_the_scales_are_fixed(sectors, engine):
    assert 0.75 < portfolio_ratio(engine(fsv.FactorSV(4), sectors), sectors) < 1.3
    fixed = engine(fsv.FactorSV(4, loadings=FIXED_SCALES), sectors)
    with pytest.warns(fsv.ForecastWarning, match="default prior of the loadings"):
        assert portfolio_ratio(fixed, sectors) > 2


@pytest.mark.filterwarnings("ignore::torchfsv.ForecastWarning")
def test_a_crash_in_a_short_sample_needs_the_prior_of_the_spread():
    size = np.exp(2 * np.exp(-(((np.arange(120) - 80) / 12) ** 2)))[:, None]
    returns = market(120, 10, 1).returns * size
    found = {}
    for spread in (1, None):
        loadings = fsv.Loadings(fsv.FactorScales(spread=spread))
        posterior = by_mcmc(fsv.FactorSV(1, loadings=loadings, common_volatility=True), returns)
        found[spread] = (posterior.forecast(120).volatility().iloc[-1] / returns.std()).median()
    assert found[1] < 1.5 < found[None]


def test_a_variance_that_climbs_is_named_from_the_first_checked_step_out_of_range():
    phi = np.array([0.9, 0.9999, 0.9])
    returns = dated(market(300, 3, 0).returns)
    posterior = fit(fsv.SV(phi=phi, sigma=0.3), returns)
    posterior.forecast(10)  # exp(10 × 0.3² / 4) is 1.25
    with pytest.warns(fsv.ForecastWarning, match="at step 62 the forecast sd of 's1' is up to"):
        posterior.forecast(250)


@pytest.mark.filterwarnings("ignore::torchfsv.ConvergenceWarning")
def test_a_variance_that_sinks_below_every_fitted_day_warns():
    returns = market(200, 2, 0).returns
    posterior = fit(fsv.SV(mu=[-0.5, -8], phi=0.99, sigma=0.1), returns)
    with pytest.warns(fsv.ForecastWarning, match="sd of 's1' is as little as"):
        posterior.forecast(500)


def test_a_crisis_or_a_calm_after_the_fit_is_in_range(posterior):
    days = dated(market(440).returns)[400:]
    for size in (8, 0.1):
        later = posterior.update(size * days + 0.2)
        first = later.forecast(250).volatility().iloc[0] / posterior.volatility().mean()
        assert np.log(first).abs().max() > np.log(2)  # which alone would be out of range


def test_a_backtest_keeps_one_warning_a_window():
    model = fsv.SV(phi=0.9999, sigma=0.5)
    options = {"refit_every": 25, "horizon": 40, "seed": 0, "progress": False}
    with pytest.warns(fsv.ForecastWarning, match="in 1 of 2 windows.*after 99, at step 40"):
        result = fsv.backtest(model, noise(143, 1), 100, **options)
    assert result.warnings["category"].tolist() == ["ForecastWarning"]
