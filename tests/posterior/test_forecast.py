import numpy as np
import pandas as pd
import pytest
import support
import torch
from scipy import optimize, stats
from support import quick
from torch.distributions import Normal

import torchfsv as fsv

WEIGHTS = np.array([0.5, -0.2, 0.1, 0.3, 0.2, 0.1])


@pytest.fixture(scope="module", params=["vb", "mcmc with leverage and lags"])
def forecast(request, posterior):
    if request.param != "vb":
        sv = fsv.SV(leverage=True, rho=-0.7)
        model = fsv.FactorSV(2, sv, sv, mean=fsv.AR(2, Normal(0.2, 0.01)))
        posterior = support.sample(model, support.market().returns, 500, 200)
    return posterior.forecast(4)


@pytest.fixture(scope="module")
def sample(forecast):
    return forecast.sample(200_000, seed=0).numpy()


@pytest.mark.parametrize("step", [1, 4, None])
def test_the_covariance_is_that_of_the_samples(forecast, sample, step):
    y = sample.sum(1) if step is None else sample[:, step - 1]
    y = y - y.mean(0)
    products = y[:, :, None] * y[:, None]
    error = (products.mean(0) - forecast.covariance(step)) / stats.sem(products)
    assert error.abs().max(axis=None) < 4.5


def test_the_mean_and_the_volatility_are_those_of_the_samples(forecast, sample):
    assert ((sample.mean(0) - forecast.mean()) / stats.sem(sample)).abs().max(axis=None) < 4.5
    np.testing.assert_allclose(forecast.volatility().loc[3] ** 2, np.diag(forecast.covariance(3)))


def test_variances_persist_from_step_to_step(sample):
    assert stats.spearmanr(abs(sample[:, 0, 0]), abs(sample[:, 3, 0])).statistic > 4 / 200_000**0.5


@pytest.mark.parametrize("level", [0.01, 0.05])
def test_the_risk_is_that_of_the_samples(forecast, sample, level):
    loss = -sample.sum(1) @ WEIGHTS
    risk = forecast.value_at_risk(WEIGHTS, level)
    assert stats.binomtest(int((loss > risk).sum()), len(loss), level).pvalue > 1e-4
    tail = loss[loss > risk]
    shortfall = forecast.expected_shortfall(WEIGHTS, level)
    assert shortfall == pytest.approx(tail.mean(), abs=5 * stats.sem(tail))


def test_the_risk_of_a_known_normal_and_a_known_t(returns):
    fixed = {"mu": np.log(4), "phi": 0, "sigma": 0, "mean": fsv.Constant(0.1)}
    normal = quick(fsv.SV(**fixed), returns["s0"]).forecast(9)
    z = stats.norm.isf(0.01)
    assert normal.value_at_risk([1]) == pytest.approx(6 * z - 0.9, rel=1e-5)
    assert normal.expected_shortfall() == pytest.approx(600 * stats.norm.pdf(z) - 0.9, rel=1e-5)
    t = quick(fsv.SV("t", nu=5, **fixed), returns["s0"]).forecast(1)
    # Over 20,000 scenarios, the quantile's relative error is 0.7%.
    assert t.value_at_risk() == pytest.approx(2 * 0.6**0.5 * stats.t(5).isf(0.01) - 0.1, rel=0.03)


def test_far_ahead_the_variance_is_the_stationary_one(returns):
    forecast = quick(fsv.SV(mu=1, phi=0.8, sigma=0.6), returns["s0"]).forecast(200)
    assert forecast.covariance(200).iat[0, 0] == pytest.approx(np.exp(1 + 1 / 2))


@pytest.mark.parametrize("long_only", [False, True])
def test_minimum_variance_weights_match_an_optimiser(forecast, long_only):
    covariance = forecast.covariance(None).to_numpy()
    expected = optimize.minimize(
        lambda w: w @ covariance @ w,
        np.full(6, 1 / 6),
        bounds=[(0 if long_only else None, None)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    ).x
    weights = forecast.minimum_variance_weights(long_only=long_only)
    np.testing.assert_allclose(weights, expected, atol=1e-5)
    assert (weights < 0).any() != long_only


def test_weights_are_matched_by_name(forecast, posterior):
    reordered = pd.Series(WEIGHTS, posterior.assets)[::-1]
    assert forecast.value_at_risk(reordered) == forecast.value_at_risk(torch.tensor(WEIGHTS))
    assert forecast.value_at_risk({"s1": 2}) == forecast.value_at_risk([0, 2, 0, 0, 0, 0])


def test_samples_repeat_with_a_seed_and_differ_without(posterior):
    first, second = posterior.forecast(2), posterior.forecast(2)
    sample = first.sample(7)
    assert sample.shape == (7, 2, 6)
    assert torch.equal(sample, second.sample(7))
    assert not torch.equal(sample, first.sample(7))
    assert torch.equal(first.sample(7, seed=3), second.sample(7, seed=3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.covariance(0), "step must be between 1 and 4"),
        (lambda f: f.covariance(5), "step must be between 1 and 4"),
        (lambda f: f.value_at_risk(level=0.99), "pass 0.01"),
        (lambda f: f.value_at_risk({"XYZ": 1}), "not fitted: XYZ"),
        (lambda f: f.value_at_risk([1, 2]), "there are 6 assets"),
        (lambda f: f.value_at_risk({"s2": np.nan}), "not finite for s2"),
        (lambda f: f.value_at_risk("equal"), "must be numbers"),
        (lambda f: f.expected_shortfall(np.zeros(6)), "all 0"),
        (lambda f: f.sample(0), "draws must be at least 1"),
    ],
)
def test_bad_arguments_are_named(forecast, call, message):
    with pytest.raises(ValueError, match=message):
        call(forecast)
