"""The particle kernels, against their twins and the posterior that they must keep."""

import pytest
import torch
from scipy import stats
from support import noise

import torchfsv as fsv
from torchfsv.ops import _particles
from torchfsv.ops._examples import examples
from torchfsv.ops._registry import ARGUMENT_NAMES, TWINS


@pytest.mark.parametrize("name", ["particle_filter", "conditional_smc"])
@pytest.mark.parametrize("particles", [2, 16, 50])
def test_the_bootstrap_equals_its_twin(kernel, name, particles):
    arguments = dict(zip(ARGUMENT_NAMES[name], examples(25)[name], strict=True))
    arguments["tilts"] = arguments["tilts"][:0]
    arguments["particles"] = particles
    if name == "conditional_smc":
        arguments["ancestor_sampling"] = particles == 16
    actual = getattr(torch.ops.torchfsv, name)(**arguments)
    torch.testing.assert_close(list(actual), list(TWINS[name](**arguments)))


def test_the_twin_serves_the_public_filter():
    options = {"mu": 0, "phi": 0.9, "sigma": 0.3, "nu": 6, "proposal": "eis", "seed": 0}
    expected = fsv.particle_filter(noise(20, 2), **options)
    with fsv.ops.use_backend("torch"):
        torch.testing.assert_close(
            vars(fsv.particle_filter(noise(20, 2), **options)), vars(expected)
        )


@pytest.mark.parametrize("ancestor_sampling", [True, False])
@pytest.mark.parametrize("tilted", [True, False])
def test_conditional_smc_alone_keeps_the_posterior(tilted, ancestor_sampling):
    """The true states are a draw from the posterior, and must still be one after any number of
    steps. So the shocks that they imply stay independent, with their laws."""
    days = 12
    count = 30_000
    phi = 0.8
    sigma = 0.6
    nu = 7
    rho = -0.7
    skew = -1.0
    mean = nu / (nu - 2)
    gamma = (mean + skew**2 * 2 * mean**2 / (nu - 4)) ** -0.5
    epsilon, xi, u = noise(3, days, count)
    w = torch.tensor(stats.invgamma.ppf(torch.special.ndtr(u), nu / 2, scale=nu / 2))
    h = xi * sigma / (1 - phi**2) ** 0.5
    for t in range(1, days):
        h[t] = phi * h[t - 1] + sigma * (rho * epsilon[t - 1] + (1 - rho**2) ** 0.5 * xi[t])
    y = (h / 2).exp() * gamma * (skew * (w - mean) + w.sqrt() * epsilon)
    parameters = y.new_tensor([0, phi, sigma, nu, rho, skew])[:, None].repeat(1, count)
    stationary = -torch.ones_like(y[0])
    series = y, parameters, stationary
    tilts = _particles.fit_proposal(*series) if tilted else y.new_empty(0, days, count)
    settings = {"particles": 3, "threshold": 0.9, "ancestor_sampling": ancestor_sampling}
    omega = mean / w
    renewed = 0
    for step in range(6):
        h, omega, changed = torch.ops.torchfsv.conditional_smc(
            *series, tilts, h, omega, key0=0, key1=step * count, **settings
        )
        renewed += changed
    assert (renewed > 0).double().mean() > 0.3

    w = mean / omega
    epsilon = (y * (-h / 2).exp() / gamma - skew * (w - mean)) / w.sqrt()
    xi = ((h[1:] - phi * h[:-1]) / sigma - rho * epsilon[:-1]) / (1 - rho**2) ** 0.5
    u = torch.special.ndtri(torch.tensor(stats.invgamma.cdf(w, nu / 2, scale=nu / 2)))
    shocks = torch.cat([h[:1] * (1 - phi**2) ** 0.5 / sigma, xi, epsilon, u])
    excess = shocks @ shocks.T / count - torch.eye(3 * days)
    z = torch.cat([shocks.mean(1), (excess / (1 + torch.eye(3 * days)).sqrt()).flatten()])
    assert z.abs().max() * count**0.5 < stats.norm.isf(1e-3 / len(z))
