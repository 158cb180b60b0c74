"""A draw of log-variance paths from an AR(1) prior times Gaussian sites."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


class PathDraw(NamedTuple):
    """The result of `draw_path`. Gradients flow through `path` and `log_ratio`."""

    path: Tensor
    """(days, series)"""
    log_ratio: Tensor
    """(series): log p(path) - log q(path), where p is the AR(1) prior."""
    mean: Tensor
    """(days, series): the mean of q."""
    variance: Tensor
    """(days, series): the marginal variances of q."""


def draw_path(
    mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor, noise: Tensor
) -> PathDraw:
    """Draw from q(h) ∝ AR1(h; mu, phi, sigma) prod_t exp(shift_t h_t - precision_t h_t² / 2).

    `mu`, `phi` and `sigma` are (series), with |phi| < 1 and sigma ≥ 0. The rest are (days, series),
    with precision ≥ 0. `noise` is standard normal and takes no gradient; zeros give the mean.

    For several draws at once, give `noise` a first axis. Any other argument may then have that axis
    too, and every result has it.
    """
    if noise.requires_grad:
        raise ValueError("draw_path has no gradient with respect to noise: detach it")
    function = _forward if has_kernel(shift.device) else _twin
    return PathDraw(*function(mu, phi, sigma, shift, precision, noise)[:4])


@torch.no_grad()
def path_end(mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor) -> Outputs:
    """The mean and variance of q on its last day. They and the parameters are (series, draws)."""
    function = _end if has_kernel(shift.device) else _end_twin
    return function(mu, phi, sigma, shift, precision)


def _end_twin(mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor) -> Outputs:
    mean, variance = torch.zeros_like(mu), sigma**2 / ((1 - phi) * (1 + phi))
    for b, c in zip(shift[..., None], precision[..., None], strict=True):
        variance = phi**2 * variance + sigma**2
        keep = 1 / (1 + variance * c)
        mean, variance = keep * (phi * mean + variance * (b - c * mu)), keep * variance
    return mu + mean, variance


def _twin(
    mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor, noise: Tensor
) -> Outputs:
    """The recurrences of csrc/core/path.hpp."""
    messages = []
    pull = stiffness = zero = noise.new_zeros(*noise.shape[:-2], noise.shape[-1])
    for b, c in zip(reversed(shift.unbind(-2)), reversed(precision.unbind(-2)), strict=True):
        passed = phi / (1 + sigma**2 * stiffness)
        pull, stiffness = b - c * mu + passed * pull, c + phi * passed * stiffness
        messages.append((pull, stiffness))

    rows = []
    x = mean = variance = log_ratio = zero
    sd = sigma / ((1 - phi) * (1 + phi)).sqrt()
    for (pull, stiffness), epsilon in zip(reversed(messages), noise.unbind(-2), strict=True):
        keep = 1 / (1 + sd**2 * stiffness)
        eta = sd * keep * (pull - phi * stiffness * x) + keep.sqrt() * epsilon
        x = phi * x + sd * eta
        log_ratio = log_ratio + (keep.log() + epsilon**2 - eta**2) / 2
        with torch.no_grad():
            mean = keep * (phi * mean + sd**2 * pull)
            variance = (keep * phi) ** 2 * variance + sd**2 * keep
            moments = (mu + mean, variance)
        rows.append((mu + x, *moments))
        sd = sigma
    path, mean, variance = (torch.stack(column, -2) for column in zip(*rows, strict=True))
    return path, log_ratio, mean, variance


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs, output[0], *output[4:])


@once_differentiable
def _gradient(
    ctx: Any, grad_path: Tensor | None, grad_log_ratio: Tensor | None, *_: Tensor | None
) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    if grad_path is None:
        grad_path = torch.zeros_like(saved[5])
    if grad_log_ratio is None:
        grad_log_ratio = _by_series(saved[5]).zero_()
    # Autograd sums the gradient of an argument that the draws share.
    needs = ctx.needs_input_grad
    gradients = _backward(*saved, grad_path, grad_log_ratio, any(needs[3:5]))
    return (*(x if needed else None for x, needed in zip(gradients, needs, strict=False)), None)


def _by_series(noise: Tensor) -> Tensor:
    return noise.new_empty((*noise.shape[:-2], noise.shape[-1]))


_INPUTS = "Tensor mu, Tensor phi, Tensor sigma, Tensor shift, Tensor precision, Tensor noise"

_forward = define(
    f"path_forward({_INPUTS}) -> (Tensor path, Tensor log_ratio, Tensor mean, Tensor variance, "
    "Tensor message_shift, Tensor message_precision)",
    lambda *inputs: (*empty(inputs[5], 1), _by_series(inputs[5]), *empty(inputs[5], 4)),
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)

_backward = define(
    f"path_backward({_INPUTS}, Tensor path, Tensor message_shift, Tensor message_precision, "
    "Tensor grad_path, Tensor grad_log_ratio, bool sites)"
    " -> (Tensor grad_mu, Tensor grad_phi, Tensor grad_sigma, Tensor grad_shift, "
    "Tensor grad_precision)",
    lambda *x: (*empty(_by_series(x[5]), 3), *empty(x[5] if x[-1] else x[5][..., :0, :], 2)),
    twin=None,
)

_end = define(
    "path_end(Tensor mu, Tensor phi, Tensor sigma, Tensor shift, Tensor precision)"
    " -> (Tensor mean, Tensor variance)",
    lambda mu, *_: empty(mu, 2),
    twin=_end_twin,
)
