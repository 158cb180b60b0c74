"""The Pyro program, and a forecast as a distribution."""

import math

import numpy as np
import pyro
import pytest
import torch
from arviz_stats.base import array_stats
from pyro import infer, poutine
from support import fit, jostle, market, noise, sample
from torch import distributions as d

import torchfsv as fsv
from torchfsv.variational._family import approximation_of
from torchfsv.variational._solution import named_draws

SV = fsv.SV(mu=d.Normal(0, 1), phi=d.Beta(10, 3), sigma=d.HalfNormal(0.5))
X, F = np.split(np.random.default_rng(0).normal(size=(12, 3)), [2], 1)


@pytest.fixture(autouse=True)
def _seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


def log_joint(program, sites):
    trace = poutine.trace(poutine.condition(program, sites)).get_trace()
    assert not trace.stochastic_nodes
    return trace.log_prob_sum().item()


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (fsv.SV(sigma2=d.Gamma(2, 9), phi=0.8), {}),
        (fsv.FactorSV(2, SV, SV, fsv.Loadings(restrict="lower"), common_volatility=True), {}),
        (fsv.FactorSV(2, loadings=fsv.Loadings(restrict="auto"), mean=fsv.AR(2)), {}),
        (fsv.FactorSV(2, mean=fsv.Regression()), {"covariates": X, "observed_factors": F}),
        (fsv.SV(leverage=True, mean=fsv.Constant()), {}),
        (fsv.FactorSV(2, loadings=fsv.Loadings(fsv.FactorScales(3, 0.5, 0.6))), {}),
    ],
    ids=["single", "common", "lags", "observed", "leverage", "scales"],
)
def test_the_log_joint_is_the_one_in_our_elbo(model, inputs):
    """At a draw of q3, after the Jacobian from its variables to Pyro's."""
    y = 2 * market(12, 5).returns
    y.iloc[4, 1] = np.nan
    family, drawn = fsv.StructuredFamily(model, y, seed=0, **inputs).double(), []
    q = approximation_of(family)
    for block in (q.processes, *q.blocks):
        block.register_forward_hook(lambda _, __, draw: drawn.append(draw))
    jostle(family, 0.02).requires_grad_(False)
    batch = q.draw("test", 1)
    ours = batch.elbo + sum(draw.log_prob.sum() for draw in drawn)
    (x, path, _), phi = drawn[0], batch.parameters.value[0, 1]
    slope = (q.joint.coordinates(x + 1e-6) - q.joint.coordinates(x - 1e-6)) / 2e-6
    ours -= slope[q.joint.coordinates.free].log().sum() + (1 - phi**2).log().sum() / 2
    ours -= q.joint.loadings_map.constant
    if q.means is not None:
        ours -= q.means.constant + q.means(0 * q.means.start[None])[1]

    structure, program = q.joint.structure, fsv.pyro_model(model, y, **inputs)
    named, sites = named_draws(q.joint, batch.parameters), {}
    for name, free in program._parameter_sites.free.items():
        sites[name if free.dim() == 1 and free.all() else f"free_{name}"] = named[name][0][free]
    shocks = torch.cat([path[:1] * (1 - phi**2).sqrt(), path[1:] - phi * path[:-1]])
    sites |= {group.key("shocks"): shocks[:, group.columns] for group in structure.groups}
    assert log_joint(program, sites) == pytest.approx(ours.item(), abs=1e-3)


def test_the_mixing_variables_integrate_to_the_skew_t():
    y, shocks = torch.tensor([[0.3], [-2.5], [1.0]]).double(), torch.zeros(3, 1).double()
    model = fsv.SV("skew-t", mu=0.2, phi=0.5, sigma=0, nu=7, skew=-0.5)
    program, grid = fsv.pyro_model(model, y), torch.linspace(-7, 3, 120).double()

    def joint(day, log_omega):
        mixing = torch.ones(3, 1).double()
        mixing[day] = log_omega.exp()
        return log_joint(program, {"shocks": shocks, "mixing": mixing}) + log_omega

    base = joint(0, 0 * grid[0])
    total = base + 3 * (math.log(2 * math.pi) / 2 + (grid[1] - grid[0]).log())
    for day in range(3):
        total = total + torch.stack([joint(day, x) for x in grid]).logsumexp(0) - base
    expected = fsv.SkewT(7.0, -0.5, 0.0, math.exp(0.1)).log_prob(y.float()).sum()
    assert total.item() == pytest.approx(expected.item(), abs=1e-3)


