import math

import pyro.distributions
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as d

from torchfsv.distributions._prior import Prior

CASES = {
    "normal phi": (d.Normal(0.8, 0.3), -1, 1, "value"),
    "beta phi": (d.Beta(20, 1.5), -1, 1, "unit interval"),
    "uniform phi": (d.Uniform(0, 2), -1, 1, "value"),
    "half-normal sigma": (d.HalfNormal(0.5), 0, math.inf, "value"),
    "t sigma, which has no cdf": (d.StudentT(5, 0.2, 0.5), 0, math.inf, "value"),
    "inverse gamma sigma2": (pyro.distributions.InverseGamma(2.5, 0.25), 0, math.inf, "square"),
    "exponential nu": (d.Exponential(0.1), 2, math.inf, "value"),
    "shifted nu": (
        d.TransformedDistribution(d.Exponential(0.1), d.AffineTransform(10, 1)),
        2,
        math.inf,
        "value",
    ),
    "scaled sigma": (
        d.TransformedDistribution(d.Beta(2, 5), d.AffineTransform(0, 0.5)),
        0,
        math.inf,
        "value",
    ),
    "gamma nu": (d.Gamma(2, 0.5), 2, math.inf, "value"),
}


@pytest.fixture(params=CASES)
def prior(request):
    return Prior("x", *CASES[request.param], shape=(4000,))


def mass(prior, end):
    def density(x):
        return float(prior.log_prob(torch.tensor(x, dtype=torch.float64)).exp())

    return integrate.quad(density, float(prior.lower), float(end))[0]


def test_the_truncated_density_integrates_to_one(prior):
    assert mass(prior, prior.upper) == pytest.approx(1, abs=1e-6)


def test_draws_follow_the_density(prior):
    state = torch.get_rng_state()
    draws = prior.sample(torch.Generator().manual_seed(0))
    assert torch.equal(torch.get_rng_state(), state)
    for point in draws[:3]:
        assert stats.binomtest(int((draws < point).sum()), 4000, mass(prior, point)).pvalue > 1e-4
