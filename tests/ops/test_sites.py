"""The step of the sites, against its twin and quadrature."""

import numpy as np
import pytest
import torch
from support import assert_near, noise, path_inputs

from torchfsv import ops
from torchfsv.ops._sites import step_sites


@pytest.mark.parametrize("shape", [(1, 1), (9, 5), (300, 70)])
def test_kernel_equals_twin(kernel, dtype, shape):
    def step(dtype):
        *prior, shift, precision, epsilon = (x.to(dtype) for x in path_inputs(*shape))
        slope, curvature = (5 * noise(2, 2, *shape)).to(dtype)
        draws = ops.draw_path(*prior, shift, precision, torch.stack([epsilon, -epsilon]))
        return step_sites(shift, precision, draws, slope, curvature, 0.3)

    with ops.use_backend("torch"):
        expected = step(torch.float64)
    assert_near(step(dtype), expected, dtype)


def test_the_mean_step_goes_to_the_expected_slope_and_curvature(kernel):
    """For the log-likelihood -log cosh(h), with the expectation taken by quadrature."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(60))
    weights = weights / weights.sum()
    mean, variance, shift, precision = (0 * nodes[None] + x for x in (0.4, 0.3, 0.1, 0.7))
    h = mean + variance.sqrt() * nodes
    slope = -h.tanh()
    curvature = h.cosh() ** -2
    rate = 1e-4
    draw = ops.PathDraw(h[None], nodes, mean[None], variance[None])
    new_shift, new_precision = step_sites(
        shift, precision, draw, slope[None], curvature[None], rate
    )
    target = curvature[0] @ weights
    torch.testing.assert_close((new_precision - precision)[0] @ weights / rate, target - 0.7)
    torch.testing.assert_close(
        (new_shift - shift)[0] @ weights / rate, slope[0] @ weights + target * 0.4 - 0.1
    )
