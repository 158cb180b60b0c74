"""The standardised generalised hyperbolic skew t."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.distributions.utils import broadcast_all

from torchfsv.distributions._student import student_log_constant

_NODES = 128
# The integrand is cut where it has fallen by this many nats.
_DEPTH = 40.0


def skew_t_scaling(nu: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """Return s and b, such that e = s (b (1 / omega - 1) + epsilon / sqrt(omega)) has variance 1.

    b = skew sqrt(nu / (nu - 2)), and s = (1 + 2 b² / (nu - 4))^(-1/2). csrc/core/model/skew_t.hpp
    derives them.
    """
    b = skew * (nu / (nu - 2)).sqrt()
    return (1 + 2 * b**2 / (nu - 4).where(nu > 4, 1)).rsqrt(), b


class SkewT(Distribution):
    """The GH skew t (Aas and Haff, 2006), with mean `loc` and sd `scale`.

        x = loc + scale gamma (skew (W - E W) + sqrt(W) epsilon)

    W is InverseGamma(nu / 2, nu / 2), epsilon is standard normal, and gamma makes the variance 1.
    Draws and densities are differentiable.

    Args:
        nu: the degrees of freedom: above 4, or above 2 where `skew` is 0, which is a t.
        skew: a negative one gives a left tail like a power and a right tail like an exponential.
        loc: the mean.
        scale: the sd.
        validate_args: as for torch's distributions.

    Raises:
        ValueError: if arguments are validated, and one is out of its range.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "nu": constraints.greater_than(2.0),
        "skew": constraints.real,
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real
    has_rsample = True

    def __init__(
        self,
        nu: Tensor | float,
        skew: Tensor | float = 0.0,
        loc: Tensor | float = 0.0,
        scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        arguments = [
            x.to(torch.get_default_dtype())
            if torch.is_tensor(x) and not x.is_floating_point()
            else x
            for x in (nu, skew, loc, scale)
        ]
        self.nu, self.skew, self.loc, self.scale = broadcast_all(*arguments)
        super().__init__(self.nu.shape, validate_args=validate_args)
        if self._validate_args and ((self.nu <= 4) & (self.skew != 0)).any():
            raise ValueError("nu must be above 4 where skew is not 0, or the variance is infinite")

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SkewT":
        """Return the same distribution with a larger batch shape.

        Args:
            batch_shape: the new shape, to which the present one must broadcast.

        Returns:
            A `SkewT` whose parameters are views of these.

        Raises:
            RuntimeError: if the present shape does not broadcast to the new one.
        """
        nu = self.nu.expand(batch_shape)
        return SkewT(nu, self.skew, self.loc, self.scale, self._validate_args)

    @property
    def mean(self) -> Tensor:
        """The mean, which is `loc` whatever the skew."""
        return self.loc

    @property
    def variance(self) -> Tensor:
        """The variance, which is `scale` squared whatever the tails."""
        return self.scale**2

    @property
    def skewness(self) -> Tensor:
        """The third standardised moment.

        It is infinite if `nu` is at most 6 and `skew` is not 0, and NaN for a t with `nu` up to 3.
        """
        nu = self.nu
        s, b = skew_t_scaling(nu, self.skew)
        finite = s**3 * b * (6 + 16 * b**2 / (nu - 6)) / (nu - 4)
        symmetric = torch.zeros_like(nu).where(nu > 3, math.nan)
        return finite.where(nu > 6, b * math.inf).where(b != 0, symmetric)

    @property
    def kurtosis(self) -> Tensor:
        """The excess over a normal's. It is infinite if `nu` is at most 8, or 4 for a t."""
        nu = self.nu
        s, b = skew_t_scaling(nu, self.skew)
        skewed = b**2 * (12 * (nu + 2) + b**2 * 12 * (nu + 10) / (nu - 8)) / (nu - 6)
        fourth = s**4 * (3 * (nu - 2) + skewed.where(b != 0, 0)) / (nu - 4)
        return (fourth - 3).where(nu > torch.where(b != 0, 8, 4), math.inf)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw from torch's global generator, with gradients to the parameters.

        Args:
            sample_shape: the shape of the independent draws.

        Returns:
            The draws, (*sample_shape, *batch_shape).
        """
        s, b = skew_t_scaling(self.nu, self.skew)
        shape = self._extended_shape(sample_shape)
        omega = Gamma(self.nu / 2, self.nu / 2 - 1, validate_args=False).rsample(sample_shape)
        noise = torch.randn(shape, dtype=omega.dtype, device=omega.device)
        return self.loc + self.scale * s * (b * (1 / omega - 1) + noise * omega.rsqrt())

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density.

        Args:
            value: the points, which broadcast with the batch shape.

        Returns:
            The log density at each point. It is minus infinity at an infinite one.

        Raises:
            ValueError: if arguments are validated, and a point is NaN or the shapes conflict.
        """
        if self._validate_args:
            self._validate_sample(value)
        # The terms are large and nearly cancel, in the tails and when nu is large.
        nu, skew, loc, scale = (x.double() for x in (self.nu, self.skew, self.loc, self.scale))
        s, b = skew_t_scaling(nu, skew)
        infinite = value.isinf()
        q = (value.double().where(~infinite, 0) - loc) / (scale * s) + b
        root = torch.hypot((nu - 2).sqrt(), q)
        a = (nu + 1) / 2
        student = student_log_constant(nu) - a * (2 * root.log() - (nu - 2).log())
        density = student + _log_tilt(a, b, q, root, nu) - (scale * s).log()
        return density.masked_fill(infinite, -math.inf).to(torch.result_type(value, self.nu))


def _log_tilt(a: Tensor, b: Tensor, q: Tensor, root: Tensor, nu: Tensor) -> Tensor:
    """Return log E exp(q b - (b root / 2)² / G) for G ~ Gamma(a, 1), which is a Bessel function K.

    It is the trapezoid rule in log G, so it is smooth in every argument, at b = 0 too.
    """
    half = (b * root / 2)[..., None]
    with torch.no_grad():
        curvature = torch.hypot(a[..., None], 2 * half)
        mode = (a[..., None] + curvature) / 2
        # Left of the mode the log integrand falls at least as a line, and right of it as a cosh.
        above = 2 * (_DEPTH / (2 * curvature)).sqrt().asinh()
        below = (2 * _DEPTH / curvature).sqrt() + _DEPTH / curvature * 1.5
        grid = torch.linspace(0, 1, _NODES, dtype=a.dtype, device=a.device)
        u = (above + below) * grid - below
        step = (above + below)[..., 0] / (_NODES - 1)
    inverse = half * (half / mode)
    # As mode - a - inverse is 0, this form keeps its digits when all three are huge.
    rest = (a[..., None] + inverse - mode) * u
    terms = rest - mode * _beyond_line(u) - inverse * _beyond_line(-u)
    mode = mode[..., 0]
    inverse = inverse[..., 0]
    size = (b * root).abs().detach()
    # Far in the heavy tail q b cancels most of mode + inverse. This is the same sum, rearranged.
    far = (b * q > 0) & (size > 100 * a)
    wide = (b * root).abs().where(far, 1)
    gap = (root + q.abs()).where(far, 1)
    cancelled = -b.abs() * (nu - 2) / gap - (mode - wide / 2) ** 2 / mode
    peak = cancelled.where(far, q * b - mode - inverse)
    return peak + a * mode.log() - a.lgamma() + terms.logsumexp(-1) + step.log()


def _beyond_line(u: Tensor) -> Tensor:
    """Return exp(u) - 1 - u, by its series near 0."""
    return (u.expm1() - u).where(u.abs() > 1e-4, u * u * (0.5 + u / 6))
