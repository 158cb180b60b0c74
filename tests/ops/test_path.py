"""The draw of a path, against its twin and a dense Gaussian."""

import pytest
import torch
from support import ar1_covariance, assert_near, leaves, noise, path_inputs
from torch.distributions import MultivariateNormal

from torchfsv import ops
from torchfsv.ops._path import path_end

# One cell, a partly filled vector, whole vectors, and several strips on several threads.
SHAPES = [(1, 1), (9, 5), (20, 32), (40, 547)]


def values_and_gradients(inputs, dtype):
    arguments = leaves(inputs[:5], dtype)
    draw = ops.draw_path(*arguments, inputs[5].to(dtype))
    cotangents = [noise(*x.shape, seed=7).to(dtype) for x in draw[:2]]
    return [*draw, *torch.autograd.grad(draw[:2], arguments, cotangents)]


@pytest.mark.parametrize("shape", SHAPES)
def test_kernel_equals_twin(kernel, dtype, shape):
    inputs = path_inputs(*shape)
    with ops.use_backend("torch"):
        expected = values_and_gradients(inputs, torch.float64)
    assert_near(values_and_gradients(inputs, dtype), expected, dtype)


@pytest.mark.parametrize("backend", ops.backends())
def test_equals_a_dense_gaussian(backend):
    days = 12
    inputs = path_inputs(days, 3)
    with ops.use_backend(backend):
        draw = ops.draw_path(*inputs)
        end = path_end(*(x[:, None] for x in inputs[:3]), *inputs[3:5])
    for i in range(3):
        mu, phi, sigma, shift, precision, epsilon = (x[..., i] for x in inputs)
        prior = MultivariateNormal(mu.expand(days), ar1_covariance(phi, sigma, days))
        covariance = (prior.precision_matrix + precision.diag()).inverse()
        q = MultivariateNormal(
            covariance @ (prior.precision_matrix @ prior.loc + shift), covariance
        )
        path = q.loc + q.scale_tril @ epsilon
        expected = path, prior.log_prob(path) - q.log_prob(path), q.loc, covariance.diag()
        torch.testing.assert_close([x[..., i] for x in draw], list(expected), rtol=0, atol=1e-10)
        torch.testing.assert_close([x[i, 0] for x in end], [q.loc[-1], covariance[-1, -1]])


def test_gradcheck(kernel):
    *inputs, epsilon = path_inputs(6, 3)
    assert torch.autograd.gradcheck(lambda *x: ops.draw_path(*x, epsilon)[:2], leaves(inputs))


def test_float32_holds_for_a_long_nearly_constant_path(kernel):
    mu, phi, sigma, *rest = path_inputs(3000, 2)
    inputs = [x.float().double() for x in (mu, 0 * phi + 0.9995, 0 * sigma + 1e-3, *rest)]
    single, double = (values_and_gradients(inputs, t) for t in (torch.float32, torch.float64))
    torch.testing.assert_close(single[0].double(), double[0], rtol=0, atol=1e-4)
    torch.testing.assert_close([x.double() for x in single[4:7]], double[4:7], rtol=2e-3, atol=0)


def test_zero_sigma_gives_a_constant_path(kernel):
    mu, phi, sigma, *rest = path_inputs(9, 5)
    path, log_ratio, _, variance, *gradients = values_and_gradients(
        [mu, phi, 0 * sigma, *rest], torch.float64
    )
    assert torch.equal(path, mu.expand(9, -1))
    assert not log_ratio.any()
    assert not variance.any()
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_end_kernel_equals_twin(kernel, dtype):
    parameters = [x.view(3, 21) for x in path_inputs(1, 63)[:3]]
    inputs = [*parameters, *path_inputs(30, 3)[3:5]]
    with ops.use_backend("torch"):
        expected = path_end(*inputs)
    assert_near(path_end(*(x.to(dtype) for x in inputs)), expected, dtype)


def test_noise_that_wants_a_gradient_is_refused():
    with pytest.raises(ValueError, match="noise"):
        ops.draw_path(*leaves(path_inputs(3, 2)))


def test_the_parameters_gradients_are_the_same_when_the_sites_take_none(kernel):
    inputs = path_inputs(20, 7)
    parameters = leaves(inputs[:3])
    draw = ops.draw_path(*parameters, *inputs[3:])[:2]
    found = torch.autograd.grad(draw, parameters, [noise(*x.shape, seed=7) for x in draw])
    assert_near(found, values_and_gradients(inputs, torch.float64)[4:7])
