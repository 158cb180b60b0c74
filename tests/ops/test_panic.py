"""The panic model's filter, against enumeration and quadrature, a plain filter and its twin."""

import itertools
import math

import numpy as np
import pytest
import torch
from support import assert_near, noise
from torch.distributions import MultivariateNormal

from torchfsv.filtering._panic_draws import PanicDraws
from torchfsv.models._regimes import members_of
from torchfsv.ops import use_backend
from torchfsv.ops._filter_rows import FilterScores
from torchfsv.ops._regimes import selectors_of

Y = torch.tensor([[0.5, -3.0, -2.5], [-0.4, math.nan, -3.5], [1.0, 0.2, 0.9]]).double()
ONE = {
    "loadings": [[1], [0.8], [1.3]],
    "mu": [-1, -0.5, 0],
    "premium": [0.2],
    "stay": 0.7,
    **{"factor_mu": [0], "factor_phi": [0.8], "factor_sigma": [0.4]},
    **{"panic_mu": [1], "panic_phi": [0.5], "panic_sigma": [0.6]},
}
TWO = ONE | {"loadings": [[1, 0], [0.8, 1], [1.3, -0.6]], "premium": [0.2, -0.3]}
TWO |= {name: [x[0], x[0] / 2] for name, x in ONE.items() if "_" in name}


def tensors(values):
    return {name: torch.as_tensor(x, dtype=torch.float64) for name, x in values.items()}


def run(values, y, particles, count, max_panic=2):
    draws = {name: x.expand(count, *x.shape) for name, x in tensors(values).items()}
    return PanicDraws(draws, max_panic).filter(y, particles, 7)


def log_densities(found):
    """Return a run's daily log densities, (days, sets)."""
    return FilterScores(*found.daily).log_density


def density(v, y, h, struck):
    """Return the dense log density. `h` is (..., 2 factors), and `struck` is (..., assets)."""
    b = v["loadings"]
    seen = ~y.isnan()
    calm, panic = h.exp()[..., None, :].chunk(2, -1)
    db = struck[..., None] * b
    covariance = (b * calm) @ b.T + (db * panic) @ db.mT + v["mu"].exp().diag()
    law = MultivariateNormal((b @ v["premium"])[seen], covariance[..., seen, :][..., seen])
    return law.log_prob(y[seen])


def process(v):
    return [torch.cat([v["factor_" + x], v["panic_" + x]]) for x in ("mu", "phi", "sigma")]


def exact(values, y, nodes):
    """Sum over every path of regimes, and over Gauss-Hermite nodes of every shock.

    Returns:
        The likelihood, and the posterior means of the log-variances and of the last regime's
        indicator.
    """
    v = tensors(values)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    mu, phi, sigma = process(v)
    days = len(y)
    subsets = [x for x in itertools.product([0.0, 1.0], repeat=3) if sum(x) <= 2]
    grid = torch.cartesian_prod(*[torch.arange(nodes)] * (days * len(mu))).view(-1, days, len(mu))
    shocks = torch.tensor(points)[grid]
    mass = torch.tensor(weights / weights.sum())[grid]
    h = [mu + sigma * shocks[:, 0] / (1 - phi**2).sqrt()]
    for t in range(1, days):
        h.append(mu + phi * (h[-1] - mu) + sigma * shocks[:, t])
    struck = torch.tensor(subsets).double()
    daily = [density(v, y[t], h[t][:, None], struck).exp() for t in range(days)]
    joint = torch.zeros(len(grid), 7).double()
    for path in itertools.product(range(7), repeat=days):
        moves = (v["stay"] if a == b else (1 - v["stay"]) / 6 for a, b in itertools.pairwise(path))
        joint[:, path[-1]] += (
            math.prod(moves) / 7 * math.prod(daily[t][:, s] for t, s in enumerate(path))
        )
    joint *= mass.flatten(1).prod(1)[:, None]
    total = joint.sum()
    return total, (joint.sum(1) @ torch.cat(h, 1) / total), joint.sum(0) @ struck / total


