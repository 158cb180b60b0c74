"""The parts of the bound under skew, leverage and shrinkage, against dense forms and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from support import leaves, noise

from torchfsv.models._specs import Shrinkage
from torchfsv.ops._ar1 import standard_ar1
from torchfsv.ops._recurrence import recur
from torchfsv.variational._priors import NormalGammaBound
from torchfsv.variational._skew_leverage_likelihood import PICKS, estimate_skew_leverage_likelihood
from torchfsv.variational._transitions import Transitions

NU, RHO, SKEW = [7.0, 12, 9], [-0.5, 0.3, -0.6], [-0.6, 0.4, -0.5]
H, SHOCK = [-1.0, 0.2, 0.5], [1.0, -0.3, 0.8]


def density(z, h, nu, rho, skew, shock):
    """Of z given h and the shock, from the model's definition. The last axis integrates W."""
    w, mean = np.geomspace(0.02, 300, 700), nu / (nu - 2)
    size = math.exp(h / 2) / math.sqrt(mean + skew**2 * 2 * mean**2 / (nu - 4))
    centre, sd = size * (skew * (w - mean) + w**0.5 * rho * shock), size * (w * (1 - rho**2)) ** 0.5
    values = stats.norm.pdf(np.asarray(z)[..., None], centre, sd)
    return integrate.trapezoid(values * stats.invgamma.pdf(w, nu / 2, scale=nu / 2) * w, np.log(w))


def test_the_density_of_single_series_agrees_with_quadrature():
    """The mixing variable is integrated by an expansion, which is worst in the light tail."""
    h, shock, nu, rho, skew = (torch.tensor(x).double() for x in ([H], [SHOCK], NU, RHO, SKEW))
    for z in (-4.0, -1.0, 0.0, 0.5, 2.0):
        y, ones = torch.full((1, 3), z).double(), torch.ones(3)
        found = estimate_skew_leverage_likelihood(
            y,
            y.new_zeros(3, 0),
            h,
            nu=nu,
            rho=rho,
            skew=skew,
            shock=shock,
            observed_days=ones,
            noise=y,
        ).total
        exact = sum(math.log(density(z, *x)) for x in zip(H, NU, RHO, SKEW, SHOCK, strict=True))
        assert found.item() == pytest.approx(exact, rel=0.01)


def test_the_estimate_with_a_factor_and_its_gradient_agree_with_quadrature():
    y, f = np.array([0.5, -2.0]), np.linspace(-15, 8, 600)

    def exact(loadings):
        z = [*(y[:, None] - loadings[:, None] * f), f]
        parts = [density(*x) for x in zip(z, H, NU, RHO, SKEW, SHOCK, strict=True)]
        return math.log(integrate.trapezoid(np.prod(parts, 0), f))

    weights, step = np.array([1.0, 0.7]), np.array([0, 1e-4])
    slope = (exact(weights + step) - exact(weights - step)) / 2e-4
    days, (loadings,) = 2000, leaves([torch.tensor(weights[:, None])])
    rows, h, shock = (torch.tensor(x).double().repeat(days, 1) for x in (y, H, SHOCK))
    nu, rho, skew = (torch.tensor(x).double() for x in (NU, RHO, SKEW))
    epsilon, seen = noise(days, 64 + PICKS, 1), torch.full((3,), days)
    estimate = estimate_skew_leverage_likelihood(
        rows, loadings, h, nu=nu, rho=rho, skew=skew, shock=shock, observed_days=seen, noise=epsilon
    )
    total = estimate.total / days
    assert total.item() == pytest.approx(exact(weights), abs=0.05)
    # The gradient's sd for one pick is near 1.
    assert torch.autograd.grad(total, loadings)[0][1].item() == pytest.approx(slope, abs=0.08)


@pytest.mark.parametrize("initial", [-1.0, 0.7])
def test_a_path_under_leverage_has_its_density_and_moments(initial):
    days, values = 5, [-0.3, 0.9, 0.4, -0.6, initial]
    chain = Transitions(*torch.tensor(values, dtype=torch.float64)[:, None])
    (mu, phi, sigma, _, _), (shift, precision, *hints) = values, noise(5, days, 1)
    sites = shift, precision.abs(), torch.stack([hints[0], hints[1] / 3, hints[2].sigmoid()])

    def variables(epsilon):
        path, shock = chain.draw(*sites, epsilon[:, None])
        return path.path, torch.cat([path.path[:1, 0], shock[:, 0]])

    epsilon = noise(days + 1, seed=1)
    path, shock = chain.draw(*sites, epsilon[:, None])
    h = path.path[:, 0]
    torch.testing.assert_close(h[1:], mu + phi * (h[:-1] - mu) + sigma * shock[:-1, 0])
    columns, jacobian = torch.autograd.functional.jacobian(variables, epsilon)
    log_q = stats.norm.logpdf(epsilon).sum() - jacobian.slogdet()[1]
    first = sigma**2 / (1 - phi**2) if initial < 0 else phi**2 * initial + sigma**2
    log_prior = stats.norm.logpdf(h[0], mu, first**0.5) + stats.norm.logpdf(shock).sum()
    assert path.log_ratio.item() == pytest.approx(log_prior - log_q.item(), abs=1e-6)

    torch.testing.assert_close(path.variance, columns.square().sum(2))
    torch.testing.assert_close(path.mean, path.path - columns @ epsilon)
    end = Transitions(*(x[None] for x in chain)).end(*sites, torch.tensor([[[1.0], [0.0]]]))
    torch.testing.assert_close(end[0, 0], path.mean[-1] + path.variance[-1].sqrt())


@pytest.mark.parametrize("backward", [False, True])
def test_the_recurrences_have_the_right_gradients(backward):
    b, a, c = leaves(noise(3, 6, 3).sigmoid())
    assert torch.autograd.gradcheck(lambda *x: recur(*x, backward=backward), [b, a, c])
    assert torch.autograd.gradcheck(lambda *x: recur(*x, backward=backward), [b, a])
    assert torch.autograd.gradcheck(standard_ar1, leaves([a[:3], b]))


def test_the_normal_gamma_term_is_a_close_lower_bound():
    a, c, rate, unit, value = 0.8, 2.0, 1.5, 2.0, 0.9
    one = torch.ones(1, 1).double()
    bound = NormalGammaBound(Shrinkage(a, c, rate, "row", unit * one), one > 0, one)
    optimiser = torch.optim.LBFGS(bound.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (result := -bound(value * one[None])).backward()
        return result

    def joint(shrinkage):
        root = math.sqrt(a * shrinkage) / unit
        normal_gamma = root ** (a + 0.5) * value ** (a - 0.5) * special.kv(a - 0.5, root * value)
        size = math.sqrt(math.pi) * 2 ** (a - 0.5) * math.gamma(a)
        return normal_gamma / size * stats.gamma.pdf(shrinkage, c, scale=1 / rate)

    optimiser.step(loss)
    gap = math.log(integrate.quad(joint, 0, 60)[0]) - (bound.constant - loss().item())
    assert 0 < gap < 0.2
