"""The families of Gunawan, Kohn and Nott (2021)."""

import copy
import math

import numpy as np
import pytest
import torch
from support import ar1_covariance, assert_usable, fit, jostle, market, quick, sample
from torch import distributions as d

import torchfsv as fsv
from torchfsv.variational._family import approximation_of
from torchfsv.variational._structured import KINDS

LOWER = fsv.Loadings(restrict="lower")


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimate_is_the_dense_log_joint_over_q(kind):
    """test_blocks.py compares the blocks' own densities with dense ones."""
    days, assets = 6, 5
    y = 3 * torch.tensor(market(days, assets).returns.to_numpy())
    y[2, 1] = torch.nan
    mu, phi, sigma, weight = d.Normal(1, 2), d.Beta(20, 1.5), d.HalfNormal(0.5), d.Normal(0.5, 2)
    sv = fsv.SV(mu=mu, phi=phi, sigma=sigma)
    model = fsv.FactorSV(2, sv, sv, fsv.Loadings(weight, "lower"))
    family, drawn = jostle(fsv.StructuredFamily(model, y, kind, seed=0).double(), 0.05), []
    q = approximation_of(family)
    for block in (q.processes, *q.blocks):
        block.register_forward_hook(lambda module, _, draw: drawn.append((module, draw)))
    estimate = family().item()

    (process, (x, path, _)), *linear = drawn
    if kind == "mean-field":
        pairs = [(process.outer, x), (process.path, path), *((b, z.value) for b, z in linear)]
        log_q = sum(diagonal_log_prob(*pair) for pair in pairs)
    else:
        log_q = process.log_prob(x, path).sum() + sum(b.log_prob(z.value).sum() for b, z in linear)
    values = [z.value[0] for _, z in linear]
    if kind == "q2":
        values = values[0].T.tensor_split([assets])
    scale, free = q.joint.problem.scale, torch.ones(assets, 2).tril().bool()
    loadings = values[0].reshape(assets, 2) * scale[:, None]
    level, p, s = q.joint.coordinates(x)
    assert not loadings[~free].any()
    assert not level[assets:].any()

    # The paper's variables: the coordinates, (h - mu) / sigma, and here standardised loadings.
    terms = [mu.log_prob(level[:assets]), phi.log_prob((p + 1) / 2) - math.log(2)]
    terms += [sigma.log_prob(s), s.log(), ((1 - p**2) / 2).log()]
    terms += [(weight.log_prob(loadings) + scale[:, None].log())[free]]
    for i in range(assets + 2):
        law = d.MultivariateNormal(0 * path[:, i], ar1_covariance(p[i], 1, days))
        terms.append(law.log_prob(path[:, i]))
    for t, (row, variance) in enumerate(zip(y, (level + s * path).exp(), strict=True)):
        seen, covariance, mean = ~row.isnan(), variance[:assets].diag(), 0 * scale
        if kind == "q3":
            covariance = covariance + loadings * variance[assets:] @ loadings.T
        else:
            mean = loadings @ values[1][t]
            terms.append(d.Normal(0, variance[assets:].sqrt()).log_prob(values[1][t]))
        law = d.MultivariateNormal(mean[seen], covariance[seen][:, seen])
        terms.append(law.log_prob(row[seen]))
    assert estimate == pytest.approx((sum(term.sum() for term in terms) - log_q).item(), abs=2e-4)


def diagonal_log_prob(block, value):
    free = block.sd > 0
    mean, sd = block.value(0 * block.sd), block.sd * block.log_sd.exp()
    return d.Normal(mean[free], sd[free]).log_prob(value.view_as(free)[free]).sum()


@pytest.mark.parametrize(
    ("factors", "counts"),
    [(1, [1213196, 1217202, 1210196, 204804]), (4, [1251260, 1267266, 1239260, 217404])],
)
def test_the_counts_are_those_of_table_2(factors, counts):
    """For q2 alone, the paper also counts the 6 zeros above the diagonal of each B."""
    y, model = market(1000, 100, factors).returns, fsv.FactorSV(factors, loadings=LOWER)
    found = [fsv.StructuredFamily(model, y, kind, seed=0).parameter_count for kind in KINDS]
    assert np.subtract(counts, found).tolist() == [0, 6 * factors, 0, 0]


def test_q3_comes_near_the_exact_posterior_and_mean_field_does_not():
    y, model = market(200, 5, 1).returns, fsv.FactorSV(1, loadings=LOWER)
    exact, sites = sample(model, y, 1000, 200, 4).volatility(), fit(model, y)
    q3, plain = (quick(model, y, 1500, 200, family=kind) for kind in ("q3", "mean-field"))
    assert plain.elbo + 20 < q3.elbo == pytest.approx(sites.elbo, abs=10)
    errors = [(x.volatility() / exact - 1).abs().median(axis=None) for x in (q3, plain)]
    assert errors[0] < 0.03 < errors[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "model",
    [
        fsv.FactorSV(2, fsv.SV("t"), fsv.SV("t"), LOWER),
        fsv.FactorSV(1, fsv.SV("skew-t", True), mean=fsv.AR(1), common_volatility=True),
        fsv.SV(phi=0.9),
    ],
    ids=["t", "rich", "no factors"],
)
def test_each_family_fits_other_models_and_takes_more_days(returns, kind, model):
    returns.iloc[5, 2] = np.nan
    posterior = quick(model, returns[:200], family=kind)
    assert_usable(posterior)
    assert_usable(posterior.update(returns[200:201], "vb"))


@pytest.mark.parametrize("kind", ["q1", "q2", "mean-field"])
def test_a_new_days_factors_start_at_their_conditional_under_the_fit(kind):
    """An update has too few steps to reach it from the static start."""
    family = fsv.StructuredFamily(fsv.FactorSV(2), market(50, 5).returns, kind, seed=0)
    family = jostle(family.double(), 0.3).requires_grad_(False)
    q = approximation_of(family)
    block, rows = q.blocks[-1], (lambda x: x.T[5:] if kind == "q2" else x)
    before = rows(block.start).clone()
    q.start_new_days(49)

    x, (value,), (loadings,), *_ = q.centre()
    path = q.processes.path_moments(x[0])[0][-1]
    variance = (value[0] - q.joint.data.log_unit + value[2] * path).exp()
    weighted = loadings.T / variance[:5]
    covariance = (weighted @ loadings + variance[5:].reciprocal().diag()).inverse()
    torch.testing.assert_close(rows(block.start)[-1], covariance @ weighted @ q.joint.data.y[-1])
    torch.testing.assert_close(rows(block.sd)[-1], covariance.diag().sqrt())
    assert rows(block.start)[:-1].equal(before[:-1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_family_is_an_ordinary_module(returns, kind):
    family, other = (fsv.StructuredFamily(fsv.FactorSV(2), returns, kind, seed=s) for s in (0, 1))
    other.load_state_dict(jostle(family, 0.01).state_dict())
    twin = copy.deepcopy(family)
    assert family() == other() == twin()
    assert (family().dtype, family.double()().dtype) == (torch.float32, torch.float64)
    other.to("meta")().backward()
    assert {p.grad.device.type for p in other.parameters() if p.numel()} == {"meta"}


def test_what_a_family_cannot_do_is_named(returns):
    with pytest.raises(ValueError, match="use 'sites'"):
        fit(fsv.SV(initial_variance=1), returns, fsv.VB("q3"))
    with pytest.raises(ValueError, match="mean-field"):
        fsv.VB("q4")