def test_nuts_agrees_with_our_mcmc():
    y = market(20, 3, 1).returns
    factor = fsv.SV(leverage=True, phi=0.8, sigma=d.HalfNormal(0.5))
    own = fsv.SV(mu=d.Normal(-0.5, 0.5), phi=d.Beta(10, 3), sigma=d.HalfNormal(0.3))
    model = fsv.FactorSV(1, factor, own, fsv.Loadings(d.Normal(1, 0.4)))
    kernel = infer.NUTS(fsv.pyro_model(model, y), max_tree_depth=4)
    chain = infer.MCMC(kernel, 300, 100, disable_progbar=True)
    chain.run()
    theirs, ours = chain.get_samples(), sample(model, y, 4000, 300, 8).draws
    theirs["loadings"] = theirs["free_loadings"]
    for name in ("mu", "phi", "sigma", "factor_sigma", "factor_rho", "loadings"):
        pair = theirs[name], ours[name].flatten(0, 1).flatten(1)
        for x, exact in (pair, [(x - pair[1].mean(0)).abs() for x in pair]):
            size = torch.tensor(array_stats.ess(x.T[:, None].numpy(), method="mean"))
            error = exact.std(0) * (1 / size.clamp(max=300) + 1 / 3000).sqrt()
            assert ((x.mean(0) - exact.mean(0)).abs() < 4 * error).all(), name


def test_a_program_takes_a_mean_and_shrinkage_and_trains_under_svi():
    y = market(60, 4, 1).returns + 1
    returns = fsv.pyro_model(fsv.FactorSV(1, loadings=fsv.Loadings(fsv.NormalGamma(1))), y)

    def program():
        returns(pyro.sample("level", pyro.distributions.Normal(0, 10)).expand(60))

    guide = infer.autoguide.AutoNormal(program)
    svi = infer.SVI(program, guide, pyro.optim.Adam({"lr": 0.1}), infer.Trace_ELBO())
    for _ in range(200):
        svi.step()
    assert guide.median()["level"].item() == pytest.approx(1, abs=0.4)
    with pytest.raises(ValueError, match="SpikeSlab"):
        fsv.pyro_model(fsv.SV(leverage=True, rho=fsv.SpikeSlab()), y)
    with pytest.raises(ValueError, match="inside a plate"), pyro.plate("particles", 2):
        returns()


def test_a_forecast_is_a_distribution_that_pyro_accepts(posterior):
    forecast = posterior.forecast(2)
    law, rows = forecast.distribution(2), forecast.sample(1, seed=0)[0]
    rows[1, 0] = torch.nan
    assert isinstance(law, d.Distribution)
    assert law.log_prob(rows[1]) == forecast.log_prob(rows)[1]

    def program():
        with pyro.plate("days", 3):
            pyro.sample("returns", law)

    trace = poutine.trace(program).get_trace()
    assert (value := trace.nodes["returns"]["value"]).shape == (3, 6)
    assert trace.log_prob_sum().item() == pytest.approx(law.log_prob(value).sum().item())
    draws = law.sample((200, 100)).flatten(0, 1)
    assert ((draws.mean(0) - law.mean).abs() < 4 * law.stddev / 20_000**0.5).all()
    torch.testing.assert_close(law.covariance_matrix.diagonal(), law.variance)
    with pytest.raises(ValueError, match="6 assets"):
        law.log_prob(torch.zeros(5))


@pytest.mark.parametrize("model", [fsv.SV("t"), fsv.FactorSV(2, common_volatility=True)])
def test_its_density_has_a_gradient(returns, model):
    law, (value, direction) = fit(model, returns).forecast().distribution(), noise(2, 6)
    (gradient,) = torch.autograd.grad(law.log_prob(leaf := value.clone().requires_grad_()), leaf)
    ends = law.log_prob(value + 0.01 * torch.stack([-direction, direction]))
    assert (gradient @ direction).item() == pytest.approx(ends.diff().item() / 0.02, abs=0.01)
