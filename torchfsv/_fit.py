"""From a model and returns to a posterior."""

from dataclasses import replace
from typing import Any

import torch

from torchfsv._devices import usable_device
from torchfsv._files import PathLike
from torchfsv._random import resolve_seed
from torchfsv._warnings import collecting
from torchfsv.mcmc import MCMC
from torchfsv.mcmc._design import Design
from torchfsv.mcmc._refine import refined
from torchfsv.mcmc._run import run
from torchfsv.models import SV, FactorSV
from torchfsv.models._network import network_of
from torchfsv.models._problem import Problem, Solution, pose
from torchfsv.posterior import Posterior
from torchfsv.posterior._stored_model import encode_model
from torchfsv.variational import VB
from torchfsv.variational._checkpoint import Checkpoint
from torchfsv.variational._family import Posed
from torchfsv.variational._train import make_family, seeded, train, warm_up

_DEFAULTS = {"vb": VB(), "mcmc": MCMC()}


def settings_of(method: object) -> VB | MCMC:
    settings = _DEFAULTS.get(method) if isinstance(method, str) else method
    if not isinstance(settings, VB | MCMC):
        raise ValueError(f"method must be 'vb', 'mcmc', a VB(...) or an MCMC(...), not {method!r}")
    return settings


def fit(
    model: SV | FactorSV,
    returns: Any,
    method: str | VB | MCMC = "vb",
    *,
    seed: int | None = None,
    covariates: Any = None,
    observed_factors: Any = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    log_dir: PathLike | None = None,
) -> Posterior:
    """Estimate a model. Neither the model nor the data are changed.

    Args:
        model: an `SV` or a `FactorSV`.
        returns: (days, assets) in any unit, oldest first, with NaN where missing: a DataFrame, a
            Series, an array, a tensor or a `Simulation`.
        method: `"vb"` or `"mcmc"`, or a `VB` or an `MCMC` with its settings.
        seed: makes the fit repeatable, and leaves torch's global generator alone.
        covariates: (days, covariates), for a `Regression` or a network as the mean.
            Tables are matched by date.
        observed_factors: (days, count): the values of the model's first factors.
        device: where to compute; by default the CPU. The results are always on the CPU.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files.
    """
    settings, target = settings_of(method), usable_device(device)
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        problem = pose(model, returns, covariates, observed_factors)
        if isinstance(settings, VB):
            return Posterior(_approximate(problem, settings, seed, target, progress, log_dir))
        if isinstance(settings.start, Posterior):
            settings = replace(settings, start=settings.start._solution)
        return Posterior(run(problem, settings, seed, target, progress, log_dir))


def _approximate(
    problem: Problem,
    settings: VB,
    seed: int | None,
    device: torch.device,
    progress: bool,
    log_dir: PathLike | None,
) -> Solution:
    if settings.refine:
        Design(problem)  # raises now if the chains cannot run later
    checkpoint = None
    if settings.checkpoint is not None:
        with collecting():
            checkpoint = Checkpoint(problem, settings, encode_model(problem.model), seed)
    seed = resolve_seed(checkpoint.seed if checkpoint else seed)
    warm_up(problem, settings, seed)
    with seeded(network_of(problem.model.mean), seed, "start"):
        family = make_family(Posed(problem), settings.family, seed).to(device)
    solution = train(family, settings, progress, log_dir, checkpoint)
    return refined(problem, solution, device, progress) if settings.refine else solution
