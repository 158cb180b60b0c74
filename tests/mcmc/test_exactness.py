"""Whole fits against quadrature, another program and the other engine."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import fit, market, sample
from torch.distributions import Beta, HalfNormal, Normal

import torchfsv as fsv
from torchfsv.data._ecb import ecb_rates


def wild_day_error(y, rho):
    """In standard errors, of the mean of sigma and of each h, on two days."""
    sigma, h1, h2 = np.meshgrid(
        np.linspace(0.004, 1.2, 150), *[np.linspace(-3, 7, 260)] * 2, indexing="ij", sparse=True
    )
    shock = y[0] * np.exp(-h1 / 2)
    joint = stats.halfnorm(0, 0.1).logpdf(sigma) + stats.norm(0, sigma / 0.75**0.5).logpdf(h1)
    joint = joint + stats.norm(0.5 * h1 + sigma * rho * shock, sigma * (1 - rho**2) ** 0.5).logpdf(
        h2
    )
    joint += stats.norm(0, np.exp(h1 / 2)).logpdf(y[0]) + stats.norm(0, np.exp(h2 / 2)).logpdf(y[1])
    weights = np.exp(joint - joint.max())
    exact = [(weights * x).sum() / weights.sum() for x in (sigma, h1, h2)]

    leverage = {"leverage": True, "rho": rho} if rho else {}
    model = fsv.SV(mu=0, phi=0.5, sigma=HalfNormal(0.1), **leverage)
    draws = sample(model, np.array(y), 1000, 300, 256, keep="all").draws
    means = torch.cat([draws["sigma"], draws["h"][..., 0]], 2).mean(1).numpy()
    return np.abs((means.mean(0) - exact) / stats.sem(means)).max()


@pytest.mark.parametrize("y", [(7.0, 0.5), (-20.0, 0.0)])
@pytest.mark.parametrize("rho", [0, -0.6])
def test_a_wild_day_and_a_zero_agree_with_quadrature(y, rho):
    """These lie where the normal mixture is worst, which data drawn from the model never reach."""
    assert wild_day_error(y, rho) < 4.5


# Means and sds of mu, phi, sigma, h_last, then nu and rho, from R's stochvol 3.2.7 (Hosszejni and
# Kastner, 2021) with 150,000 draws and its correction on. Its Monte Carlo error is up to 0.05 sd.
STOCHVOL = {
    ("normal", False): [(-0.6736, 0.2094), (0.9688, 0.0202), (0.128, 0.04066), (-0.976, 0.3552)],
    ("t", False): [
        (-0.6606, 0.22),
        (0.9765, 0.01565),
        (0.1053, 0.03252),
        (-0.9637, 0.3479),
        (19.84, 9.269),
    ],
    ("normal", True): [
        (-0.6612, 0.217),
        (0.9709, 0.01924),
        (0.124, 0.03924),
        (-0.9811, 0.3505),
        (0.001294, 0.1371),
    ],
    ("t", True): [
        (-0.663, 0.2051),
        (0.9781, 0.01411),
        (0.1009, 0.03143),
        (-0.9739, 0.338),
        (19.74, 9.03),
        (-0.07705, 0.1674),
    ],
}


@pytest.mark.statistics
@pytest.mark.parametrize(("tails", "leverage"), STOCHVOL)
def test_the_dollar_agrees_with_stochvol(tails, leverage):
    y = 100 * fsv.log_returns(ecb_rates()["USD"]).loc[:"2012-04-04"].iloc[-1000:]
    model = fsv.SV(tails, leverage, mu=Normal(0, 100), phi=Beta(5, 1.5))
    posterior = fit(model, y - y.mean(), fsv.MCMC(600))
    assert posterior.converged
    names = [x for x in ("mu", "phi", "sigma", "h_last", "nu", "rho") if x in posterior.draws]
    for name, (mean, sd) in zip(names, STOCHVOL[tails, leverage], strict=True):
        assert float(posterior.draws[name].mean()) == pytest.approx(mean, abs=0.25 * sd), name
        if name != "mu":
            assert float(posterior.draws[name].std()) == pytest.approx(sd, rel=0.2), name


@pytest.mark.statistics
def test_variational_bayes_with_t_factors_is_close_to_exact():
    truth = market(600, 8, 2, tails="t", nu=5, factor_nu=6)
    model = fsv.FactorSV(2, fsv.SV("t"), fsv.SV("t"))
    exact = sample(model, truth, 1500, 500, 3)
    approximate = fit(model, truth)
    for name in ("mu", "phi", "sigma", "nu", "h_last"):
        draws = exact.draws[name].flatten(0, 1)
        z = (approximate.draws[name][0].mean(0) - draws.mean(0)) / draws.std(0)
        assert z.abs().median() < 0.5, name
    assert (approximate.volatility() / exact.volatility() - 1).abs().median(axis=None) < 0.04
    assert (
        np.corrcoef(exact.residuals().iloc[:, 0], approximate.residuals().iloc[:, 0])[0, 1] > 0.98
    )


@pytest.mark.parametrize("tails", ["normal", "t"])
@pytest.mark.parametrize("leverage", [False, True])
def test_no_chain_sticks_on_the_franc(tails, leverage):
    y = 100 * fsv.log_returns(ecb_rates().loc["2013":"2016", "CHF"])
    posterior = fit(fsv.SV(tails, leverage), y, fsv.MCMC(500, 300, 16))
    for name in ("mu", "h_last"):
        moved = (posterior.draws[name].diff(dim=1) != 0).double().mean(1)
        assert moved.min() > 0.3, name
