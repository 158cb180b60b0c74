"""The sites' paths under leverage or an initial variance, whose transitions differ by day.

With leverage the next shock is N(rho epsilon, 1 - rho²), and the day's return says much about
epsilon. q replaces epsilon by a Gaussian whose mean is linear in h, so it is still a Gaussian
chain. `Hints` describe that Gaussian, and they move as the sites do.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops import PathDraw
from torchfsv.ops.internal import previous_day, recur
from torchfsv.variational._skew_leverage_likelihood import ShockScores


class Hints(NamedTuple):
    """q takes a day's epsilon to be N(intercept + slope h, 1 - explained).

    Each is (days, processes). A family holds them stacked, in this order.
    """

    intercept: Tensor
    slope: Tensor
    explained: Tensor


class _Step(NamedTuple):
    """Before its site, the next day's h is drift + persistence h + sigma shock_sd N(0, 1)."""

    drift: Tensor
    persistence: Tensor
    shock_sd: Tensor


class Transitions(NamedTuple):
    """The parameters of the chains, each (..., processes). `mu` is standardised."""

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    rho: Tensor
    initial_variance: Tensor
    """The variance of h on the day before the first, or `STATIONARY_START`."""

    def draw(
        self, shift: Tensor, precision: Tensor, hints: Tensor, noise: Tensor
    ) -> tuple[PathDraw, Tensor]:
        """Draw the paths as `draw_path` does, and also each day's shock to the next.

        `noise` has one more day than the sites, since the last shock leads to that day.
        """
        hint = Hints(*hints)
        step = self._step(hint)
        # Before its site, h_t is N(drift_t + gain_t h_{t-1}, sd_t²).
        drift = torch.cat([self.mu[None], step.drift])
        gain = pad(step.persistence, (0, 0, 1, 0))
        sd = torch.cat([self._first_sd()[None], self.sigma * step.shock_sd])
        prior_variance = sd.square()
        next_gain = _with_next_day(step.persistence)

        # The backward information filter of csrc/core/variational/path.hpp. What a day's site and
        # all later ones say of h is exp((pull + information drift) h - information h² / 2).
        next_variance = previous_day(prior_variance, backward=True)
        information = recur(
            _with_next_day(precision), next_gain.square(), next_variance, backward=True
        )
        keep = (1 + prior_variance * information).reciprocal()
        kept_gain = gain * keep
        own_pull = _with_next_day(shift) - information * drift
        pull = recur(own_pull, previous_day(kept_gain, backward=True), backward=True)

        # The forward draw. An innovation is (h_t - drift_t - gain_t h_{t-1}) / sd_t.
        push = sd * keep * pull
        kept_noise = keep.sqrt() * noise
        h = recur(drift + sd * (push + kept_noise), kept_gain)
        innovation = push + kept_noise - sd * kept_gain * information * previous_day(h)
        shock = self.rho * (hint.intercept + hint.slope * h[:-1]) + step.shock_sd * innovation[1:]

        # Under the prior, the first innovation and the shocks are standard normal.
        of_q = (noise.square() + keep.log()).sum(0)
        squares = of_q - innovation[0].square() - shock.square().sum(0)
        log_ratio = squares / 2 + step.shock_sd.log().sum(0)
        with torch.no_grad():
            mean = recur(drift + sd * push, kept_gain)
            variance = recur(prior_variance * keep, kept_gain.square())
        return PathDraw(h[:-1], log_ratio, mean[:-1], variance[:-1]), shock

    def end(self, shift: Tensor, precision: Tensor, hints: Tensor, noise: Tensor) -> Tensor:
        """Draw h on the last day and the next for a batch of parameters, by a Kalman filter.

        `noise` and the result are (draws, 2, processes).
        """
        mean = self.mu
        variance = self._first_sd().square()
        days = zip(shift, precision, hints.unbind(1), strict=True)
        for day, (site_shift, site_precision, hint) in enumerate(days):
            keep = (1 + variance * site_precision).reciprocal()
            mean = keep * (mean + variance * site_shift)
            variance = keep * variance
            drift, persistence, shock_sd = self._step(Hints(*hint))
            if day + 1 < len(shift):
                mean = drift + persistence * mean
                variance = persistence.square() * variance + (self.sigma * shock_sd).square()
        last_noise, next_noise = noise.unbind(1)
        h_last = mean + variance.sqrt() * last_noise
        h_next = drift + persistence * h_last + self.sigma * shock_sd * next_noise
        return torch.stack([h_last, h_next], 1)

    def _first_sd(self) -> Tensor:
        """Return the prior sd of the first day's h.

        That is sqrt(phi² initial_variance + sigma²), or else sigma / sqrt(1 - phi²).
        """
        # Each branch is kept finite where it is unused, or its gradient would be NaN.
        is_given = self.initial_variance > 0
        after_given = self.phi**2 * self.initial_variance + self.sigma**2
        after_given = after_given.where(is_given, 1).clamp(min=1e-30)
        stationary_gain = (1 - self.phi**2).where(self.initial_variance < 0, 1).rsqrt()
        return after_given.sqrt().where(is_given, self.sigma * stationary_gain)

    def _step(self, hints: Hints) -> _Step:
        leverage = self.sigma * self.rho
        return _Step(
            drift=self.mu * (1 - self.phi) + leverage * hints.intercept,
            persistence=self.phi + leverage * hints.slope,
            shock_sd=(1 - self.rho**2 * hints.explained).sqrt(),
        )


@torch.no_grad()
def step_hints(
    hints: Tensor,
    *,
    rho: Tensor,
    path: PathDraw,
    shock: Tensor,
    scores: ShockScores,
    rate: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """Return new stacked hints after one draw, and the slope in h that the old ones stood for.

    The steps of epsilon's mean and of `explained` match the likelihood's slope and curvature in the
    shock.
    """
    old = Hints(*hints)
    shock_variance = 1 - rho**2 * old.explained
    at_draw = old.intercept + old.slope * path.path
    target = shock_variance * scores.slope + rho * old.explained * shock
    at_mean = old.intercept + old.slope * path.mean + rate * (target - at_draw)
    explained = old.explained + rate * (scores.information * shock_variance - old.explained)
    explained = explained.clamp(0, 1)
    slope = old.slope + rate * (at_mean * (0.5 - explained) * scores.elasticity - old.slope)
    new = Hints(intercept=at_mean - slope * path.mean, slope=slope, explained=explained)
    hinted_slope = rho * old.slope * (shock - rho * at_draw) / shock_variance
    return torch.stack(new), hinted_slope


def _with_next_day(values: Tensor) -> Tensor:
    """Add a row of zeros to (days, processes), for the day after the last."""
    return pad(values, (0, 0, 0, 1))
