"""The sites' paths under leverage or an initial variance, whose transitions differ by day.

With leverage the next shock is N(rho epsilon, 1 - rho²), and the day's return says much about
epsilon. q takes epsilon to be N(a + b h, 1 - k), so it is still a Gaussian chain. `hints` holds a,
b and k, (3, days, processes), and they move as the sites do.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops import PathDraw
from torchfsv.ops.internal import previous_day, recur


class Transitions(NamedTuple):
    """Tensors are (..., processes). `initial` is the variance before the first day, or -1."""

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    rho: Tensor
    initial: Tensor

    def first_sd(self) -> Tensor:
        given = self.initial > 0
        spread = (self.phi**2 * self.initial + self.sigma**2).where(given, 1).clamp(min=1e-30)
        gain = (1 - self.phi**2).where(self.initial < 0, 1).rsqrt()
        return spread.sqrt().where(given, self.sigma * gain)

    def after(self, a: Tensor, b: Tensor, k: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next h is drift + persistence h + sigma rest N(0, 1)."""
        push = self.sigma * self.rho
        return (
            self.mu * (1 - self.phi) + push * a,
            self.phi + push * b,
            (1 - self.rho**2 * k).sqrt(),
        )

    def draw(
        self, shift: Tensor, precision: Tensor, hints: Tensor, noise: Tensor
    ) -> tuple[PathDraw, Tensor]:
        """As `draw_path`, and each day's shock to the next. `noise` has one more day."""
        drift, persistence, rest = self.after(*hints)
        drift, gain = torch.cat([self.mu[None], drift]), pad(persistence, (0, 0, 1, 0))
        sd = torch.cat([self.first_sd()[None], self.sigma * rest])
        square, later = sd.square(), pad(persistence, (0, 0, 0, 1))
        shift, precision = (pad(x, (0, 0, 0, 1)) for x in (shift, precision))

        # The backward filter of csrc/core/path.hpp.
        stiffness = recur(
            precision, later.square(), previous_day(square, backward=True), backward=True
        )
        keep = (1 + square * stiffness).reciprocal()
        passed, held = gain * keep, stiffness * drift
        pull = recur(shift - held, previous_day(passed, backward=True), backward=True)
        step, spread = sd * keep * pull, keep.sqrt() * noise
        h = recur(drift + sd * (step + spread), passed)
        own = step + spread - sd * passed * stiffness * previous_day(h)
        shock = self.rho * (hints[0] + hints[1] * h[:-1]) + rest * own[1:]
        terms = (noise.square() + keep.log()).sum(0) - own[0].square() - shock.square().sum(0)
        with torch.no_grad():
            mean, variance = recur(drift + sd * step, passed), recur(square * keep, passed.square())
        return PathDraw(h[:-1], terms / 2 + rest.log().sum(0), mean[:-1], variance[:-1]), shock

    def end(self, shift: Tensor, precision: Tensor, hints: Tensor, noise: Tensor) -> Tensor:
        """For a batch of parameters: draws of the last day and the next, shaped as `noise`."""
        mean, variance = self.mu, self.first_sd().square()
        for day, (b, c, hint) in enumerate(zip(shift, precision, hints.unbind(1), strict=True)):
            keep = (1 + variance * c).reciprocal()
            mean, variance = keep * (mean + variance * b), keep * variance
            drift, persistence, rest = self.after(*hint)
            if day + 1 < len(shift):
                mean = drift + persistence * mean
                variance = persistence.square() * variance + (self.sigma * rest).square()
        last = mean + variance.sqrt() * noise[:, 0]
        return torch.stack([last, drift + persistence * last + self.sigma * rest * noise[:, 1]], 1)


@torch.no_grad()
def step_hints(
    hints: Tensor,
    rho: Tensor,
    path: PathDraw,
    shock: Tensor,
    scores: tuple[Tensor, ...],
    rate: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """New hints, and the slope in h that the old ones stood for.

    The steps of a and k match the likelihood's slope and curvature in the shock.
    """
    (a, b, k), (slope, information, elasticity) = hints, scores
    rest, guess = 1 - rho**2 * k, a + b * path.path
    centre = a + b * path.mean + rate * (rest * slope + rho * k * shock - guess)
    new_k = (k + rate * (information * rest - k)).clamp(0, 1)
    new_b = b + rate * (centre * (0.5 - new_k) * elasticity - b)
    stood_for = rho * b * (shock - rho * guess) / rest
    return torch.stack([centre - new_b * path.mean, new_b, new_k]), stood_for
