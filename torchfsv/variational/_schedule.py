"""Step sizes, and the rule that ends a fit."""

import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsv.variational._sites import SITES

WINDOW = 15
"""The steps from one review of the sites' progress to the next."""
LONGEST_SEARCH = 2400

_LEARNING_RATE = 0.1
_SHORTEST_DECAY = 60
# The share of a given number of steps that goes to the search.
_SEARCH_SHARE = 0.6
# A repeated search divides the learning rate by this.
_RATE_DIVISOR = 4
# A parameter that moves more than this share of Adam's top speed has not settled.
_SETTLED_SPEED = 0.7
# The other families learn their paths by gradients, and take this many times the steps, each as
# many times shorter.
_SLOWER = 8

# The first gradients are huge, so Adam must forget them fast. Later, a short memory would steer
# skewed gradients to their median and not their mean.
_FIRST_BETAS = (0.5, 0.7)
_BETAS = (0.7, 0.98)
_SLOWER_BETAS = (0.9, 0.995)

_FIRST_SITE_RATE = 0.4
_SITE_RATE = 0.15
_SMALLEST_SITE_RATE = 0.015
_UPDATE_SITE_RATE = 0.02

# For normal noise: its sd over its median absolute deviation, and the standard error of its median
# over that of its mean.
_SD_PER_MAD = 1.4826
_MEDIAN_INEFFICIENCY = 1.2533


class Rates(NamedTuple):
    """The settings of one step."""

    adam: float
    betas: tuple[float, float]
    sites: float
    share: float
    """The learning rate as a share of a fit's first, which a network's rate follows."""


def update_rates(kind: str, size: float) -> Iterator[Rates]:
    """Yield the steps to an optimum that has moved a little. `size`, at most 1, says how far.

    The learning rate rises over the first fifth of the steps, and then falls to 0.
    """
    site_steps = 6 + 24 * size
    if kind == SITES:
        steps = round(site_steps)
        peak = 0.04 * size
    else:
        steps = round(site_steps * 20)
        peak = 0.0015
    for step in range(steps):
        rising = (step + 1) / (0.2 * steps + 1)
        falling = (steps - step) / (0.8 * steps)
        rate = peak * min(rising, falling)
        yield Rates(rate, _BETAS, sites=_UPDATE_SITE_RATE, share=rate / _LEARNING_RATE)


class Schedule:
    """A search at constant rates until it stops making progress, then a linear decay to 0.

    The decay averages the noise out. It grows with the search, since a problem that was slow to
    settle is slow to average. If it gains much, the search was held back by its own noise, as
    happens when a posterior is far tighter than its first guess, and both repeat at a lower rate.
    With `steps` given, one search and one decay share that many.
    """

    def __init__(self, steps: int | None, kind: str = SITES) -> None:
        self._pace = 1 if kind == SITES else _SLOWER
        self._betas = _BETAS if kind == SITES else _SLOWER_BETAS
        self._longest_search = LONGEST_SEARCH * self._pace
        self._has_fixed_steps = steps is not None
        self.window = WINDOW * self._pace

        self.total = steps
        """The number of steps in the fit, once it is known."""
        self.converged = False
        self._rate = _LEARNING_RATE / self._pace
        self._search_start = 0
        self._search_end = self._longest_search if steps is None else int(_SEARCH_SHARE * steps)
        self._reviewed: Tensor | None = None
        """The parameters at the search's last review, flattened."""

    def rates(self, step: int) -> Rates:
        decay = 1.0
        if self.total is not None and step >= self._search_end:
            decay = (self.total - step) / (self.total - self._search_end)
        rate = self._rate * decay
        share = rate * self._pace / _LEARNING_RATE
        if step < WINDOW:
            return Rates(rate, _FIRST_BETAS, sites=_FIRST_SITE_RATE * decay, share=share)
        site_rate = max(_SITE_RATE * decay, _SMALLEST_SITE_RATE)
        return Rates(rate, self._betas, sites=site_rate, share=share)

    def state(self) -> tuple[list[Any], Tensor | None]:
        """Return the arguments of `restore`. Checkpoints fix the order of the list."""
        progress = [self.total, self.converged, self._rate, self._search_start, self._search_end]
        return progress, self._reviewed

    def restore(self, progress: list[Any], reviewed: Tensor | None) -> None:
        self.total, self.converged, self._rate, self._search_start, self._search_end = progress
        self._reviewed = reviewed

    def review(self, trace: Sequence[float], parameters: Sequence[Tensor]) -> None:
        """Decide how to go on. Call it after every `window` steps, with each step's ELBO so far."""
        step = len(trace)
        position = torch.cat([parameter.detach().flatten() for parameter in parameters])
        if step <= self._search_end and not self.converged:
            self.converged = self._has_settled(trace, position)
            self._reviewed = position
        if self.total is None and (self.converged or step >= self._search_end):
            self._start_decay(step)
        elif step == self.total and self.converged and not self._has_fixed_steps:
            # Noise that holds every parameter one sd from its optimum costs about this much.
            large_gain = len(position) / 2
            if self._gain_of_decay(trace) > large_gain:
                self._search_again(step)

    def _has_settled(self, trace: Sequence[float], position: Tensor) -> bool:
        if self._reviewed is None or not _has_levelled_off(trace[self._search_start :]):
            return False
        # In a large panel, one series that is still far away hides in the ELBO's noise. Its
        # parameters give it away, by moving nearly as fast as Adam can.
        largest_move = float((position - self._reviewed).abs().max())
        return largest_move < _SETTLED_SPEED * self.window * self._rate

    def _start_decay(self, step: int) -> None:
        half_search = (step - self._search_start) // (2 * self.window) * self.window
        self._search_end = step
        self.total = step + max(half_search, _SHORTEST_DECAY * self._pace)

    def _gain_of_decay(self, trace: Sequence[float]) -> float:
        end_of_search = trace[self._search_end - WINDOW : self._search_end]
        return statistics.median(trace[-WINDOW:]) - statistics.median(end_of_search)

    def _search_again(self, step: int) -> None:
        """Start a search at a lower rate, or end unconverged if no steps are left for one."""
        self.converged = False
        self._reviewed = None
        if step < self._longest_search:
            self.total = None
            self._search_start = step
            self._search_end = self._longest_search
            self._rate /= _RATE_DIVISOR


def _has_levelled_off(trace: Sequence[float]) -> bool:
    """Return whether the last block of steps gained no more on the one before than noise explains.

    The blocks grow with the trace, so a long search must show a flatter end.
    """
    length = max(WINDOW, len(trace) // 4)
    last = trace[-length:]
    previous = trace[-2 * length : -length]
    # Medians, because a wild draw gives a very low ELBO.
    centre = statistics.median(last)
    sd = _SD_PER_MAD * statistics.median(abs(elbo - centre) for elbo in last)
    standard_error = _MEDIAN_INEFFICIENCY * sd * (2 / length) ** 0.5
    rounding = 1e-6 * abs(centre)
    return centre - statistics.median(previous) <= max(1.5 * standard_error, rounding)