@pytest.mark.parametrize(("values", "days", "nodes"), [(ONE, 3, 6), (TWO, 2, 4)], ids=["1", "2"])
def test_the_likelihood_and_the_drawn_states_agree_with_brute_force(dtype, values, days, nodes):
    """There are few particles, so that a bias of resampling would show."""
    total, h, struck = exact(values, Y[:days], nodes)
    found = run(values, Y[:days].to(dtype), 3, 100_000)
    ratio = (log_densities(found).double().sum(0).exp() / total)[:, None]
    drawn = selectors_of(members_of(3, 2), 3)[found.regime.long()]
    estimates = ratio * torch.cat([ratio**0, found.path.transpose(0, 1).flatten(1), drawn], 1)
    gaps = estimates.mean(0) - torch.cat([total[None] ** 0, h, struck])
    assert (gaps.abs() < 4 * estimates.std(0) / 100_000**0.5).all()


def test_it_has_less_variance_than_a_plain_filter():
    """The plain filter draws the regime too."""
    v = tensors(ONE)
    y = Y.repeat(4, 1)
    generator = torch.Generator().manual_seed(0)
    mu, phi, sigma = process(v)
    struck = selectors_of(members_of(3, 2), 3)
    shape = 400, 50
    h = mu + sigma / (1 - phi**2).sqrt() * noise(*shape, 2)
    plain = 0
    regime = torch.randint(7, shape, generator=generator)
    for t, row in enumerate(y, 1):
        logs = density(v, row, h, struck[regime])
        plain = plain + logs.logsumexp(1) - math.log(50)
        places = (torch.arange(50) + torch.rand(400, 1, generator=generator)) / 50
        parents = torch.searchsorted(logs.softmax(1).cumsum(1), places.double()).clamp(max=49)
        h = h.take_along_dim(parents[..., None], 1)
        regime = regime.gather(1, parents)
        h = mu + phi * (h - mu) + sigma * noise(*shape, 2, seed=t)
        other = (regime + torch.randint(1, 7, shape, generator=generator)) % 7
        regime = regime.where(torch.rand(shape, generator=generator) < 0.7, other)
    ours = log_densities(run(ONE, y, 50, 400)).sum(0)
    assert ours.var() < plain.var() / 2
    assert abs(ours.logsumexp(0) - plain.logsumexp(0)) < 4 * plain.std() / 20


def test_the_lemmas_on_scale_order_and_sign():
    v = tensors(TWO)
    y = Y.repeat(3, 1)
    scale = torch.tensor([3, 0.4]).double()
    sign = torch.tensor([1, -1]).double()
    scaled = {"loadings": v["loadings"] * scale, "premium": v["premium"] / scale}
    scaled |= {x: v[x] - 2 * scale.log() for x in ("factor_mu", "panic_mu")}
    flipped = {"loadings": v["loadings"] * sign, "premium": v["premium"] * sign}
    swapped = {name: x.flip(-1) for name, x in v.items() if name not in ("mu", "stay")}

    def likelihood(change):
        return log_densities(run(v | change, y, 200, 400)).sum(0)

    base = likelihood({})
    torch.testing.assert_close(likelihood(scaled), base)
    torch.testing.assert_close(likelihood(flipped), base)
    # The factors also swap their noise.
    assert abs(likelihood(swapped).mean() - base.mean()) < 4 * base.std() / 200**0.5
    # As printed, Lemma 2.3 leaves the premium's sign alone.
    assert (likelihood({"loadings": flipped["loadings"]}) - base).mean().abs() > 0.01


@pytest.mark.parametrize("values", [ONE, TWO], ids=["1", "2"])
@pytest.mark.parametrize("particles", [1, 21])
def test_the_kernel_equals_its_twin_and_continues_a_cloud(kernel, values, particles):
    def both():
        first = run(values, Y.repeat(3, 1), particles, 3, 1)
        return *first, *run(values, Y, first.cloud, 3, 1)

    found = both()
    with use_backend("torch"):
        assert_near(found, both())


def test_a_wild_day_and_a_missing_one_give_finite_results(dtype):
    y = torch.cat([Y, torch.full((1, 3), math.nan), 1e4 * Y[:1], Y]).to(dtype)
    found = run(TWO, y, 30, 4)
    assert all(x.isfinite().all() for x in found)
    assert log_densities(found)[3].abs().max() < 1e-5
