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
    """New sites, after a step for each of a batch of draws. A step goes a share `rate` of the way
    to the likelihood's slope and curvature at the draw."""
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
    for h, m, v, first, second in zip(path, mean, variance, slope, curvature, strict=True):
        control = precision * (m - h - v / 2).expm1()
        slope_gap = first - control - (shift - precision * m)
        curvature_gap = second - control - precision
        step = rate / (rate * v * slope_gap.abs().maximum(curvature_gap.abs())).clamp(min=1)
        new = (precision + step * curvature_gap).clamp(min=0)
        shift, precision = shift + step * slope_gap + (new - precision) * m, new
    return shift, precision


_operator = define(
    "site_step(Tensor shift, Tensor precision, Tensor path, Tensor mean, Tensor variance, "
    "Tensor slope, Tensor curvature, float rate) -> (Tensor new_shift, Tensor new_precision)",
    lambda shift, *_: empty(shift, 2),
    twin=_twin,
)
