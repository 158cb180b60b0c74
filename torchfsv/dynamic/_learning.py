"""Learns the parameters by Adam, on the log density of each day given the days before it.

The days are cut into two stretches, which threads filter side by side. A step takes the next
window of each, and its gradient stops at the window's start. A stretch starts from the belief with
which the one before it last ended. At the true parameters, the cut gradient still has mean 0.
"""

import math
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import Monitor, stream_key
from torchfsv.dynamic._noise import mirrored_noise
from torchfsv.dynamic._parameters import PooledParameters
from torchfsv.inference import Adam, RunOptions
from torchfsv.models import dynamic_rows
from torchfsv.ops.internal import DynamicBelief, dynamic_filter, undispatched

_MOST_STRETCHES = 2
# The loadings remember about a year, so short windows learn a worse drift. But each day of a window
# keeps its belief for the gradient.
_LONGEST_WINDOW = 512
_SHORTEST_WINDOW = 125
_ENTRIES_PER_WINDOW = 2**26
_FEWEST_STEPS = 24
_FEWEST_PASSES = 2
_DRAWS = 2
_RATE = 0.15
_BETAS = (0.8, 0.98)
# The first days tell of the start more than of the parameters, and are not scored.
_BURN_IN = 50
_STEPS_PER_GPU_READ = 12


class _StepReport(NamedTuple):
    """What a step leaves on the device for the progress bar and the log."""

    step: int
    rate: float
    figures: Tensor
    """The log score per return, and the gradient's norm."""
    values: dict[str, Tensor]
    """The parameters before the step, if there is a log."""


class _Stretches:
    """The days in float32, as windows, with each stretch's present belief."""

    def __init__(self, y: Tensor, first: Tensor) -> None:
        days = len(y)
        affordable = max(_SHORTEST_WINDOW, _ENTRIES_PER_WINDOW // first.numel())
        window_days = min(_LONGEST_WINDOW, affordable)
        count = min(_MOST_STRETCHES, math.ceil(days / window_days))
        self.windows = math.ceil(days / (count * window_days))
        """How many steps a pass over the days takes."""
        length = math.ceil(days / (count * self.windows))
        shape = (count, self.windows, length)
        padded = pad(y.float(), (0, 0, 0, math.prod(shape) - days), value=torch.nan)
        self.returns = padded.unflatten(0, shape)
        places = torch.arange(math.prod(shape), device=y.device).view(shape)
        self.is_scored = places >= min(_BURN_IN, days // 5)
        self.cells = (~self.returns.isnan()).sum(3) * self.is_scored
        self.first = first.float()
        self.beliefs = self.first.expand(count, -1, -1)
        self.factors = DynamicBelief.unpack(first).factors

    def find_starts(self, rows: Tensor) -> None:
        """Filter the stretches in turn, so that each starts from the days before it."""
        starts = [self.first[None]]
        for stretch in self.returns[:-1]:
            y = stretch.flatten(0, 1)[None]
            starts.append(dynamic_filter(y, rows[None], starts[-1]).last)
        self.beliefs = torch.cat(starts)

    def score(self, window: int, rows: Tensor, key: int) -> Tensor:
        """Filter that window of every stretch, and return the sum of its days' log densities."""
        y = self.returns[:, window]
        noise = mirrored_noise(y, y.shape[1], _DRAWS, self.factors, key)
        run = dynamic_filter(y, rows.expand(len(y), -1, -1), self.beliefs, noise)
        self.beliefs = run.last.detach()
        if window == self.windows - 1:
            self.beliefs = torch.cat([self.first[None], self.beliefs[:-1]])
        return (run.log_density.double() * self.is_scored[:, window]).sum()


@undispatched()
def learn(
    parameters: PooledParameters,
    y: Tensor,
    first: Tensor,
    *,
    steps: int | None,
    seed: int,
    options: RunOptions,
) -> None:
    """Move the `parameters` toward their posterior mode. The rate falls to 0 in the second half.

    Args:
        parameters: on the device to compute on.
        y: (days, assets), standardised, on that device.
        first: the packed belief before the first day.
        steps: how many, or `None` for whole passes: at least 24 steps, and two passes.
        seed: of the noise in the densities.
        options: where to report progress.
    """
    stretches = _Stretches(y, first)
    if steps is None:
        passes = max(_FEWEST_PASSES, math.ceil(_FEWEST_STEPS / stretches.windows))
        steps = passes * stretches.windows
    adam = Adam(list(parameters.parameters()))
    steps_per_read = 1 if y.is_cpu else _STEPS_PER_GPU_READ
    unread: list[_StepReport] = []
    with closing(Monitor("Learning", "step", options.progress, options.log_dir)) as monitor:
        for step in range(steps):
            values = parameters()
            rows = torch.stack(dynamic_rows(values, stretches.factors)).float()
            if step == 0:
                stretches.find_starts(rows.detach())
            window = step % stretches.windows
            score = stretches.score(window, rows, stream_key(seed, f"learning {step}"))
            objective = score + parameters.log_prior() / stretches.windows
            gradients = torch.autograd.grad(objective, adam.parameters)
            norm = torch.cat([x.flatten() for x in gradients]).norm()
            rate = _RATE * min(1, 2 * (1 - step / steps))
            # An absurd return can overflow float32.
            adam.ascend(gradients, rate, _BETAS, is_kept=norm.isfinite())

            per_return = score.detach() / stretches.cells[:, window].sum().clamp(min=1)
            logged = {name: x.detach() for name, x in values.items()} if monitor.logging else {}
            unread.append(_StepReport(step, rate, torch.stack([per_return, norm]), logged))
            if len(unread) == steps_per_read or step + 1 == steps:
                _report(monitor, unread, steps)
                unread.clear()


def _report(monitor: Monitor, reports: list[_StepReport], steps: int) -> None:
    """Read some steps' figures from the device, for the progress bar and any log."""
    figures = torch.stack([report.figures for report in reports]).tolist()
    for report, (per_return, norm) in zip(reports, figures, strict=True):
        monitor.advance(steps, f"log score {per_return:.4f} a return")
        if monitor.logging:
            scalars = {"log_score": per_return, "gradient_norm/all": norm, "rate": report.rate}
            _log(monitor, report.step, scalars, report.values)


def _log(monitor: Monitor, step: int, scalars: dict[str, float], values: dict[str, Tensor]) -> None:
    """Log each shared parameter as a scalar, and the assets' own as histograms."""
    values = {name: x.cpu() for name, x in values.items()}
    shared = {f"parameters/{name}": float(x) for name, x in values.items() if not x.dim()}
    monitor.log(step, scalars | shared, {name: x for name, x in values.items() if x.dim()})
