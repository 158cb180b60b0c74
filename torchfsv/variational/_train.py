"""The training loop of variational Bayes."""

import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv._utils import ConvergenceWarning, Monitor, PathLike, deferred_interrupt, warn
from torchfsv.inference import Solution
from torchfsv.variational._batch import ParameterBatch
from torchfsv.variational._checkpoint import Checkpoint
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._network import seeded_dropout
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import WINDOW, Schedule
from torchfsv.variational._settings import VB
from torchfsv.variational._solution import make_solution, named_draws
from torchfsv.variational._stretch import StepFunction, longest_stretch, take_stretch


def train(
    family: Family,
    settings: VB,
    *,
    progress: bool = False,
    log_dir: PathLike | None = None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    """Maximise the family's ELBO, from the checkpoint if it holds a run, and return the result."""
    run = _Run(family, settings, checkpoint)
    monitor = Monitor("Fitting", "step", progress, log_dir, len(run.trace))
    saved_at = time.monotonic()
    with closing(monitor), deferred_interrupt() as interrupt:
        while not run.finished and not interrupt.is_set():
            run.advance(monitor)
            if checkpoint and time.monotonic() - saved_at > settings.checkpoint_every:
                checkpoint.save(run.stepper, run.schedule, run.trace)
                saved_at = time.monotonic()
        if checkpoint:
            checkpoint.save(run.stepper, run.schedule, run.trace)
    del run.stepper  # its arrays would add to the peak
    if interrupt.is_set():
        raise KeyboardInterrupt(
            f"the same call resumes the fit from {checkpoint.path}" if checkpoint else ""
        )
    if not run.schedule.converged:
        _warn_of_no_convergence(len(run.trace), settings)
    return make_solution(family, settings, run.trace, converged=run.schedule.converged)


class _LogEntry(NamedTuple):
    """What the log needs of a step. It stays on the device until the end of the stretch."""

    squares: Tensor
    """The sum of the squares of each parameter's gradient."""
    centre: ParameterBatch | None
    """The parameters after the step, if their histograms are due."""


class _Run:
    """A fit in progress."""

    def __init__(self, family: Family, settings: VB, checkpoint: Checkpoint | None) -> None:
        self._family = family
        self._approximation = approximation_of(family)
        self._network_rate = settings.network_rate
        self.schedule = Schedule(settings.steps, self._approximation.kind)
        self.trace: list[float] = []
        """The ELBO of each step so far."""
        restored = checkpoint.restore(family, self.schedule) if checkpoint else None
        if restored is None:
            self.stepper = Stepper(family, self._network_rate)
        else:
            self.stepper, self.trace = restored

    @property
    def finished(self) -> bool:
        return len(self.trace) == self.schedule.total

    def advance(self, monitor: Monitor) -> None:
        """Take a stretch of steps and report them. After each window, review the fit's progress."""
        approximation = self._approximation
        steps = self._next_stretch()
        to_log: dict[int, _LogEntry] | None = {} if monitor.logging else None
        self.trace += take_stretch(self.stepper, steps, partial(self._take, to_log))
        for step in steps:
            monitor.advance(self.schedule.total, f"ELBO {self.trace[step]:,.1f}")
        if to_log is not None:
            self._log(monitor, to_log)
        if len(self.trace) % self.schedule.window == 0:
            self.schedule.review(self.trace, self.stepper.optimisers.own.parameters)
            if approximation.dtype == torch.float32 and approximation.needs_double():
                self.stepper = Stepper(self._family.double(), self._network_rate)

    def _next_stretch(self) -> range:
        """Return the steps up to the next read, which is no later than a review or the end."""
        first = len(self.trace)
        length = longest_stretch(self._approximation.device, self.schedule.window)
        end = first - first % length + length
        return range(first, min(end, self.schedule.total or end))

    def _take(self, to_log: dict[int, _LogEntry] | None, number: int, step: StepFunction) -> Tensor:
        """Take a step, set aside what any log needs of it, and return its ELBO."""
        approximation = self._approximation
        network = approximation.joint.network
        with seeded_dropout(network, approximation.seed, f"step {number}", approximation.device):
            elbo, gradients = step(self.schedule.rates(number))
        if to_log is not None:
            to_log[number] = self._log_entry(number, gradients)
        return elbo

    @torch.no_grad()
    def _log_entry(self, step: int, gradients: Sequence[Tensor]) -> _LogEntry:
        squares = torch.stack([gradient.square().sum() for gradient in gradients])
        has_histograms = step % WINDOW == 0 or step + 1 == self.schedule.total
        return _LogEntry(squares, self._approximation.centre() if has_histograms else None)

    def _log(self, monitor: Monitor, entries: dict[int, _LogEntry]) -> None:
        """Log each step's ELBO, rate and gradient norms, and now and then the parameters."""
        squares = torch.stack([entry.squares for entry in entries.values()]).tolist()
        for (step, entry), own_squares in zip(entries.items(), squares, strict=True):
            scalars = {"elbo": self.trace[step], "learning_rate": self.schedule.rates(step).adam}
            centre = {}
            if entry.centre is not None:
                centre = named_draws(self._approximation.joint, entry.centre)
            monitor.log(step, scalars | self.stepper.norms(own_squares), centre)


def _warn_of_no_convergence(steps: int, settings: VB) -> None:
    if settings.steps is None:
        remedy = "Check the data and the priors, or use fewer factors"
    else:
        remedy = "Raise steps, or leave it at None"
    warn(
        f"the fit did not converge in {steps:,} steps, so its results may be far off. {remedy}",
        ConvergenceWarning,
    )
