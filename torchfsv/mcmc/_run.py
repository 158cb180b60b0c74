"""The loop of an MCMC fit."""

import time
from contextlib import closing

import torch
from torch import Tensor

from torchfsv._utils import Monitor, deferred_interrupt, resolve_seed, worker_count
from torchfsv.data import date_position
from torchfsv.inference import Problem, RunOptions, Solution, report_interrupt
from torchfsv.mcmc._checkpoint import Checkpoint
from torchfsv.mcmc._diagnostics import check_mixing, check_renewals, log_state, require_finite
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._memory_check import require_room
from torchfsv.mcmc._plan import plan_sweep
from torchfsv.mcmc._record import Record
from torchfsv.mcmc._sampler import SWEEPS_PER_REVIEW, Sampler
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._snapshots import DrawSelector
from torchfsv.mcmc._start import starting_point
from torchfsv.mcmc._workers import run_stage

_FEWEST_DEFAULT_CHAINS = 4
# The kernels' vectors are filled by about this many lanes, so chains cost little until then.
_CHEAP_LANES = 32


def run_mcmc(problem: Problem, settings: MCMC, options: RunOptions) -> Solution:
    """Run the chains, from the checkpoint if there is one, and return their draws."""
    run = _Run(SweepInputs(problem), settings, options)
    finished = run.sample()
    return run.solution(finished)


class _Run:
    """A sampler, with the record and the checkpoint that its sweeps go to."""

    def __init__(self, inputs: SweepInputs, settings: MCMC, options: RunOptions) -> None:
        self._settings = settings
        self._options = options
        self._total = settings.warmup + settings.draws * settings.thin

        # Settle the size of the run, and refuse one that is too large.
        kept_days = _kept_days(inputs.problem, settings)
        chains = settings.chains or max(_FEWEST_DEFAULT_CHAINS, _CHEAP_LANES // inputs.components)
        plan = plan_sweep(inputs, settings.states, settings.particles, settings.loadings)
        require_room(inputs, settings, plan, chains, len(kept_days), options.device)

        # A checkpoint may hold the seed, which the start needs.
        self._checkpoint = None
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(inputs, settings, chains, kept_days, options.seed)
        self._seed = self._checkpoint.seed if self._checkpoint else resolve_seed(options.seed)

        # The start settles the restrictions on the loadings, which the sampler and the record need.
        start = starting_point(inputs, chains, self._seed, settings.start)
        self._sampler = Sampler(inputs, plan, start, self._seed, settings.warmup, options.device)
        self._selector = DrawSelector(settings, chains, kept_days.to(options.device))
        # A GPU runs all the chains in one launch, and workers would only take turns on it.
        on_cpu = options.device.type == "cpu"
        self._workers = min(chains, worker_count(settings.n_jobs)) if on_cpu else 1
        self._record = Record(inputs, settings, chains, self._selector.stride)
        if self._checkpoint:
            self._checkpoint.restore(self._sampler, self._record)

    def sample(self) -> bool:
        """Sweep to the end, and return `True`. After Ctrl-C, raise or else return `False`."""
        settings = self._settings
        sampler = self._sampler
        checkpoint = self._checkpoint
        saved_at = time.monotonic()
        monitor = Monitor(
            "Sampling", "sweep", self._options.progress, self._options.log_dir, sampler.sweeps
        )
        with closing(monitor), deferred_interrupt() as interrupt:
            while sampler.sweeps < self._total and not interrupt.is_set():
                before = sampler.sweeps
                self._advance()
                self._report(monitor, sampler.sweeps - before)
                if checkpoint and time.monotonic() - saved_at > settings.checkpoint_every:
                    checkpoint.save(sampler, self._record)
                    saved_at = time.monotonic()
            if checkpoint:
                checkpoint.save(sampler, self._record)
        if interrupt.is_set():
            report_interrupt(settings.checkpoint, self._record.count, settings.draws)
        return not interrupt.is_set()

    def solution(self, finished: bool) -> Solution:
        """Return the draws so far, with warnings if they cannot be trusted."""
        problem = self._sampler.inputs.problem
        draws = self._record.draws(self._seed)
        labels = problem.labels
        if len(self._selector.kept_days):
            labels["kept_dates"] = problem.panel.dates[self._selector.kept_days.tolist()]
        mixes = finished and check_mixing(draws, labels, problem.structure)
        renews = check_renewals(self._sampler, labels)
        return Solution(
            model=problem.model,
            method="mcmc",
            labels=labels,
            draws=draws,
            paths=self._record.paths(),
            seed=self._seed,
            converged=mixes and renews,
            elbo=None,
            elbo_trace=torch.zeros(0, dtype=torch.float64, device="cpu"),
        )

    def _advance(self) -> None:
        """Make one sweep here, or a stage of many on the workers, and record what is kept."""
        if self._workers > 1:
            for kept in run_stage(self._sampler, self._selector, self._total, self._workers):
                self._record.add(kept)
            return
        self._sampler.sweep()
        snapshot = self._selector.snapshot(self._sampler)
        if snapshot is not None:
            self._record.add(snapshot)

    def _report(self, monitor: Monitor, new_sweeps: int) -> None:
        """Move the progress bar. At times, also read the device: check the chains and log them."""
        sweeps = self._sampler.sweeps
        monitor.advance(self._total, "kept" if self._record.count else "warm-up", new_sweeps)
        if self._workers > 1 or sweeps % SWEEPS_PER_REVIEW == 0 or sweeps == self._total:
            require_finite(self._sampler)
            self._record.flush()
            if monitor.logging:
                log_state(self._sampler, monitor)


def _kept_days(problem: Problem, settings: MCMC) -> Tensor:
    """Return the positions, in order, of the days that `MCMC(keep=...)` asks for."""
    dates = problem.panel.dates
    if isinstance(settings.keep, str):
        return torch.arange(len(dates) if settings.keep == "all" else 0, device="cpu")
    positions = {date_position(dates, date) for date in settings.keep}
    return torch.tensor(sorted(positions), dtype=torch.long, device="cpu")
