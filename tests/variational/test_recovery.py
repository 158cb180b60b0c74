"""Fits against simulated truth, and against another program."""

import numpy as np
import pytest
import torch
from support import fit, market
from torch.distributions import Beta, Normal

import torchfsv as fsv
from torchfsv.data._ecb import ecb_rates


def z_scores(posterior, truth, name):
    draws, value = posterior.draws[name][0], truth.parameters[name]
    if name in ("nu", "sigma"):
        draws, value = draws.log(), value.log()
    return (draws.mean(0) - value) / draws.std(0)


def true_covariance(truth, day):
    loadings = truth.parameters["loadings"].numpy()
    common = loadings * np.exp(truth.factor_log_variance.to_numpy()[day]) @ loadings.T
    return common + np.diag(np.exp(truth.log_variance.iloc[day]))


@pytest.mark.parametrize("factors", [0, 2])
def test_the_t_model_recovers_its_parameters(factors):
    truth = market(2000, 24, factors, tails="t", nu=6, factor_nu=8, phi=0.97)
    posterior = fit(fsv.FactorSV(factors, fsv.SV("t"), fsv.SV("t")), truth)
    for name in ("mu", "phi", "sigma", "nu", "h_last"):
        z = z_scores(posterior, truth, name)
        # Calibrated scores would have mean 0 ± 0.2 and rms 1 ± 0.15. Allow three of those errors,
        # and for VB's spreads being up to a fifth too small.
        assert abs(z.mean()) < 0.75, name
        assert z.square().mean().sqrt() < 1.8, name
    assert (posterior.draws["nu"].mean(1).median() - 6).abs() < 1


@pytest.mark.parametrize("restrict", ["none", "auto", "lower", "unit-lower"])
def test_the_covariance_and_the_factors_are_recovered(restrict):
    loadings = np.random.default_rng(1).normal(0.6, 0.6, (16, 2))
    loadings[:2] = [[1, 0], [0.3, 1]]
    truth = market(1000, 16, loadings=loadings)
    posterior = fit(fsv.FactorSV(2, loadings=fsv.Loadings(restrict=restrict)), truth)

    def error(estimate):
        pairs = ((estimate(day), true_covariance(truth, day)) for day in range(0, 1000, 25))
        return np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])

    assert error(posterior.covariance) < 0.6 * error(lambda _: truth.returns.cov())
    common = posterior.factors().to_numpy() @ posterior.loadings().to_numpy().T
    actual = truth.factors.to_numpy() @ loadings.T
    # Two factors from 16 assets leave an eighth of the residual variance, which is 0.75.
    assert np.mean((common - actual) ** 2) < 0.75 / 8 * 1.2
    if restrict == "unit-lower":
        free = torch.ones(16, 2).tril(-1).bool()
        assert z_scores(posterior, truth, "loadings")[free].abs().max() < 4
        assert z_scores(posterior, truth, "factor_mu").abs().max() < 4


def test_means_are_recovered_with_the_uncertainty_that_the_factors_add():
    truth = market(1000, 12, 1, sigma=0, factor_sigma=0)
    returns = truth.returns + np.linspace(-1, 1, 12)
    flat = fsv.SV(sigma=0, phi=0)
    draws = fit(fsv.FactorSV(1, flat, flat, mean=fsv.Constant()), returns).draws["coefficients"]
    error = returns.sem().to_numpy()
    assert np.abs((draws[0, :, :, 0].mean(0).numpy() - returns.mean()) / error).max() < 0.5
    assert np.median(draws[0, :, :, 0].std(0).numpy() / error) == pytest.approx(1, abs=0.15)


# Posterior means and sds from R's stochvol 3.2.7 (Hosszejni and Kastner, 2021), 150,000 draws.
STOCHVOL = {
    "normal": {
        "mu": (-0.6736, 0.2094),
        "phi": (0.9688, 0.0202),
        "sigma": (0.128, 0.04066),
        "h_last": (-0.976, 0.3552),
    },
    "t": {
        "mu": (-0.6606, 0.22),
        "phi": (0.9765, 0.01565),
        "sigma": (0.1053, 0.03252),
        "nu": (19.84, 9.269),
        "h_last": (-0.9637, 0.3479),
    },
}


@pytest.mark.parametrize("tails", STOCHVOL)
def test_the_dollar_agrees_with_stochvol(tails):
    y = 100 * fsv.log_returns(ecb_rates()["USD"]).loc[:"2012-04-04"].iloc[-1000:]
    draws = fit(fsv.SV(tails, mu=Normal(0, 100), phi=Beta(5, 1.5)), y - y.mean()).draws
    for name, (mean, sd) in STOCHVOL[tails].items():
        assert float(draws[name].mean()) == pytest.approx(mean, abs=sd), name
