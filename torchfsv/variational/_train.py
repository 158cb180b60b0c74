"""The training loop of variational Bayes."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import torch
from torch import nn

from torchfsv._utils import (
    ConvergenceWarning,
    Monitor,
    PathLike,
    deferred_interrupt,
    stream_key,
    warn,
)
from torchfsv.inference import Problem, Solution
from torchfsv.models import network_of, predict
from torchfsv.variational._checkpoint import Checkpoint
from torchfsv.variational._family import Family, Posed
from torchfsv.variational._optimiser import Adam, Stepper
from torchfsv.variational._schedule import WINDOW, Schedule
from torchfsv.variational._settings import VB
from torchfsv.variational._sites import GaussianSites
from torchfsv.variational._solution import named_parameters, require_room, solution
from torchfsv.variational._structured import StructuredFamily

_NETWORK_WARMUP = 100


def make_family(posed: Posed, kind: str, seed: int) -> Family:
    if kind == "sites":
        return GaussianSites(posed.problem.model, posed, seed=seed)
    return StructuredFamily(posed.problem.model, posed, kind, seed=seed)


@contextmanager
def seeded(network: nn.Module | None, seed: int, purpose: str) -> Iterator[None]:
    """A network's dropout draws from torch's global generator, so this borrows and restores it."""
    with torch.random.fork_rng(devices=[], enabled=network is not None):
        if network is not None:
            torch.default_generator.manual_seed(stream_key(seed, purpose))
        yield


def warm_up(problem: Problem, method: VB, seed: int) -> None:
    """Least squares for a network, so that the factors do not start by explaining the mean."""
    if (network := network_of(problem.model.mean)) is None:
        return
    y, scale = torch.tensor(problem.panel.values), problem.scale
    with seeded(network, seed, "warm-up"):
        predict(network.train(), problem.covariates, len(scale))  # lazy layers get their weights
        optimiser = Adam([p for p in network.parameters() if p.requires_grad])
        for _ in range(_NETWORK_WARMUP if optimiser.parameters else 0):
            error = (y - predict(network, problem.covariates, len(scale))) / scale
            fit = -error.where(~y.isnan(), 0).square().sum()
            gradients = torch.autograd.grad(fit, optimiser.parameters, materialize_grads=True)
            optimiser.ascend(gradients, method.network_rate, (0.9, 0.999))


def train(
    family: Family,
    method: VB,
    progress: bool,
    log_dir: PathLike | None,
    checkpoint: Checkpoint | None = None,
) -> Solution:
    require_room(family, method._count)
    schedule = Schedule(method.steps, family._kind)
    stepper, trace = Stepper(family, method.network_rate), list[float]()
    if checkpoint:
        stepper, trace = checkpoint.restore(family, method, schedule)
    monitor, saved = Monitor("Fitting", "step", progress, log_dir, len(trace)), time.monotonic()
    with closing(monitor), deferred_interrupt() as interrupt:
        while len(trace) != schedule.total and not interrupt.is_set():
            rates = schedule.rates(len(trace))
            with seeded(family._network, family._seed, f"step {len(trace)}"):
                elbo, gradients = stepper.step(rates)
            monitor.advance(schedule.total, f"ELBO {elbo:,.1f}")
            if monitor.logging:
                scalars = {"elbo": elbo, "learning_rate": rates.adam} | stepper.norms(gradients)
                due = len(trace) % WINDOW == 0 or len(trace) + 1 == schedule.total
                with torch.no_grad():
                    centre = named_parameters(family, family._centre()) if due else {}
                monitor.log(len(trace), scalars, centre)
            trace.append(elbo)
            if len(trace) % schedule.window == 0:
                schedule.review(trace, stepper.optimisers[0].parameters)
                if family.y.dtype == torch.float32 and family._needs_double():
                    stepper = Stepper(family.double(), method.network_rate)
            if checkpoint and time.monotonic() - saved > method.checkpoint_every:
                checkpoint.save(stepper, schedule, trace)
                saved = time.monotonic()
        if checkpoint:
            checkpoint.save(stepper, schedule, trace)
    del stepper  # its arrays would add to the peak
    if interrupt.is_set():
        raise KeyboardInterrupt(
            f"the same call resumes the fit from {checkpoint.path}" if checkpoint else ""
        )
    if not schedule.converged:
        remedy = "Check the data and the priors, or use fewer factors"
        warn(
            f"the fit did not converge in {len(trace):,} steps, so its results may be far off. "
            + (remedy if method.steps is None else "Raise steps, or leave it at None"),
            ConvergenceWarning,
        )
    return solution(family, method, torch.tensor(trace, dtype=torch.float64), schedule.converged)
