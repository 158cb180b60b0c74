import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import dated

import torchfsv as fsv

BASE = {"mu": 0.3, "phi": 0.8, "sigma": 0.5}
MODELS = {
    "normal": BASE,
    "leverage": BASE | {"rho": -0.6},
    "t": BASE | {"nu": 3.5},
    "skew and leverage": BASE | {"nu": 7, "skew": -1, "rho": -0.6},
    "a random walk": BASE | {"phi": 1.0, "initial_variance": 0.4, "nu": 6, "rho": 0.4},
}
RETURNS = np.array([0.4, -2.5, np.nan, 0.0, 1.8, -6.0, 0.3])


def integrated(y, mu, phi, sigma, nu=None, rho=0, skew=0, initial_variance=None):
    """By day: the log density, and the mean and sd of h and the volatility, on a grid of (h, W)."""
    h = np.linspace(-7, 10, 171)
    w, mass, mean, gamma = np.ones(1), np.ones(1), 1, 1
    if nu:
        w = np.exp(np.linspace(-3.5, 9, 101))
        mass, mean = stats.invgamma.pdf(w, nu / 2, scale=nu / 2) * w * 0.125, nu / (nu - 2)
        gamma = (mean + (skew and skew**2 * 2 * mean**2 / (nu - 4))) ** -0.5
    first = phi**2 * initial_variance + sigma**2 if initial_variance else sigma**2 / (1 - phi**2)
    belief, rows = stats.norm.pdf(h, mu, first**0.5) * 0.1, []
    for value in y:
        joint, centre, sd = belief[:, None], mu + phi * (h[:, None] - mu), sigma
        if not np.isnan(value):
            width = np.exp(h[:, None] / 2) * gamma
            epsilon = (value / width - skew * (w - mean)) / w**0.5
            joint = joint * mass * stats.norm.pdf(epsilon) / (width * w**0.5)
            centre, sd = centre + sigma * rho * epsilon, sigma * (1 - rho**2) ** 0.5
        p = joint.sum(1) / joint.sum()
        rows.append(
            [np.log(joint.sum()), p @ h, (p @ (h - p @ h) ** 2) ** 0.5, (p @ np.exp(h)) ** 0.5]
        )
        belief = stats.norm.pdf(h[:, None], centre.ravel(), sd) @ joint.ravel() * 0.1 / joint.sum()
    return np.array(rows).T


def repeated(model, count):
    return model | {"mu": torch.full((count, 1), model["mu"], dtype=torch.float64)}


@pytest.mark.filterwarnings("ignore::torchfsv.DegeneracyWarning")
@pytest.mark.parametrize("proposal", ["bootstrap", "eis"])
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_unbiased_with_few_particles(name, proposal):
    count, exact = 40_000, integrated(RETURNS, **MODELS[name])[0].sum()
    options = {"particles": 11, "proposal": proposal, "moments": False, "seed": 0}
    result = fsv.particle_filter(RETURNS, **repeated(MODELS[name], count), **options)
    ratio = (result.log_likelihood - exact).exp()
    assert ratio.std() < (0.5 if proposal == "eis" else 4)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / count**0.5


@pytest.mark.parametrize("name", MODELS)
def test_daily_densities_and_moments(kernel, name):
    count, exact = 24, integrated(RETURNS, **MODELS[name])
    result = fsv.particle_filter(RETURNS, **repeated(MODELS[name], count), particles=20_000, seed=0)
    daily = result.log_score, result.log_variance, result.log_variance_sd, result.volatility
    found = torch.stack(daily)[..., 0].double().numpy()
    error = np.abs(found.mean(1) - exact)
    assert (error < 5 * found.std(1) / count**0.5 + 1e-5).all()
    torch.testing.assert_close(
        result.log_likelihood, result.log_score.double().sum(1), atol=1e-5, rtol=0
    )


def simulated(days=300):
    truth = {"mu": 0, "phi": 0.97, "sigma": 0.2}
    return dated(fsv.SV().simulate(days, ["a", "b"], seed=0, **truth).returns), truth


