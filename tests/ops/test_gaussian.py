"""The Gaussian likelihood, against its twin and a dense Gaussian."""

import pytest
import torch
from support import assert_near, leaves, noise, panel_inputs
from torch.distributions import MultivariateNormal

from torchfsv import ops

SHAPES = [(1, 1, 0), (5, 1, 1), (7, 2, 3), (32, 16, 0), (70, 14, 4), (300, 61, 9)]


def values_and_gradients(inputs, dtype):
    arguments = leaves(inputs, dtype)
    result = ops.gaussian_likelihood(*arguments)
    return [*result, *torch.autograd.grad(3 * result.total, arguments)]


def dense(returns, loadings, h):
    """Return the log-likelihood from each day's whole covariance."""
    assets = len(loadings)
    total = 0 * h.sum()
    for y, variance in zip(returns, h.exp(), strict=True):
        if (seen := ~y.isnan()).any():
            covariance = loadings * variance[assets:] @ loadings.T + variance[:assets].diag()
            law = MultivariateNormal(torch.zeros_like(y[seen]), covariance[seen][:, seen])
            total = total + law.log_prob(y[seen])
    return total


@pytest.mark.parametrize("shape", SHAPES)
def test_kernel_equals_twin(kernel, dtype, shape):
    inputs = panel_inputs(*shape)
    with ops.use_backend("torch"):
        expected = values_and_gradients(inputs, torch.float64)
    assert_near(values_and_gradients(inputs, dtype), expected, dtype)


@pytest.mark.parametrize("backend", ops.backends())
def test_equals_a_dense_gaussian(backend):
    returns, loadings, h = panel_inputs(5, 4, 2)
    with ops.use_backend(backend):
        result = ops.gaussian_likelihood(returns, loadings, h)
    slope = torch.autograd.functional.jacobian(lambda h: dense(returns, loadings, h), h)
    hessian = torch.autograd.functional.hessian(lambda h: dense(returns, loadings, h), h)
    curvature = -hessian.view(h.numel(), -1).diag().view_as(h)
    assert_near(
        [result.total, result.slope, result.curvature],
        [dense(returns, loadings, h), slope, curvature],
    )

    seen = ~returns[0].isnan()
    rows = loadings[seen]
    prior = h[0, 4:].exp().diag()
    gain = prior @ rows.T @ (rows @ prior @ rows.T + h[0, :4][seen].exp().diag()).inverse()
    assert_near(
        [result.factor_mean[0], result.factor_root[0].T @ result.factor_root[0]],
        [gain @ returns[0, seen], prior - gain @ rows @ prior],
    )


def test_gradcheck(kernel):
    returns, loadings, h = panel_inputs(4, 3, 2)

    def total(y, *rest):
        return ops.gaussian_likelihood(y.masked_fill(returns.isnan(), torch.nan), *rest).total

    assert torch.autograd.gradcheck(total, leaves([returns.nan_to_num(), loadings, h]))


def test_float32_holds_when_factors_explain_nearly_everything(kernel):
    loadings = noise(8, 2)
    h = torch.zeros(200, 10, dtype=torch.float64)
    h[:, :8] = -12
    returns = noise(200, 2, seed=1) @ loadings.T + noise(200, 8, seed=2) * (h[:, :8] / 2).exp()
    inputs = [x.float() for x in (returns, loadings, h)]
    exact = ops.gaussian_likelihood(*(x.double() for x in inputs)).daily
    # Woodbury's form would subtract two numbers near 1e6, and be off by 0.1.
    torch.testing.assert_close(
        ops.gaussian_likelihood(*inputs).daily.double(), exact, rtol=0, atol=2e-3
    )
