"""The training loop of variational Bayes."""

import time
from collections.abc import Sequence
from contextlib import closing

import torch
from torch import Tensor

from torchfsv._utils import ConvergenceWarning, Monitor, PathLike, deferred_interrupt, warn
from torchfsv.inference import Solution
from torchfsv.variational._checkpoint import Checkpoint
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._network import seeded_dropout
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import WINDOW, Schedule
from torchfsv.variational._settings import VB
from torchfsv.variational._solution import make_solution, named_draws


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
            run.step(monitor)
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

    def step(self, monitor: Monitor) -> None:
        """Take a step and report it. After each window of steps, review the fit's progress."""
        approximation = self._approximation
        step = len(self.trace)
        rates = self.schedule.rates(step)
        with seeded_dropout(
            approximation.joint.network, approximation.seed, f"step {step}", approximation.device
        ):
            elbo, gradients = self.stepper.step(rates)
        monitor.advance(self.schedule.total, f"ELBO {elbo:,.1f}")
        if monitor.logging:
            self._log(monitor, {"elbo": elbo, "learning_rate": rates.adam}, gradients)
        self.trace.append(elbo)
        if len(self.trace) % self.schedule.window == 0:
            self.schedule.review(self.trace, self.stepper.optimisers.own.parameters)
            if approximation.dtype == torch.float32 and approximation.needs_double():
                self.stepper = Stepper(self._family.double(), self._network_rate)

    @torch.no_grad()
    def _log(
        self, monitor: Monitor, scalars: dict[str, float], gradients: Sequence[Tensor]
    ) -> None:
        """Log the scalars and the gradient's norms, and now and then the parameters."""
        step = len(self.trace)
        centre = {}
        if step % WINDOW == 0 or step + 1 == self.schedule.total:
            centre = named_draws(self._approximation.joint, self._approximation.centre())
        monitor.log(step, scalars | self.stepper.norms(gradients), centre)


def _warn_of_no_convergence(steps: int, settings: VB) -> None:
    if settings.steps is None:
        remedy = "Check the data and the priors, or use fewer factors"
    else:
        remedy = "Raise steps, or leave it at None"
    warn(
        f"the fit did not converge in {steps:,} steps, so its results may be far off. {remedy}",
        ConvergenceWarning,
    )