@pytest.mark.parametrize("proposal", ["bootstrap", "eis"])
def test_moments_use_no_later_day(proposal):
    y, truth = simulated()
    changed = y.copy()
    changed.iloc[200:] *= 1.5
    a, b = (fsv.particle_filter(x, **truth, proposal=proposal, seed=1) for x in (y, changed))
    for name in ("log_score", "log_variance", "log_variance_sd", "volatility"):
        assert torch.equal(getattr(a, name)[:200], getattr(b, name)[:200])
    assert not torch.equal(a.volatility[200:], b.volatility[200:])


def test_units_names_and_shapes():
    y, truth = simulated()
    plain = fsv.particle_filter(y, **truth | {"phi": [0.9, 0.97]}, seed=0)
    named = {"phi": pd.Series({"b": 0.97, "a": 0.9}), "mu": 2 * math.log(1e-25)}
    tiny = fsv.particle_filter(y * 1e-25, **truth | named, seed=0)
    torch.testing.assert_close(tiny.volatility * 1e25, plain.volatility)
    torch.testing.assert_close(tiny.log_likelihood + 300 * math.log(1e-25), plain.log_likelihood)
    batch = fsv.particle_filter(torch.tensor(y.values), **truth | {"mu": torch.zeros(3, 1, 2)})
    assert (batch.log_likelihood.shape, batch.volatility.shape) == ((3, 1, 2), (3, 1, 300, 2))
    assert batch.volatility.dtype == torch.float64


def test_a_constant_variance_is_exact():
    result = fsv.particle_filter(
        RETURNS, mu=1, phi=0.5, sigma=0, rho=0.5, proposal="eis", particles=1
    )
    expected = np.nansum(stats.norm.logpdf(RETURNS, 0, math.exp(0.5)))
    assert float(result.log_likelihood) == pytest.approx(expected, abs=1e-4)


def test_an_extreme_day_is_reported_by_the_bootstrap_and_survived_by_eis():
    y, truth = simulated()
    y.loc["2020-06-01", "b"] = -25
    with pytest.warns(fsv.DegeneracyWarning, match="likelihood of 1 of 2.*2020-06-01 of 'b'"):
        fsv.particle_filter(y, **truth, seed=0)
    with pytest.warns(fsv.DegeneracyWarning, match="the moments"):
        fsv.particle_filter(y, **truth, proposal="eis", seed=0)
    options = {"proposal": "eis", "moments": False, "particles": 200, "seed": 0}
    found = fsv.particle_filter(y["b"], **repeated(truth, 50), **options).log_likelihood
    exact = integrated(y["b"].to_numpy(), **truth)[0].sum()
    assert found.std() < 0.2
    assert abs((found - exact).exp().mean() - 1) < 4 * found.std() / 50**0.5


@pytest.mark.filterwarnings("ignore::torchfsv.DegeneracyWarning")
@pytest.mark.parametrize("proposal", ["bootstrap", "eis"])
@pytest.mark.parametrize("name", MODELS)
def test_no_return_gives_nan(kernel, dtype, name, proposal):
    y = torch.tensor(RETURNS, dtype=dtype)[:, None].repeat(1, 6)
    y[3] = torch.tensor([30, -1e3, 1e8, -1e19, 3e38, 1e-44])
    result = fsv.particle_filter(y, **MODELS[name], particles=50, proposal=proposal, seed=0)
    assert all(x.isfinite().all() for x in vars(result).values())
    assert (result.effective_draws >= 1).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"phi": 1.0}, ValueError, r"phi must lie in \(-1, 1\)"),
        ({"skew": 1}, ValueError, "nu must be given"),
        ({"skew": 1, "nu": 3}, ValueError, "above 4"),
        ({"mu": [0, 0, 0]}, ValueError, r"2 series\), but have the shapes mu \(3,\)"),
        ({"mu": pd.Series({"a": 0})}, ValueError, "no entry for 'b'"),
        ({"mu": torch.distributions.Normal(0, 1)}, TypeError, "not a prior"),
        ({"particles": 0}, ValueError, "particles"),
        ({"proposal": "guided"}, ValueError, "'eis'"),
        ({"mu": torch.zeros(10**6, 2)}, fsv.TooLargeError, "fewer draws"),
    ],
)
def test_bad_arguments(change, error, message):
    y, truth = simulated(3000)
    with pytest.raises(error, match=message):
        fsv.particle_filter(y, **truth | change)
