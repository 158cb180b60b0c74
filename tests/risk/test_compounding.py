"""The value at risk and the expected shortfall of a portfolio that is bought and held."""

import numpy as np
import pytest
from scipy import stats
from support import known

import torchfsv as fsv

# It makes a day's sd about 4%, so that compounding matters.
SCALE = 40


@pytest.mark.parametrize("given", [None, {"s2": -4.0}], ids=["free", "conditional"])
@pytest.mark.parametrize("holdings", [[0.2] * 5, [1.0, -0.3, 0.3, 0, 0.4]], ids=["long", "mixed"])
def test_they_agree_with_compounded_paths(any_posterior, holdings, given):
    forecast = any_posterior.forecast(4, scenarios=50_000)
    if given:
        forecast = forecast.conditional(given)
    growth = np.exp(forecast.sample(50_000, seed=0).numpy() / SCALE).prod(1)
    losses = SCALE * (1 - growth) @ holdings
    options = {"level": 0.05, "compounded": True, "scale": SCALE}
    value_at_risk = forecast.value_at_risk(holdings, **options)
    # Both sides are simulated, and the forecast's error is the smaller.
    sds = 4 * np.sqrt(2 / len(losses))
    assert np.mean(losses > value_at_risk) == pytest.approx(0.05, abs=sds * np.sqrt(0.05 * 0.95))
    if min(holdings) < 0:
        return  # a short position's loss has no finite variance to bound the error of a mean
    terms = value_at_risk + np.maximum(losses - value_at_risk, 0) / 0.05
    shortfall = forecast.expected_shortfall(holdings, **options)
    assert shortfall == pytest.approx(terms.mean(), abs=sds * terms.std())


@pytest.fixture(scope="module")
def lognormal():
    """Two assets with a constant daily sd of 5%."""
    return known(fsv.SV(), 2, 1, mu=2 * np.log(0.05), phi=0.5, sigma=0)[0]


@pytest.mark.parametrize("level", [0.001, 0.05, 0.5])
def test_one_asset_has_the_lognormals(lognormal, level):
    forecast = lognormal.forecast(25)
    sd = 0.25
    z = stats.norm.ppf(level)
    for side in (1, -1):
        tail_mean = np.exp(sd**2 / 2) * stats.norm.cdf(z - side * sd) / level
        found = [
            measure([side, 0], level, compounded=True)
            for measure in (forecast.value_at_risk, forecast.expected_shortfall)
        ]
        assert found[0] == pytest.approx(side * (1 - np.exp(side * sd * z)), abs=2e-4)
        # Within the tail, the 20,000 losses have an sd below 0.2.
        assert found[1] == pytest.approx(side * (1 - tail_mean), abs=4 * 0.2 / np.sqrt(20_000))


def test_a_long_portfolio_cannot_lose_more_than_it_has(lognormal):
    forecast = lognormal.forecast(400, scenarios=2000)
    assert 0.75 < forecast.expected_shortfall(compounded=True) < 1 < forecast.expected_shortfall()


def test_returns_in_percent_need_their_scale(posterior):
    forecast = posterior.forecast()
    with pytest.warns(fsv.ForecastWarning, match="scale=100"):
        forecast.value_at_risk(compounded=True)
    found = forecast.value_at_risk(compounded=True, scale=100)
    assert 0.95 * forecast.value_at_risk() < found < forecast.value_at_risk()
    with pytest.raises(ValueError, match="only compounded=True"):
        forecast.value_at_risk(scale=100)


def test_a_short_positions_unbounded_loss_gets_a_warning(posterior):
    with pytest.warns(fsv.ForecastWarning, match="one scenario decides"):
        posterior.forecast(10).expected_shortfall({"s0": -1}, compounded=True, scale=3)
