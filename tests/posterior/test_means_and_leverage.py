import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import dated, noise, sample
from torch.distributions import Normal

import torchfsv as fsv

FLAT = {"mu": np.log(4), "phi": 0, "sigma": 0}


@pytest.fixture(scope="module")
def regression():
    x = dated(pd.DataFrame(noise(300, 2).numpy() * [1, 50], columns=["a", "b"]))
    model = fsv.SV(mean=fsv.Regression(Normal(0, 10), intercept=True), **FLAT)
    truth = model.simulate(300, 2, seed=0, covariates=x, coefficients=[[1, 2, 0.1], [0, -1, 0]])
    return x, truth.returns, sample(model, truth.returns, 4000, 10, covariates=x)


def test_a_regression_with_known_variance_has_the_conjugate_posterior(regression):
    x, y, posterior = regression
    design = np.column_stack([np.ones(300), x])
    covariance = np.linalg.inv(design.T @ design / 4 + np.eye(3) / 100)
    mean, sd = covariance @ design.T @ y[0] / 4, np.diag(covariance) ** 0.5
    draws = posterior.draws["coefficients"][:, :, 0].flatten(0, 1).numpy()
    for j in range(3):
        assert stats.kstest(draws[:, j], stats.norm(mean[j], sd[j]).cdf).pvalue > 1e-4
    assert posterior.summary().loc["coefficients[b]", 0]["mean"] == pytest.approx(
        0.1, abs=4 * sd[2]
    )

    future = np.array([1, 30, -200])
    forecast = posterior.forecast(covariates=pd.DataFrame({"b": [-200], "a": [30]}))
    variance = 4 + future @ covariance @ future
    assert forecast.mean().iat[0, 0] == pytest.approx(
        future @ mean, abs=4 * (variance / 8000) ** 0.5
    )
    assert forecast.covariance().iat[0, 0] == pytest.approx(variance, rel=4 * (2 / 8000) ** 0.5)


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (None, "needs covariates=..., 2 rows of a, b"),
        (np.ones((3, 2)), "3 rows, but 2 are needed"),
        (np.ones((2, 1)), "need 2 columns"),
        (pd.DataFrame({"a": [1, 1], "c": [1, 1]}), "must be a, b, not a, c"),
        (pd.DataFrame({"a": [1, np.nan], "b": [1, 1]}), "missing, but are at column 'a', row 1"),
    ],
)
def test_bad_future_covariates_are_named(regression, future, message):
    with pytest.raises(ValueError, match=message):
        regression[2].forecast(2, covariates=future)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (fsv.SV(), lambda x: x, "would not be used"),
        (fsv.SV(mean=fsv.Regression()), lambda x: None, "needs covariates"),
        (fsv.SV(mean=fsv.Regression()), lambda x: x[1:], "no row 2020-01-01"),
        (fsv.SV(mean=fsv.Regression()), lambda x: x.assign(b=0), "regressor 'b' is 0 on every day"),
    ],
)
def test_bad_covariates_are_named(regression, model, change, message):
    with pytest.raises(ValueError, match=message):
        sample(model, regression[1], covariates=change(regression[0]))


@pytest.mark.parametrize("gap", [0, 2])
def test_an_autoregression_forecasts_as_the_textbook_says(gap):
    model = fsv.SV(mean=fsv.AR(2, [1, 0.5, 0.3]), **FLAT)
    y = model.simulate(50, seed=0).returns[0].to_numpy()
    forecast = sample(model, np.append(y, [np.nan] * gap), 4000, 10, thin=3).forecast(3)
    means, responses = [*y[-2:]], [0, 1]
    for _ in range(gap + 3):
        means.append(1 + 0.5 * means[-1] + 0.3 * means[-2])
        responses.append(0.5 * responses[-1] + 0.3 * responses[-2])
    # With a gap, the missing days are drawn 8,000 times, with an sd of 2.2.
    np.testing.assert_allclose(forecast.mean()[0], means[-3:], atol=0.1 if gap else 1e-5)
    variances = 4 * np.cumsum(np.square(responses[1:]))[gap : gap + 3]
    np.testing.assert_allclose(forecast.volatility()[0] ** 2, variances, rtol=0.03 if gap else 1e-5)


def test_an_autoregression_fits_price_levels():
    prices = 1.5 + 0.003 * noise(800).cumsum(0).numpy()
    posterior = sample(fsv.SV(mean=fsv.AR(1, Normal(0, 100))), prices, 500, 200)
    line = stats.linregress(prices[:-1], prices[1:])
    slope = posterior.draws["coefficients"][..., 1]
    assert float(slope.mean()) == pytest.approx(line.slope, abs=0.5 * line.stderr)
    assert float(slope.std()) == pytest.approx(line.stderr, rel=0.2)


def test_simulated_shocks_have_the_leverage_correlation():
    truth = fsv.SV(leverage=True, mu=0, phi=0.5, sigma=1, rho=-0.6).simulate(2, 40_000, seed=0)
    h, y = truth.log_variance.to_numpy(), truth.returns.to_numpy()
    after = [h[1], truth.parameters["h_next"].numpy()]
    for t in range(2):
        interval = stats.pearsonr(
            y[t] * np.exp(-h[t] / 2), after[t] - 0.5 * h[t]
        ).confidence_interval(0.9999)
        assert interval.low < -0.6 < interval.high


@pytest.mark.parametrize("tails", ["normal", "t"])
def test_the_last_return_moves_the_forecast_as_a_missing_day_would(tails):
    """The forecast for day T + 1 is the posterior of a day T + 1 that is missing."""
    model = fsv.SV(tails, True, mu=0, phi=0.9, sigma=0.4, rho=-0.8, nu=5 if tails == "t" else None)
    y = np.append(model.simulate(30, seed=0).returns[0], -4.0)
    short, padded = (sample(model, x, 500, 100, 64) for x in (y, np.append(y, np.nan)))
    ours, theirs = short.draws["h_next"][..., 0], padded.draws["h_last"][..., 0]
    for power in (1, 2):
        assert stats.ttest_ind((ours**power).mean(1), (theirs**power).mean(1)).pvalue > 1e-4
    assert ours.mean() > short.draws["h_last"].mean()
    assert short.forecast().covariance().iat[0, 0] == pytest.approx(float(ours.exp().mean()))


def test_covariance_draws_average_to_the_covariance(posterior):
    forecast = posterior.forecast(3)
    draws = forecast.covariance_draws(3).numpy()
    assert ((draws.mean(0) - forecast.covariance(3)) / stats.sem(draws)).abs().max(axis=None) < 4
    assert torch.equal(forecast.covariance_draws(1), forecast.covariance_draws(1))
