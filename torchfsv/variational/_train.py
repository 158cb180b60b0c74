"""Variational Bayes: its settings and its training loop."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchfsv._checks import one_of, whole_number
from torchfsv._files import PathLike
from torchfsv._monitor import Monitor
from torchfsv._warnings import ConvergenceWarning, warn
from torchfsv.models._problem import Solution
from torchfsv.variational._family import GaussianSites
from torchfsv.variational._schedule import WINDOW, Rates, Schedule
from torchfsv.variational._solution import named_parameters, require_room, solution

# A mirrored pair does the work of two steps, and shares their overhead.
_DRAWS_PER_STEP = 2
_MOST_FAILED_DRAWS = 20


@dataclass(frozen=True)
class VB:
    """Variational Bayes, for `fit(method=...)`.

    Args:
        family: `"sites"`, for `GaussianSites`.
        steps: how many gradient steps. `None` runs to convergence.
        draws: how many draws the `Posterior` keeps.
    """

    family: str = "sites"
    steps: int | None = None
    _: KW_ONLY
    draws: int = 1000

    def __post_init__(self) -> None:
        one_of("family", self.family, ("sites",))
        whole_number("draws", self.draws, 1)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)


class _Adam:
    """torch's Adam, as a function. Its class imports the compiler stack, which outlasts a fit."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self._first = [torch.zeros_like(p) for p in parameters]
        self._second = [torch.zeros_like(p) for p in parameters]
        self._counts = [torch.zeros((), dtype=torch.float32, device=p.device) for p in parameters]

    @torch.no_grad()
    def ascend(self, gradients: Sequence[Tensor], rates: Rates) -> None:
        adam(
            self.parameters,
            [g.contiguous() for g in gradients],
            self._first,
            self._second,
            [],
            self._counts,
            fused=True,
            amsgrad=False,
            beta1=rates.betas[0],
            beta2=rates.betas[1],
            lr=rates.adam,
            weight_decay=0.0,
            eps=1e-8,
            maximize=True,
        )


def _gradient(
    family: GaussianSites, parameters: Sequence[Tensor]
) -> tuple[float, Sequence[Tensor]]:
    """The ELBO and its gradient. A draw that overflows is discarded, sites and all."""
    sites = family.shift, family.precision
    for _ in range(_MOST_FAILED_DRAWS):
        estimate = family(_DRAWS_PER_STEP)
        gradients = torch.autograd.grad(estimate, parameters)
        elbo = estimate.item()
        if math.isfinite(elbo + torch.cat([g.flatten() for g in gradients]).square().sum().item()):
            return elbo, gradients
        family.shift, family.precision = sites
    raise FloatingPointError(
        "the ELBO is not finite. The usual cause is a prior or a fixed parameter that is far from "
        "the units of the returns"
    )


def _norms(family: GaussianSites, gradients: Sequence[Tensor]) -> dict[str, float]:
    squares: defaultdict[str, float] = defaultdict(float)
    for (name, _), gradient in zip(family.named_parameters(), gradients, strict=True):
        for block in (name.lstrip("_").partition(".")[0], "all"):
            squares[block] += float(gradient.square().sum())
    return {f"gradient_norm/{block}": square**0.5 for block, square in squares.items()}


@torch.no_grad()
def _centre(family: GaussianSites) -> dict[str, Tensor]:
    noise = family.shift.new_zeros(1, family._noise_size())
    return named_parameters(family, family._parameters_from(noise))


def train(family: GaussianSites, method: VB, progress: bool, log_dir: PathLike | None) -> Solution:
    require_room(family, method.draws)
    optimiser, schedule = _Adam(list(family.parameters())), Schedule(method.steps)
    trace: list[float] = []
    with closing(Monitor("Fitting", "step", progress, log_dir)) as monitor:
        while len(trace) != schedule.total:
            rates = schedule.rates(len(trace))
            family.rate = rates.sites
            elbo, gradients = _gradient(family, optimiser.parameters)
            optimiser.ascend(gradients, rates)
            monitor.advance(schedule.total, f"ELBO {elbo:,.1f}")
            if monitor.logging:
                scalars = {"elbo": elbo, "learning_rate": rates.adam} | _norms(family, gradients)
                due = len(trace) % WINDOW == 0 or len(trace) + 1 == schedule.total
                monitor.log(len(trace), scalars, _centre(family) if due else {})
            trace.append(elbo)
            if len(trace) % WINDOW == 0:
                schedule.review(trace, optimiser.parameters)
                if family.shift.dtype == torch.float32 and family._needs_double():
                    optimiser = _Adam(list(family.double().parameters()))
    if not schedule.converged:
        remedy = "Check the data and the priors, or use fewer factors"
        warn(
            f"the fit did not converge in {len(trace):,} steps, so its results may be far off. "
            + (remedy if method.steps is None else "Raise steps, or leave it at None"),
            ConvergenceWarning,
        )
    history = torch.tensor(trace, dtype=torch.float64)
    return solution(family, method.draws, history, schedule.converged)
