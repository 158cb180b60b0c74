"""Step sizes, and the rule that ends a fit."""

import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

WINDOW = 15
LONGEST_SEARCH = 2400
_LEARNING_RATE = 0.1
_SHORTEST_DECAY = 60
# The other families learn their paths by gradients, and take this many times the steps, each as
# many times shorter.
_SLOWER = 8
_PROGRESS = ("total", "converged", "_rate", "_start", "_search_end")


class Rates(NamedTuple):
    adam: float
    betas: tuple[float, float]
    sites: float
    share: float
    """Of a fit's first learning rate."""


def continuing(kind: str, size: float) -> Iterator[Rates]:
    """For an optimum that has moved a little: `size` is at most 1."""
    sites = kind == "sites"
    steps, rate = round((6 + 24 * size) * (1 if sites else 20)), 0.04 * size if sites else 0.0015
    for step in range(steps):
        share = min((step + 1) / (0.2 * steps + 1), (steps - step) / (0.8 * steps))
        yield Rates(rate * share, (0.7, 0.98), 0.02, rate * share / _LEARNING_RATE)


class Schedule:
    """A search at constant rates until it stops making progress, then a linear decay to 0.

    The decay averages the noise out. It grows with the search, since a problem that was slow to
    settle is slow to average. If it gains much, the search was held back by its own noise, as
    happens when a posterior is far tighter than its first guess, and both repeat at a lower rate.
    With `steps` given, one search and one decay share that many.
    """

    def __init__(self, steps: int | None, kind: str = "sites") -> None:
        self._pace = 1 if kind == "sites" else _SLOWER
        self.window, self._longest = WINDOW * self._pace, LONGEST_SEARCH * self._pace
        self.total, self._fixed = steps, steps is not None
        self.converged = False
        self._rate, self._start = _LEARNING_RATE / self._pace, 0
        self._search_end = self._longest if steps is None else int(0.6 * steps)
        self._before: Tensor | None = None

    def rates(self, step: int) -> Rates:
        share = 1.0
        if self.total is not None and step >= self._search_end:
            share = (self.total - step) / (self.total - self._search_end)
        relative = share * self._rate * self._pace / _LEARNING_RATE
        # The first gradients are huge, so Adam must forget them fast. Later, a short memory would
        # steer skewed gradients to their median and not their mean.
        if step < WINDOW:
            return Rates(self._rate * share, (0.5, 0.7), 0.4 * share, relative)
        betas = (0.7, 0.98) if self._pace == 1 else (0.9, 0.995)
        return Rates(self._rate * share, betas, max(0.15 * share, 0.015), relative)

    def state(self) -> tuple[list[Any], Tensor | None]:
        return [getattr(self, name) for name in _PROGRESS], self._before

    def restore(self, progress: list[Any], before: Tensor | None) -> None:
        vars(self).update(zip(_PROGRESS, progress, strict=True), _before=before)

    def review(self, trace: Sequence[float], parameters: Sequence[Tensor]) -> None:
        """Call after every `window` steps, with the ELBO of each step so far."""
        step, now = len(trace), torch.cat([p.detach().flatten() for p in parameters])
        if step <= self._search_end and not self.converged:
            before, self._before = self._before, now
            # In a large panel, one series that is still far away hides in the ELBO's noise. Its
            # parameters give it away, by moving nearly as fast as Adam can.
            self.converged = (
                before is not None
                and _level(trace[self._start :])
                and float((now - before).abs().max()) < 0.7 * self.window * self._rate
            )
        if self.total is None and (self.converged or step >= self._search_end):
            half = (step - self._start) // (2 * self.window) * self.window
            decay = max(half, _SHORTEST_DECAY * self._pace)
            self._search_end, self.total = step, step + decay
        elif step == self.total and self.converged and not self._fixed:
            searched = trace[self._search_end - WINDOW : self._search_end]
            if statistics.median(trace[-WINDOW:]) - statistics.median(searched) > len(now) / 2:
                self.converged, self._before = False, None
                if step < self._longest:
                    self.total, self._start, self._search_end = None, step, self._longest
                    self._rate /= 4


def _level(trace: Sequence[float]) -> bool:
    """Whether the last stretch gained no more on the one before than noise explains.

    The stretches grow with the trace, so a long search must show a flatter end.
    """
    length = max(WINDOW, len(trace) // 4)
    last, previous = trace[-length:], trace[-2 * length : -length]
    # Medians, because a wild draw gives a very low ELBO.
    centre = statistics.median(last)
    sd = 1.4826 * statistics.median(abs(x - centre) for x in last)
    error = 1.2533 * sd * (2 / length) ** 0.5
    return centre - statistics.median(previous) <= max(1.5 * error, 1e-6 * abs(centre))
