"""The natural-gradient step of the Gaussian sites. See csrc/core/variational/sites.hpp."""

import torch
from torch import Tensor

from torchfsv.ops._backend import has_kernel, launch
from torchfsv.ops._path import PathDraw
from torchfsv.ops._registry import ARGUMENT_NAMES, Outputs, define, empty


@torch.no_grad()
def step_sites(
    shift: Tensor,
    precision: Tensor,
    draw: PathDraw,
    slope: Tensor,
    curvature: Tensor,
    rate: Tensor | float,
    *,
    overwrite: bool = False,
) -> Outputs:
    """Return the shift and precision of the sites exp(shift h - precision h² / 2), after steps.

    There is a step for each of a batch of draws. It goes a share `rate` of the way to the
    likelihood's slope and curvature at that draw. At a rate of 0 nothing moves, even if those are
    NaN. The sites are (days, series), and `slope` and `curvature` are (draws, days, series).

    With `overwrite`, the kernel writes its results over the given sites, unseen by autograd.
    """
    if not isinstance(rate, Tensor):
        rate = shift.new_full((), rate)
    arguments = (shift, precision, draw.path, draw.mean, draw.variance, slope, curvature, rate)
    if not has_kernel(shift.device):
        return _twin(*arguments)
    if not overwrite:
        return _operator(*arguments)
    inputs = dict(zip(ARGUMENT_NAMES["site_step"], arguments, strict=True))
    launch("site_step", inputs, {"new_shift": shift, "new_precision": precision})
    return shift, precision


def _twin(
    shift: Tensor,
    precision: Tensor,
    path: Tensor,
    mean: Tensor,
    variance: Tensor,
    slope: Tensor,
    curvature: Tensor,
    rate: Tensor,
) -> Outputs:
    """Take the steps in turn. m and v are the mean and the variance of h under q."""
    by_draw = zip(path, mean, variance, slope, curvature, strict=True)
    for h, m, v, drawn_slope, drawn_curvature in by_draw:
        # Both derivatives vary with the draw much as precision exp(-h) does, so this control
        # variate, of mean 0, takes out most of their noise.
        control = precision * (m - h - v / 2).expm1()
        slope_gap = drawn_slope - control - (shift - precision * m)
        curvature_gap = drawn_curvature - control - precision
        # No site alone may move its day's mean by more than 1, or more than double its precision.
        step = rate / (rate * v * slope_gap.abs().maximum(curvature_gap.abs())).clamp(min=1)
        new_precision = (precision + step * curvature_gap).clamp(min=0)
        new_shift = shift + step * slope_gap + (new_precision - precision) * m
        shift = shift.where(rate == 0, new_shift)
        precision = precision.where(rate == 0, new_precision)
    return shift, precision


_operator = define(
    "site_step(Tensor shift, Tensor precision, Tensor path, Tensor mean, Tensor variance, "
    "Tensor slope, Tensor curvature, Tensor rate) -> (Tensor new_shift, Tensor new_precision)",
    lambda shift, *_: empty(shift, 2),
    twin=_twin,
)
