"""A draw of log-variance paths from an AR(1) prior times Gaussian sites.

csrc/core/variational/path.hpp derives the recurrences.
"""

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

    For several draws at once, give `noise` a first axis. Any other argument may then have that axis
    too, and every result has it.

    Args:
        mu: (series): the mean of the stationary AR(1) prior.
        phi: (series): its persistence, with |phi| < 1.
        sigma: (series): the sd of its shocks, which may be 0.
        shift: (days, series): the sites' linear terms.
        precision: (days, series): the sites' precisions, which may be 0 but not negative.
        noise: (days, series): standard normal draws, which take no gradient. Zeros give the mean.

    Returns:
        The path, the log ratio of the prior to q there, and q's marginal means and variances.

    Raises:
        ValueError: If `noise` requires a gradient. Except on the `"torch"` backend, also if the
            shapes or dtypes do not agree, or the dtype is neither float32 nor float64.
    """
    if noise.requires_grad:
        raise ValueError("draw_path has no gradient with respect to noise: detach it")
    function = _forward if has_kernel(shift.device) else _twin
    path, log_ratio, mean, variance, *_messages = function(mu, phi, sigma, shift, precision, noise)
    return PathDraw(path, log_ratio, mean, variance)


@torch.no_grad()
def path_end(mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor) -> Outputs:
    """Return the mean and the variance of q on its last day, for many draws of the parameters.

    The parameters and the results are (series, draws), and the sites are (days, series). See
    csrc/core/variational/path_end.hpp.
    """
    function = _end if has_kernel(shift.device) else _end_twin
    return function(mu, phi, sigma, shift, precision)


def _end_twin(mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor) -> Outputs:
    """Run a Kalman filter of h - mu over the sites, from the stationary law."""
    mean = torch.zeros_like(mu)
    variance = sigma**2 / ((1 - phi) * (1 + phi))
    for b, c in zip(shift[..., None], precision[..., None], strict=True):
        predicted_variance = phi**2 * variance + sigma**2
        keep = 1 / (1 + predicted_variance * c)
        mean = keep * (phi * mean + predicted_variance * (b - c * mu))
        variance = keep * predicted_variance
    return mu + mean, variance


def _backward_messages(
    mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor, zero: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """Return for each day what its own and the later sites say of x = h - mu.

    That is exp(B x - C x² / 2). With the site (b, c), and ' for the day after:

        B = b - c mu + phi B' / (1 + sigma² C')
        C = c + phi² C' / (1 + sigma² C')
    """
    messages = []
    message_shift = message_precision = zero
    for b, c in zip(reversed(shift.unbind(-2)), reversed(precision.unbind(-2)), strict=True):
        passed = phi / (1 + sigma**2 * message_precision)
        message_shift = b - c * mu + passed * message_shift
        message_precision = c + phi * passed * message_precision
        messages.append((message_shift, message_precision))
    return messages[::-1]


def _twin(
    mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor, noise: Tensor
) -> Outputs:
    """Filter the sites backward, and then draw x = h - mu forward. eta is the prior's shock."""
    zero = _empty_by_series(noise).zero_()
    messages = _backward_messages(mu, phi, sigma, shift, precision, zero)

    days = []
    x = mean = variance = log_ratio = zero
    # The prior's sd of x given the day before, which on the first day is the stationary sd.
    sd = sigma / ((1 - phi) * (1 + phi)).sqrt()
    for (message_shift, message_precision), epsilon in zip(messages, noise.unbind(-2), strict=True):
        keep = 1 / (1 + sd**2 * message_precision)
        eta = sd * keep * (message_shift - phi * message_precision * x) + keep.sqrt() * epsilon
        x = phi * x + sd * eta
        log_ratio = log_ratio + (keep.log() + epsilon**2 - eta**2) / 2
        with torch.no_grad():
            mean = keep * (phi * mean + sd**2 * message_shift)
            variance = (keep * phi) ** 2 * variance + sd**2 * keep
            mean_of_h = mu + mean
        days.append((mu + x, mean_of_h, variance))
        sd = sigma
    path, means, variances = (torch.stack(column, -2) for column in zip(*days, strict=True))
    return path, log_ratio, means, variances


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    path, _log_ratio, mean, variance, *messages = output
    ctx.mark_non_differentiable(mean, variance, *messages)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs, path, *messages)


@once_differentiable
def _gradient(
    ctx: Any, grad_path: Tensor | None, grad_log_ratio: Tensor | None, *_: Tensor | None
) -> tuple[Tensor | None, ...]:
    """Return the arguments' gradients. Autograd sums that of an argument that the draws share."""
    saved = ctx.saved_tensors
    *_inputs, path, _message_shift, _message_precision = saved
    if grad_path is None:
        grad_path = torch.zeros_like(path)
    if grad_log_ratio is None:
        grad_log_ratio = _empty_by_series(path).zero_()
    needs = ctx.needs_input_grad
    *_parameters, needs_shift, needs_precision, _needs_noise = needs
    gradients = _backward(*saved, grad_path, grad_log_ratio, needs_shift or needs_precision)
    wanted = (x if needed else None for x, needed in zip(gradients, needs, strict=False))
    return *wanted, None


def _empty_by_series(noise: Tensor) -> Tensor:
    """Allocate (..., series), for noise that is (..., days, series)."""
    return noise.new_empty((*noise.shape[:-2], noise.shape[-1]))


def _allocate_forward(
    mu: Tensor, phi: Tensor, sigma: Tensor, shift: Tensor, precision: Tensor, noise: Tensor
) -> Outputs:
    return *empty(noise, 1), _empty_by_series(noise), *empty(noise, 4)


def _allocate_backward(
    mu: Tensor,
    phi: Tensor,
    sigma: Tensor,
    shift: Tensor,
    precision: Tensor,
    noise: Tensor,
    *rest: Any,
) -> Outputs:
    """Allocate the gradients. Those of the sites have no days, unless they are wanted."""
    *_arrays, wants_sites = rest
    like_sites = noise if wants_sites else noise[..., :0, :]
    return *empty(_empty_by_series(noise), 3), *empty(like_sites, 2)


_INPUTS = "Tensor mu, Tensor phi, Tensor sigma, Tensor shift, Tensor precision, Tensor noise"

_forward = define(
    f"path_forward({_INPUTS}) -> (Tensor path, Tensor log_ratio, Tensor mean, Tensor variance, "
    "Tensor message_shift, Tensor message_precision)",
    _allocate_forward,
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)

_backward = define(
    f"path_backward({_INPUTS}, Tensor path, Tensor message_shift, Tensor message_precision, "
    "Tensor grad_path, Tensor grad_log_ratio, bool sites)"
    " -> (Tensor grad_mu, Tensor grad_phi, Tensor grad_sigma, Tensor grad_shift, "
    "Tensor grad_precision)",
    _allocate_backward,
    twin=None,
)

_end = define(
    "path_end(Tensor mu, Tensor phi, Tensor sigma, Tensor shift, Tensor precision)"
    " -> (Tensor mean, Tensor variance)",
    lambda mu, *_: empty(mu, 2),
    twin=_end_twin,
)
