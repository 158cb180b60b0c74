"""The ELBO, with every constant, against computations that share no code with it."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import ar1_covariance, fit, jostle, market, noise, panel_inputs
from torch import distributions as d

import torchfsv as fsv
from torchfsv.ops._process_rows import GAUSSIAN_NU
from torchfsv.variational._approximation import Approximation
from torchfsv.variational._family import approximation_of
from torchfsv.variational._student_likelihood import estimate_student_likelihood

MASK = np.array([[0, 1], [0, 0], [1, 0], [0, 0], [0, 0]], dtype=bool)


def double(*values):
    return [torch.tensor(x, dtype=torch.float64) for x in values]


@pytest.mark.parametrize("restrict", ["none", "lower", "unit-lower", MASK])
@pytest.mark.parametrize("usual", [True, False], ids=["usual priors", "other priors"])
def test_an_estimate_is_the_dense_log_joint_over_the_dense_q(monkeypatch, restrict, usual):
    """q's density comes from the Jacobian of the map from noise to the model's own variables."""
    days, assets = 6, 5
    y = 3 * torch.tensor(market(days, assets).returns.to_numpy())
    y[2, 1] = torch.nan
    if usual:
        mu, phi = d.Normal(*double(1, 2)), d.Beta(*double(20, 1.5))
        weight, shock = d.Normal(*double(0.5, 2)), {"sigma": d.HalfNormal(*double(0.5))}
    else:
        mu, phi = d.Uniform(*double(-9, 9)), d.Uniform(*double(0, 1))
        weight, shock = d.StudentT(*double(4, 0, 2)), {"sigma2": d.Gamma(*double(2, 9))}
    sv = fsv.SV(mu=mu, phi=phi, **shock)
    model = fsv.FactorSV(2, sv, sv, fsv.Loadings(weight, restrict), fsv.Constant(weight))
    monkeypatch.setattr(Approximation, "needs_double", lambda _: True)
    family = jostle(fsv.GaussianSites(model, y, seed=0), 0.05)
    family()
    family.eval()
    q = approximation_of(family)
    structure = q.joint.structure
    log_unit = q.joint.data.log_unit
    free = ~structure.zeros & ~structure.ones
    levelled = assets + 2 * (structure.pattern == "unit-lower")
    cells = family.shift.numel()

    def variables(epsilon):
        # Only the twins are differentiable in their noise.
        with fsv.ops.use_backend("torch"):
            draw = q.draw_parameters(epsilon[None, cells:])
        level, phi, sigma = draw.value[0]
        sites = family.shift, family.precision, epsilon[:cells].view(days, -1)
        h = fsv.ops._path._twin(level - log_unit, phi, sigma, *sites)[0] + log_unit
        moved = level * (torch.arange(assets + 2) >= levelled)
        loadings, mean = (x[0] for x in q.joint.weights(draw).values())
        return h - moved, level - moved, phi, sigma, loadings, mean[:, 0]

    def flat(epsilon):
        h, level, phi, sigma, loadings, mean = variables(epsilon)
        return torch.cat([h.flatten(), level[:levelled], phi, sigma, loadings[free], mean])

    epsilon = noise(cells + q.noise_size, seed=99)
    monkeypatch.setattr(
        "torchfsv.variational._approximation.counter_normal", lambda *_: epsilon.roll(-cells)
    )
    jacobian = torch.autograd.functional.jacobian(flat, epsilon)
    used = jacobian.abs().amax(0) > 1e-12
    # The family takes the parameters' entropy in expectation, and the paths' at the draw.
    square = epsilon[:cells].square().sum() + used[cells:].sum()
    log_q = -(square + used.sum() * math.log(2 * math.pi)) / 2 - jacobian[:, used].slogdet()[1]

    h, level, p, s, loadings, mean = variables(epsilon)
    terms = [mu.log_prob(level[:levelled]), weight.log_prob(torch.cat([loadings[free], mean]))]
    if usual:
        terms += [phi.log_prob((p + 1) / 2) - math.log(2), shock["sigma"].log_prob(s)]
    else:
        terms += [phi.log_prob(p), shock["sigma2"].log_prob(s**2) + (2 * s).log()]
    for i in range(assets + 2):
        path = d.MultivariateNormal(level[i].expand(days), ar1_covariance(p[i], s[i], days))
        terms.append(path.log_prob(h[:, i]))
    for row, variance in zip(y, h.exp(), strict=True):
        seen = ~row.isnan()
        covariance = loadings * variance[assets:] @ loadings.T + variance[:assets].diag()
        terms.append(
            d.MultivariateNormal(mean[seen], covariance[seen][:, seen]).log_prob(row[seen])
        )
    expected = sum(term.sum() for term in terms) - log_q
    assert family().item() == pytest.approx(expected.item(), abs=2e-4)


@pytest.mark.parametrize("tails", ["normal", "t"])
def test_a_constant_variance_agrees_with_quadrature(tails):
    y = stats.t(6).rvs(300, random_state=0) * 0.02
    law = stats.t(6, scale=(4 / 6) ** 0.5) if tails == "t" else stats.norm()
    model = fsv.SV(tails, mu=d.Normal(-7, 1), phi=0, sigma=0, nu=6 if tails == "t" else None)
    grid = np.linspace(-9, -6, 3001)
    joint = (law.logpdf(y[:, None] * np.exp(-grid / 2)) - grid / 2).sum(0)
    joint += stats.norm(-7, 1).logpdf(grid)
    weights = np.exp(joint - joint.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5

    posterior = fit(model, y)
    # The ELBO averages 32 pairs with an sd of 0.71. Training noise moves the mean by about 0.1 sd.
    assert posterior.elbo == pytest.approx(joint.max() + np.log(weights.sum() * 1e-3), abs=0.4)
    assert float(posterior.draws["mu"].mean()) == pytest.approx(mean, abs=0.4 * sd)
    assert float(posterior.draws["mu"].std()) == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("factor_nu", [4.0, 70.0, GAUSSIAN_NU])
def test_the_t_likelihood_is_unbiased_against_quadrature(factor_nu):
    y, loadings, h = np.array([0.5, -3.0, np.nan]), np.array([1, 0.7, 2]), np.array([-1, 0, 1, 0.5])
    nu = np.array([3.5, 8, 5, factor_nu])
    law = stats.t(nu, scale=np.sqrt(np.exp(h) * (nu - 2) / nu))
    exact = integrate.quad(lambda f: np.nanprod(law.pdf([*(y - loadings * f), f])), -30, 30)[0]

    y, loadings, h, nu = map(torch.tensor, (y[None], loadings[:, None], h[None], nu))
    observed = torch.tensor([1, 1, 0, 1])
    totals = [
        estimate_student_likelihood(y, loadings, h, nu=nu, observed_days=observed, noise=e).total
        for e in noise(1000, 1, 8, 1)
    ]
    ratios = torch.stack(totals).exp() / exact
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 1000**0.5 < 0.05


def test_the_t_likelihood_with_huge_nu_is_the_gaussian_one(dtype):
    y, loadings, h = (x.to(dtype) for x in panel_inputs(40, 6, 2))
    observed = torch.cat([(~y.isnan()).sum(0), torch.tensor([40, 40])])
    nu, spare = torch.full((8,), GAUSSIAN_NU, dtype=dtype), noise(40, 4000, 2).to(dtype)
    heavy = estimate_student_likelihood(y, loadings, h, nu=nu, observed_days=observed, noise=spare)
    exact = fsv.ops.gaussian_likelihood(y, loadings, h)
    # The weights' sd is below 0.2, so the total's is below 0.2 sqrt(40 / 4000).
    assert heavy.total.item() == pytest.approx(exact.total.item(), abs=0.08)
    torch.testing.assert_close(heavy.factor_mean, exact.factor_mean, rtol=0, atol=1e-3)
