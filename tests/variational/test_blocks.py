"""The paper's building blocks, against dense matrices and scipy."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import jostle, leaves, noise

import torchfsv as fsv
from torchfsv.ops._yeo_johnson import copula_margins
from torchfsv.variational._conditional import ConditionalPaths


def dense_conditional(block, parameters, path):
    """Series by series, from the matrices of section 3.2."""
    result, outer = [], block.outer
    for i, weights in enumerate(block.weights.detach().unbind(3)):
        free = outer.free[:, i] > 0
        lower = torch.eye(len(free)) + (outer.coupling * outer.below)[..., i]
        root = (lower * outer.log_sd[:, i].exp())[free][:, free].detach()
        gap = ((outer.mean - parameters)[:, i] * free).detach()
        first = stats.multivariate_normal(cov=root @ root.T).logpdf(gap[free])
        centre, slopes = weights[..., 0], weights[..., 1:] @ gap
        band = centre + slopes
        c = band[:, 1].exp().diag() + band[:-1, 2].diag(-1)
        mean = centre[:, 0] + torch.linalg.solve(c.T, slopes[:, 0])
        second = stats.multivariate_normal(mean, (c @ c.T).inverse()).logpdf(path[:, i].detach())
        result.append(first + second)
    return np.array(result)


def dense_copula(block, value):
    skew, centre, log_sd, columns = (x.detach().numpy() for x in block._gaussian())
    value, free = value.detach().numpy(), block.free.numpy() > 0

    def transform(x):
        return np.array([stats.yeojohnson(a, 1 + b) for a, b in zip(x, skew, strict=True)])

    slope = (transform(value + 1e-6) - transform(value - 1e-6)) / 2e-6
    b = np.exp(log_sd)[:, None] * columns
    covariance = (b @ b.T + np.diag(np.exp(2 * log_sd)))[free][:, free]
    assert not np.triu(b[free], 1).any()
    normal = stats.multivariate_normal(centre[free], covariance)
    return normal.logpdf(transform(value)[free]) + np.log(slope[free]).sum()


def conditional(kind=fsv.ConditionalGaussian):
    sd = torch.full((3, 5), 0.4, dtype=torch.float64)
    sd[1, 2] = 0
    return jostle(kind(noise(3, 5), 7, sd=sd), 0.3)


def copula(rank):
    sd = torch.tensor([0.5, 0, 1, 0.2, 2, 0.7], dtype=torch.float64)
    return jostle(fsv.YeoJohnsonCopula(noise(6), rank, sd=sd), 0.2)


def test_the_conditional_gaussian_has_the_dense_density(kernel):
    block = conditional()
    draw = block(noise(*block.noise_shape, seed=50))
    expected = dense_conditional(block, draw.parameters, draw.path)
    np.testing.assert_allclose(draw.log_prob.detach(), expected, rtol=1e-9)
    np.testing.assert_allclose(block.log_prob(*draw[:2]).detach(), expected, rtol=1e-9)
    assert draw.parameters[1, 2] == noise(3, 5)[1, 2]


def test_the_conditional_moments_and_last_days_are_those_of_the_draws():
    block, outer = conditional(ConditionalPaths).requires_grad_(False), noise(3, 5, seed=50)
    centre = block(torch.cat([outer, torch.zeros(7, 5)]))
    units = torch.eye(7)[..., None].expand(-1, -1, 5)
    columns = torch.stack([block(torch.cat([outer, x])).path for x in units]) - centre.path
    mean, variance = block.path_moments(centre.parameters)
    torch.testing.assert_close(mean, centre.path)
    torch.testing.assert_close(variance, columns.square().sum(0))
    inner = noise(7, 5, seed=51)
    end = block.draw_last_days(centre.parameters[None], inner[None, -2:])[0]
    torch.testing.assert_close(end, block(torch.cat([outer, inner])).path[-2:])


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_the_copula_has_the_dense_density(rank):
    block = copula(rank)
    draws = block(noise(4, *block.noise_shape, seed=50))
    expected = [dense_copula(block, value) for value in draws.value]
    np.testing.assert_allclose(draws.log_prob.detach(), expected, atol=1e-7)
    np.testing.assert_allclose(block.log_prob(draws.value).detach(), expected, atol=1e-7)
    assert (draws.value[:, 1] == noise(6)[1]).all()


@pytest.mark.parametrize("make", [conditional, lambda: copula(2)], ids=["conditional", "copula"])
def test_the_gradient_of_a_draws_density_is_unbiased(make):
    """Against the total derivative of `log_prob` at the draw, along a random direction."""
    block, gaps = make(), []
    parameters = list(block.parameters())
    direction = noise(sum(p.numel() for p in parameters), seed=60)
    for epsilon in noise(600, *block.noise_shape, seed=61):
        *values, own = block(epsilon)
        gradients = torch.autograd.grad((own - block.log_prob(*values)).sum(), parameters)
        gaps.append(torch.cat([g.flatten() for g in gradients]) @ direction)
    gaps = torch.stack(gaps)
    assert abs(gaps.mean()) < 4 * gaps.std() / 600**0.5 + 1e-9


def test_the_margins_have_the_right_gradients(kernel):
    median, log_sd, skew = noise(3, 19)
    inputs = leaves([median, log_sd / 2, skew.tanh() / 1.5, noise(2, 19, seed=1)])
    assert torch.autograd.gradcheck(copula_margins, inputs)


def test_a_copula_learns_a_skewed_target():
    target, block = (
        torch.distributions.Gumbel(1.0, 1.0),
        fsv.YeoJohnsonCopula(torch.zeros(1), 0, sd=1),
    )
    optimiser = torch.optim.Adam(block.parameters(), lr=0.02)
    for epsilon in noise(300, 200, 1).float():
        draw = block(epsilon)
        optimiser.zero_grad()
        (draw.log_prob - target.log_prob(draw.value)[:, 0]).mean().backward()
        optimiser.step()
    draw = block(noise(20_000, 1, seed=1).float())
    # The best Gaussian is 1 - log(2 pi) / 2 = 0.081 away.
    assert (draw.log_prob - target.log_prob(draw.value)[:, 0]).mean() < 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fsv.ConditionalGaussian(torch.zeros(3), 5), "parameters, series"),
        (lambda: fsv.ConditionalGaussian(torch.zeros(3, 2), 5)(torch.zeros(5, 2)), r"\(8, 2\)"),
        (lambda: fsv.YeoJohnsonCopula(torch.zeros(3), sd=-1), "negative"),
        (lambda: fsv.YeoJohnsonCopula(torch.zeros(3), 2)(torch.zeros(3)), r"\(5,\)"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
