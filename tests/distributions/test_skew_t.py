import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchfsv as fsv

SHAPES = [(4.2, -0.3), (5, 2), (9, -1), (20, -0.5), (12, 1e-7), (300, 8), (2.1, 0), (7, 0)]


def law(nu, skew, *rest):
    return fsv.SkewT(*torch.tensor([nu, skew, *rest], dtype=torch.float64))


def mixture_log_density(x, nu, skew):
    """The defining integral over log W, by adaptive quadrature around its peak."""
    mean = nu / (nu - 2)
    gamma = (mean + (skew and skew**2 * 2 * mean**2 / (nu - 4))) ** -0.5

    def log_term(u):
        w = np.exp(u)
        normal = stats.norm.logpdf(x, gamma * skew * (w - mean), gamma * w**0.5)
        return normal + stats.invgamma.logpdf(w, nu / 2, scale=nu / 2) + u

    grid = np.linspace(-15, 60, 750_001)
    values = log_term(grid)
    low, high = grid[values > values.max() - 45][[0, -1]]
    area = integrate.quad(lambda u: np.exp(log_term(u) - values.max()), low, high, epsrel=1e-11)[0]
    return values.max() + math.log(area)


@pytest.mark.parametrize(("nu", "skew"), SHAPES)
def test_the_density_is_the_mixtures(nu, skew):
    x = [-3000, -40, -2, 0, 0.7, 40, 3000]
    expected = [mixture_log_density(value, nu, skew) for value in x]
    actual = law(nu, skew).log_prob(torch.tensor(x, dtype=torch.float64))
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-7)


def test_the_tails_keep_their_form_however_far():
    nu, x = 6, 10.0 ** torch.tensor([8, 16, 100], dtype=torch.float64)
    heavy = law(nu, -1).log_prob(-x) + (nu / 2 + 1) * x.log()
    torch.testing.assert_close(heavy, heavy[:1].expand(3), rtol=0, atol=1e-6)
    light = law(nu, -1).log_prob(x) / x
    torch.testing.assert_close(light, light[:1].expand(3), rtol=1e-6, atol=0)
    assert law(nu, -1).log_prob(torch.tensor([math.inf, -math.inf])).tolist() == [-math.inf] * 2


@pytest.mark.parametrize("skew", [0, 1e-9, -0.8, 3])
def test_gradients(skew):
    def density(x, *parameters):
        return fsv.SkewT(*parameters).log_prob(x)

    inputs = [[-900, -3, 0, 0.5, 900], 7, skew, 0.2, 1.5]
    leaves = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in inputs]
    assert torch.autograd.gradcheck(density, leaves, eps=1e-7, atol=1e-4)


def test_single_precision_loses_only_its_own_digits():
    x = torch.tensor([-1e6, -5, 0, 5, 1e6])
    actual = fsv.SkewT(5000.0, -0.5).log_prob(x)
    assert actual.dtype == torch.float32
    torch.testing.assert_close(actual, law(5000, -0.5).log_prob(x.double()).float())


@pytest.mark.parametrize(("nu", "skew"), [(14, -1), (30, 2), (7, 0)])
def test_moments_are_those_of_the_density(nu, skew):
    u = torch.linspace(-14, 14, 4001, dtype=torch.float64)
    distribution, x = law(nu, skew, 1, 2), u.sinh()
    weight = distribution.log_prob(1 + 2 * x).exp() * 2 * u.cosh()
    moments = [float(torch.trapezoid(weight * x**k, u)) for k in range(5)]
    expected = [1, 0, 1, distribution.skewness, distribution.kurtosis + 3]
    np.testing.assert_allclose(moments, expected, atol=1e-7)
    assert (distribution.mean, distribution.variance) == (1, 4)


def test_moments_that_do_not_exist():
    assert (law(5, -1).skewness, law(7, 1).kurtosis) == (-math.inf, math.inf)
    assert law(2.5, 0).skewness.isnan()


@pytest.mark.parametrize(("nu", "skew"), [(4.5, -1), (3, 0)])
def test_draws_follow_the_density_and_carry_gradients(nu, skew):
    parameters = torch.tensor([nu, skew], dtype=torch.float64, requires_grad=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = fsv.SkewT(*parameters).expand((100,)).rsample((1000,))
    u = torch.linspace(-9, 9, 9001, dtype=torch.float64)
    cdf = torch.cumulative_trapezoid(law(nu, skew).log_prob(u.sinh()).exp() * u.cosh(), u)
    levels = np.interp(x.detach().asinh().flatten(), u[1:], cdf)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert torch.autograd.grad(x.tanh().mean(), parameters)[0].abs().min() > 0


def test_skew_needs_a_finite_variance():
    with pytest.raises(ValueError, match="above 4"):
        fsv.SkewT(3.5, 1)
