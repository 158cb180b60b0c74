"""A PMMH fit, from the problem to its solution."""

import time
from contextlib import closing

import torch

from torchfsv._utils import Monitor, deferred_interrupt, resolve_seed
from torchfsv.inference import Problem, RunOptions, Solution, report_interrupt
from torchfsv.pmmh._chains import Chains
from torchfsv.pmmh._checkpoint import open_checkpoint, restore_checkpoint, save_checkpoint
from torchfsv.pmmh._diagnostics import check_convergence, require_finite_density
from torchfsv.pmmh._kinds import target_of
from torchfsv.pmmh._record import Record
from torchfsv.pmmh._settings import PMMH
from torchfsv.pmmh._space import Space

_ITERATIONS_PER_LOG = 50


def run_pmmh(problem: Problem, settings: PMMH, options: RunOptions) -> Solution:
    """Fit a problem that has passed `PMMHEngine.check`, resuming from any checkpoint."""
    run = _Run(problem, settings, options)
    run.sample()
    if not run.finished:
        report_interrupt(settings.checkpoint, run.kept, settings.draws)
    require_finite_density(run.chains.state)

    draws = run.record.draws(run.kept)
    paths = run.record.paths(run.kept, draws, run.seed)
    paths |= problem.by_series
    converged = run.finished and check_convergence(problem, draws, run.chains.state)
    return Solution(
        model=problem.model,
        method="pmmh",
        labels=problem.labels,
        draws=draws,
        paths=paths,
        seed=run.seed,
        converged=converged,
        elbo=None,
        elbo_trace=torch.zeros(0, dtype=torch.float64, device="cpu"),
    )


class _Run:
    """The chains, their record and their checkpoint, and how far they have come."""

    def __init__(self, problem: Problem, settings: PMMH, options: RunOptions) -> None:
        self._settings = settings
        self._options = options
        self._file = open_checkpoint(problem, settings, options.seed)
        self.seed = resolve_seed(options.seed) if self._file is None else self._file.seed

        target = target_of(problem, options.device)
        self._space = Space(problem.structure, target.blocks)
        self.record = Record(target, self._space, settings)
        self.chains = Chains(target, self._space, settings, self.seed)

        self._total = settings.warmup + settings.draws * settings.thin
        self._done = 0
        if self._file is not None:
            self._done = restore_checkpoint(self._file, self.chains.state, self.record)

    @property
    def finished(self) -> bool:
        return self._done >= self._total

    @property
    def kept(self) -> int:
        """How many draws each chain has kept."""
        return max(self._done - self._settings.warmup, 0) // self._settings.thin

    def sample(self) -> None:
        """Iterate until the end, or until the user interrupts."""
        options = self._options
        saved_at = time.monotonic()
        monitor = Monitor("Sampling", "iteration", options.progress, options.log_dir, self._done)
        with closing(monitor), deferred_interrupt() as interrupt:
            while not self.finished and not interrupt.is_set():
                self._iterate()
                self._report(monitor)
                due = time.monotonic() - saved_at > self._settings.checkpoint_every
                if self._file is not None and (due or self.finished or interrupt.is_set()):
                    save_checkpoint(self._file, self._done, self.chains.state, self.record)
                    saved_at = time.monotonic()

    def _iterate(self) -> None:
        kept_before = self.kept
        self.chains.advance(self._done)
        self._done += 1
        if self.kept > kept_before:
            state = self.chains.state
            self.record.add(kept_before, state.point, state.trajectory)

    def _report(self, monitor: Monitor) -> None:
        """Advance the progress bar, and write to TensorBoard now and then."""
        phase = "kept" if self.kept else "warm-up"
        monitor.advance(self._total, f"{phase}, {self.chains.particles} particles")
        if monitor.logging and (self._done % _ITERATIONS_PER_LOG == 0 or self.finished):
            state = self.chains.state
            acceptance = state.accepted / self._done
            scalars = {
                "acceptance/mean": float(acceptance.mean()),
                "acceptance/least": float(acceptance.min()),
                "log_posterior": float(state.log_posterior.sum(1).mean()),
                "particles": float(state.particles),
                "likelihood_variance": float(state.likelihood_variance),
            }
            monitor.log(self._done, scalars, self._space.values(state.point))
