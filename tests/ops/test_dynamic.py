"""The dynamic filter's kernel against its twin, and its adjoint against autograd."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import noise

from torchfsv.ops._dynamic_example import dynamic_example
from torchfsv.ops._dynamic_twin import dynamic_forward
from torchfsv.ops.internal import DynamicBelief, dynamic_filter, hansen_log_density

NAMES = ("returns", "parameters", "first", "noise")


def inputs(assets, factors, days=12):
    """With missing cells, a missing day and one wild return. The values are exact in float32."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    returns = draw(days, assets).masked_fill(draw(days, assets) > 1.2, torch.nan)
    returns[2] = torch.nan
    returns[4, 0] = 30
    example = dynamic_example(returns, draw, factors)
    return [example[name].float().double() for name in NAMES]


def assert_close(actual, expected, dtype):
    # In double, the kernel's series for the t's constant is the limit.
    tolerance = 1e-9 if dtype == torch.float64 else 5e-4
    for a, e in zip(actual, expected, strict=True):
        size = max(1.0, float(e.abs().max()))
        torch.testing.assert_close(a.double(), e, rtol=0, atol=tolerance * size)


SIZES = pytest.mark.parametrize(("assets", "factors"), [(1, 1), (5, 2), (14, 1), (37, 18)])


@SIZES
def test_the_kernel_equals_its_twin(kernel, dtype, assets, factors):
    arguments = inputs(assets, factors)
    found = torch.ops.torchfsv.dynamic_forward(*(x.to(dtype) for x in arguments), True, True)
    assert_close(found, dynamic_forward(*arguments, True, True), dtype)


@SIZES
def test_the_adjoint_equals_autograd_through_the_twin(kernel, dtype, assets, factors):
    def gradients(function, dtype):
        *leaves, draws = (x.to(dtype) for x in inputs(assets, factors))
        leaves = [x.requires_grad_() for x in leaves]
        density, _, last, _, _ = function(*leaves, draws, True, False)
        weights = [noise(*x.shape).to(dtype) for x in (density, last)]
        return torch.autograd.grad([density, last], leaves, weights)

    found = gradients(torch.ops.torchfsv.dynamic_forward, dtype)
    assert_close(found, gradients(dynamic_forward, torch.float64), dtype)


def test_the_adjoint_equals_finite_differences():
    returns, *others, draws = inputs(3, 2, days=5)
    leaves = [x.requires_grad_() for x in (returns.nan_to_num(), *others)]

    def run(*arguments):
        result = dynamic_filter(*arguments, draws)
        return result.log_density, result.last

    assert torch.autograd.gradcheck(run, leaves)


def test_a_day_without_returns_scores_0_and_teaches_nothing():
    returns, parameters, first, draws = inputs(5, 2)
    run = dynamic_filter(returns, parameters, first, draws, keep_beliefs=True)
    before, after = (DynamicBelief.unpack(run.beliefs[0, day]) for day in (2, 3))
    assert run.log_density[0, 2] == 0
    torch.testing.assert_close(after.parts.level, before.parts.level)
    assert (after.parts.level_level > before.parts.level_level).all()


def test_the_density_of_one_asset_integrates_to_1():
    _, parameters, first, _ = inputs(1, 1)
    grid = torch.linspace(-7, 7, 401, dtype=torch.float64)
    values = grid.sinh()[:, None, None]
    copies = [x[:1].expand(len(grid), -1, -1) for x in (parameters, first)]
    density = dynamic_filter(values, *copies, noise(1, 4000, 2)).log_density[:, 0].exp()
    # 4,000 draws whose weights have a relative sd below 0.5 give an error below 0.008.
    assert torch.trapezoid(density * grid.cosh(), grid) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("skew", [0, -0.4])
def test_hansens_law_has_mean_0_and_variance_1(skew):
    def density(u):
        return float(hansen_log_density(*torch.tensor([u, 6, skew], dtype=torch.float64)).exp())

    moments = [
        integrate.quad(lambda u, k=k: u**k * density(u), -np.inf, np.inf)[0] for k in range(3)
    ]
    assert moments == pytest.approx([1, 0, 1], abs=1e-6)
    is_student = density(0.7) == pytest.approx(stats.t(6, scale=(4 / 6) ** 0.5).pdf(0.7))
    assert is_student == (skew == 0)
