"""The t likelihood and its proposal, against their twins and autograd."""

import pytest
import torch
from support import assert_near, leaves, noise, panel_inputs

from torchfsv import ops
from torchfsv.ops._student import student_likelihood, student_proposal

SHAPES = [(1, 1, 0), (7, 2, 3), (70, 14, 4), (130, 37, 2)]


def student_inputs(days, assets, factors, draws=5):
    nu = 2.5 + (noise(assets + factors) + 1).exp()
    rest = nu, noise(days, draws, factors, seed=8) / 4, noise(days, draws, seed=9)
    return [*panel_inputs(days, assets, factors), *(x.float().double() for x in rest)]


def values_and_gradients(inputs, dtype):
    arguments = leaves(inputs[:4], dtype)
    result = student_likelihood(*arguments, *(x.to(dtype) for x in inputs[4:]))
    gradients = torch.autograd.grad(3 * result.total, arguments)
    spare = noise(len(inputs[0]), 4, inputs[1].shape[1]).to(dtype)
    proposal = student_proposal(*arguments, spare) if spare.numel() else ()
    return [*result, *gradients, *proposal]


@pytest.mark.parametrize("shape", SHAPES)
def test_kernels_equal_twins(kernel, dtype, shape):
    inputs = student_inputs(*shape)
    with ops.use_backend("torch"):
        expected = values_and_gradients(inputs, torch.float64)
    assert_near(values_and_gradients(inputs, dtype), expected, dtype)


def test_gradcheck(kernel):
    returns, *inputs = student_inputs(4, 3, 2)

    def total(y, *rest):
        y = y.masked_fill(returns.isnan(), torch.nan)
        return student_likelihood(y, *rest, *inputs[3:]).total

    assert torch.autograd.gradcheck(total, leaves([returns.nan_to_num(), *inputs[:3]]))


def test_curvature_is_the_second_derivative(kernel):
    returns, loadings, h, *rest = student_inputs(4, 3, 2)
    with ops.use_backend("torch"):
        hessian = torch.autograd.functional.hessian(
            lambda h: student_likelihood(returns, loadings, h, *rest).total, h
        )
    curvature = student_likelihood(returns, loadings, h, *rest).curvature
    assert_near([curvature], [-hessian.view(h.numel(), -1).diag().view_as(h)])
