"""The natural-gradient step of the Gaussian sites."""

import torch
from torch import Tensor

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._path import PathDraw
from torchfsv.ops._registry import Outputs, define, empty


@torch.no_grad()
def step_sites(
    shift: Tensor, precision: Tensor, draw: PathDraw, slope: Tensor, curvature: Tensor, rate: float
) -> Outputs:
    """New sites, a share `rate` of the way to the likelihood's slope and curvature at the draw."""
    function = _operator if has_kernel(shift.device) else _twin
    return function(shift, precision, draw.path, draw.mean, draw.variance, slope, curvature, rate)


def _twin(
    shift: Tensor,
    precision: Tensor,
    path: Tensor,
    mean: Tensor,
    variance: Tensor,
    slope: Tensor,
    curvature: Tensor,
    rate: float,
) -> Outputs:
    """See csrc/core/sites.hpp."""
    control = precision * (mean - path - variance / 2).expm1()
    slope_gap = slope - control - (shift - precision * mean)
    curvature_gap = curvature - control - precision
    step = rate / (rate * variance * slope_gap.abs().maximum(curvature_gap.abs())).clamp(min=1)
    new = (precision + step * curvature_gap).clamp(min=0)
    return shift + step * slope_gap + (new - precision) * mean, new


_operator = define(
    "site_step(Tensor shift, Tensor precision, Tensor path, Tensor mean, Tensor variance, "
    "Tensor slope, Tensor curvature, float rate) -> (Tensor, Tensor)",
    lambda shift, *_: empty(shift, 2),
    twin=_twin,
)
