"""Data and checks that several test files use."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import torchfsv as fsv
from torchfsv.posterior import kind_of, results_of


def market(days=400, assets=6, factors=2, seed=0, tails="normal", **given):
    """A simulation that resembles daily stock returns in percent."""
    loadings = np.random.default_rng(seed).normal(0, 0.5, (assets, factors))
    loadings[:, :1] += 1
    truth = {"mu": -0.5, "phi": 0.95, "sigma": 0.2, "factor_phi": 0.97, "factor_sigma": 0.2}
    model = fsv.FactorSV(factors, fsv.SV(tails), fsv.SV(tails))
    names = [f"s{i}" for i in range(assets)]
    return model.simulate(days, names, seed=seed, **(truth | {"loadings": loadings} | given))


def dated(table):
    return table.set_axis(pd.bdate_range("2020-01-01", periods=len(table), name="date"))


def fit(model, returns, method="vb", seed=0, **options):
    return fsv.fit(model, returns, method, seed=seed, progress=False, **options)


def quick(model, returns, steps=20, draws=50, family="sites", **options):
    """A few steps, for tests that do not look at the posterior's accuracy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.ConvergenceWarning)
        warnings.simplefilter("ignore", fsv.IdentificationWarning)
        return fit(model, returns, fsv.VB(family, steps, draws=draws), **options)


def assert_usable(posterior):
    """Everything is finite, and the covariances are positive definite."""
    forecast = posterior.forecast(2)
    assert posterior.elbo is None or np.isfinite(posterior.elbo)
    assert all(x.isfinite().all() for x in posterior.draws.values())
    summary = posterior.summary()
    is_estimate = summary.index.isin(kind_of(posterior.model).point_estimates, level=0)
    assert np.isfinite(summary["mean"]).all()
    assert np.isfinite(summary[~is_estimate].iloc[:, :5]).all(axis=None)
    assert np.isfinite(posterior.volatility()).all(axis=None)
    assert np.isfinite(posterior.factors()).all(axis=None)
    assert forecast.sample(3).isfinite().all()
    assert forecast.value_at_risk() < forecast.expected_shortfall() < np.inf
    for matrix in (posterior.correlation(), forecast.correlation(2)):
        assert np.linalg.eigvalsh(matrix)[0] > 0


def assert_near(actual, expected, dtype=torch.float64):
    """Equal to a few hundred roundings of `dtype`, relative to each tensor's largest entry."""
    tolerance = 400 * torch.finfo(dtype).eps
    for a, e in zip(actual, expected, strict=True):
        size = max(float(e.detach().abs().max()), 1.0) if e.numel() else 1.0
        torch.testing.assert_close(a.double().cpu(), e.double(), rtol=0, atol=tolerance * size)


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def path_inputs(days, series):
    """mu, phi, sigma, shift, precision and noise, exact in float32."""
    mu, phi, sigma = noise(3, series, seed=1)
    shift, precision, epsilon = noise(3, days, series, seed=2)
    inputs = mu, 0.98 * (phi + 1).tanh(), sigma.sigmoid(), shift, precision.relu(), epsilon
    return [x.float().double() for x in inputs]


def panel_inputs(days, assets, factors):
    """Returns with missing cells and a missing day, loadings and log-variances."""
    returns = noise(days, assets, seed=3).masked_fill(noise(days, assets, seed=4) > 1, torch.nan)
    returns[1:2] = torch.nan
    inputs = returns, noise(assets, factors, seed=5), noise(days, assets + factors, seed=6) / 2
    return [x.float().double() for x in inputs]


def leaves(tensors, dtype=torch.float64):
    return [x.detach().to(dtype).requires_grad_() for x in tensors]


def ar1_covariance(phi, sigma, days):
    lags = (torch.arange(days)[:, None] - torch.arange(days)).abs()
    return sigma**2 / (1 - phi**2) * phi**lags


def sample(model, returns, draws=30, warmup=30, chains=2, **options):
    """An MCMC fit, whose mixing the test does not rely on."""
    names = ("seed", "covariates", "observed_factors", "device", "log_dir")
    for_fit = {name: options.pop(name) for name in names if name in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.MixingWarning)
        warnings.simplefilter("ignore", fsv.IdentificationWarning)
        return fit(model, returns, fsv.MCMC(draws, warmup, chains, **options), **for_fit)


def panic_market(days, assets, max_panic=2):
    truth = {"mu": -1, "loadings": 1, "premium": 0.1, "stay": 0.9, "factor_mu": 0, "panic_mu": 1.5}
    for prefix in ("factor_", "panic_"):
        truth |= {prefix + "phi": 0.8, prefix + "sigma": 0.4}
    return fsv.PanicFSV(1, max_panic).simulate(days, assets, seed=0, **truth)


def pmmh(model, returns, draws=20, warmup=20, particles=None, chains=2, **options):
    """A PMMH fit, whose mixing the test does not rely on."""
    for_fit = {x: options.pop(x) for x in ("seed", "covariates", "log_dir") if x in options}
    method = fsv.PMMH(draws, warmup, particles, chains=chains, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.MixingWarning)
        warnings.simplefilter("ignore", fsv.DegeneracyWarning)
        return fit(model, returns, method, **for_fit)


def known(model, assets, days, **values):
    """A posterior that is sure of these parameters and of its last states, and the next days."""
    data = model.simulate(30 + days, assets, seed=0, **values)
    draws = dict(data.parameters)
    for prefix in ("", "factor_", "common_"):
        path = torch.tensor(getattr(data, prefix + "log_variance").to_numpy())
        states = {prefix + "h_last": path[29], prefix + "h_next": path[30]}
        draws |= {name: x for name, x in states.items() if name in draws}
    solution = results_of(sample(model, data.returns[:30], 1, 1, 1)).solution
    draws = {name: x[None, None] for name, x in draws.items()}
    return fsv.Posterior(replace(solution, draws=draws)), data.returns[30:].copy()


def jostle(module, size):
    """Moves the parameters off their start, where many terms vanish."""
    for seed, parameter in enumerate(module.parameters()):
        parameter.data += size * noise(*parameter.shape, seed=seed)
    return module
