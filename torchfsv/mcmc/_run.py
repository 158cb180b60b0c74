"""The loop of an MCMC fit."""

import time
from contextlib import closing

import torch
from torch import Tensor

from torchfsv._utils import Monitor, PathLike, deferred_interrupt, resolve_seed, worker_count
from torchfsv.data import date_position
from torchfsv.inference import LARGEST_VARIANCE, Problem, Solution, report_interrupt
from torchfsv.mcmc._checkpoint import Checkpoint
from torchfsv.mcmc._diagnostics import check_mixing, check_renewals
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import plan_sweep
from torchfsv.mcmc._record import Record, require_room
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._snapshots import DrawSelector
from torchfsv.mcmc._start import starting_point
from torchfsv.mcmc._workers import stage
from torchfsv.ops.internal import PROCESS_PARAMETERS

_SWEEPS_PER_LOG = 50


def _kept_days(problem: Problem, method: MCMC) -> Tensor:
    dates = problem.panel.dates
    if isinstance(method.keep, str):
        return torch.arange(len(dates) if method.keep == "all" else 0)
    return torch.tensor(
        sorted({date_position(dates, date) for date in method.keep}), dtype=torch.long
    )


def run_mcmc(
    problem: Problem,
    method: MCMC,
    seed: int | None,
    device: torch.device,
    progress: bool,
    log_dir: PathLike | None,
) -> Solution:
    design, days = SweepInputs(problem), _kept_days(problem, method)
    chains = method.chains or max(4, 32 // (design.assets + design.factors))
    plan = plan_sweep(design, method.states, method.particles, method.loadings)
    require_room(design, method, plan, chains, len(days), device)
    checkpoint = (
        None if method.checkpoint is None else Checkpoint(design, method, chains, days, seed)
    )
    seed = checkpoint.seed if checkpoint else resolve_seed(seed)
    start = starting_point(design, chains, seed, method.start)
    sampler = Sampler(design, plan, start, seed, method.warmup, device)
    camera, workers = DrawSelector(method, chains, days), min(chains, worker_count(method.n_jobs))
    record = Record(design, method, chains, camera.stride)
    if checkpoint:
        checkpoint.restore(sampler, record)

    total, saved = method.warmup + method.draws * method.thin, time.monotonic()
    monitor = Monitor("Sampling", "sweep", progress, log_dir, sampler.sweeps)
    with closing(monitor), deferred_interrupt() as interrupt:
        while sampler.sweeps < total and not interrupt.is_set():
            before = sampler.sweeps
            if workers > 1:
                for frame in stage(sampler, camera, total, workers):
                    record.add(frame)
            else:
                sampler.sweep()
                if kept := camera(sampler):
                    record.add(kept)
            monitor.advance(total, "kept" if record.count else "warm-up", sampler.sweeps - before)
            if workers > 1 or sampler.sweeps % _SWEEPS_PER_LOG == 0 or sampler.sweeps == total:
                _review(sampler, monitor)
            if checkpoint and time.monotonic() - saved > method.checkpoint_every:
                checkpoint.save(sampler, record)
                saved = time.monotonic()
        if checkpoint:
            checkpoint.save(sampler, record)
    if interrupt.is_set():
        report_interrupt(method.checkpoint, record.count, method.draws)

    draws, labels = record.draws(seed), problem.labels
    if len(days):
        labels["kept_dates"] = problem.panel.dates[days.tolist()]
    converged = not interrupt.is_set() and check_mixing(draws, labels, set(problem.structure.specs))
    converged &= check_renewals(sampler, labels)
    paths = record.paths() | {"scale": problem.scale}
    paths["variance"] = _capped_where_missing(paths, design.values.isnan())
    trace = torch.zeros(0, dtype=torch.float64)
    return Solution(problem.model, "mcmc", labels, draws, paths, seed, converged, None, trace)


def _capped_where_missing(paths: dict[str, Tensor], missing: Tensor) -> Tensor:
    """Years from a series' returns, one draw would decide the mean of exp(h). `cap_variance_draws` needs the
    draws, which are not kept, so this puts its limit on their mean."""
    limit = LARGEST_VARIANCE * (paths["h_mean"] + paths.get("common_h_mean", 0)).exp()
    return paths["variance"].minimum(limit).where(missing, paths["variance"])


def _review(sampler: Sampler, monitor: Monitor) -> None:
    arrays, design = sampler.arrays, sampler.design
    if not all(arrays[name].sum().isfinite() for name in ("log_variance", "coefficients")):
        raise FloatingPointError(
            f"the chains overflowed by sweep {sampler.sweeps:,}. The usual cause is a prior or a "
            "fixed parameter that is far from the units of the returns"
        )
    if monitor.logging:
        moves = arrays["renewals"].mean(0) if sampler.plan.particles else arrays["tuning"][-1]
        rate = moves / sampler.sweeps
        scalars = {"acceptance/mean": float(rate.mean()), "acceptance/least": float(rate.min())}
        values = dict(zip(PROCESS_PARAMETERS, sampler.view("parameters").cpu(), strict=True))
        values["mu"] = values["mu"] + design.log_unit
        if sampler.plan.common:
            common = zip(values.items(), arrays["common_parameters"].T.cpu(), strict=True)
            values = {name: torch.cat([x, y[:, None]], 1) for (name, x), y in common}
        histograms = {
            prefix + name: x[:, part]
            for prefix, part in design.structure.legacy_groups.items()
            for name, x in values.items()
            if prefix + name in design.structure.specs
        }
        monitor.log(sampler.sweeps, scalars, histograms)
