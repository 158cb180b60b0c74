"""From a model and returns to a posterior."""

import json
import time
from dataclasses import replace
from typing import Any

import torch

from torchfsv._utils import (
    PathLike,
    RunFile,
    checksum,
    collecting_warnings,
    resolve_seed,
    reusing_memory,
    usable_device,
)
from torchfsv.inference import Problem, Solution, make_problem
from torchfsv.mcmc import MCMC, SweepInputs, refine_by_mcmc, run_mcmc
from torchfsv.models import SV, FactorSV, PanicFSV, encode_model, network_of
from torchfsv.pmmh import FORMAT_VERSION as PMMH_VERSION
from torchfsv.pmmh import KIND as PMMH_KIND
from torchfsv.pmmh import PMMH, run_pmmh
from torchfsv.posterior import Posterior
from torchfsv.variational import (
    FORMAT_VERSION,
    KIND,
    VB,
    Checkpoint,
    Posed,
    make_family,
    seeded,
    train,
    warm_up,
)

Method = VB | MCMC | PMMH
_DEFAULTS: dict[str, Method] = {"vb": VB(), "mcmc": MCMC(), "pmmh": PMMH()}


def settings_of(method: object, model: object) -> Method:
    panics = isinstance(model, PanicFSV)
    named = _DEFAULTS | ({"mcmc": PMMH()} if panics else {})
    settings = named.get(method) if isinstance(method, str) else method
    if not isinstance(settings, Method):
        raise ValueError(
            "method must be 'vb', 'mcmc', 'pmmh', a VB(...), an MCMC(...) or a PMMH(...), "
            f"not {method!r}"
        )
    if panics and not isinstance(settings, PMMH):
        raise ValueError("only PMMH fits a PanicFSV: pass method='mcmc', or a PMMH(...)")
    return settings


def fit(
    model: SV | FactorSV | PanicFSV,
    returns: Any,
    method: str | VB | MCMC | PMMH = "vb",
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
        model: an `SV`, a `FactorSV` or a `PanicFSV`.
        returns: (days, assets) in any unit, oldest first, with NaN where missing: a DataFrame, a
            Series, a Polars frame, an array, a tensor or a `Simulation`.
        method: `"vb"`, `"mcmc"` or `"pmmh"`, or a `VB`, an `MCMC` or a `PMMH` with its settings.
            For a `PanicFSV`, `"mcmc"` means `PMMH()`.
        seed: makes the fit repeatable, and leaves torch's global generator alone.
        covariates: (days, covariates), for a `Regression` or a network as the mean.
            Tables are matched by date.
        observed_factors: (days, count): the values of the model's first factors.
        device: where to compute; by default the CPU. The results are always on the CPU.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files.
    """
    settings, target = settings_of(method, model), usable_device(device)
    start = time.monotonic()
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        problem = make_problem(model, returns, covariates, observed_factors)
        with reusing_memory(problem.panel.values.size):
            posterior = Posterior(_solve(problem, settings, seed, target, progress, log_dir))
    if log_dir is not None:
        from torchfsv.fitting._tensorboard import log_fit  # matplotlib is slow to import

        log_fit(log_dir, posterior, settings, time.monotonic() - start)
    return posterior


def _solve(
    problem: Problem,
    settings: Method,
    seed: int | None,
    device: torch.device,
    progress: bool,
    log_dir: PathLike | None,
) -> Solution:
    if isinstance(settings, MCMC):
        if isinstance(settings.start, Posterior):
            settings = replace(settings, start=settings.start._solution)
        return run_mcmc(problem, settings, seed, device, progress, log_dir)
    file = _run_file(problem, settings, seed)
    seed = file.seed if file else resolve_seed(seed)
    if isinstance(settings, PMMH):
        return run_pmmh(problem, settings, seed, device, progress, log_dir, file)
    if settings.refine:
        try:
            SweepInputs(problem)  # raises now if the chains cannot run later
        except ValueError as error:
            raise ValueError(f"refine=True runs MCMC, so leave it out. {error}") from None
    warm_up(problem, settings, seed)
    with seeded(network_of(problem.model.mean), seed, "start"):
        family = make_family(Posed(problem), settings.family, seed).to(device)
    solution = train(family, settings, progress, log_dir, Checkpoint(file) if file else None)
    return refine_by_mcmc(problem, solution, device, progress) if settings.refine else solution


def _run_file(problem: Problem, settings: VB | PMMH, seed: int | None) -> RunFile | None:
    if settings.checkpoint is None:
        return None
    if isinstance(settings, VB):
        engine, names = (
            (KIND, FORMAT_VERSION),
            ["family", "steps", "network_rate"],
        )
    else:
        engine = PMMH_KIND, PMMH_VERSION
        names = ["draws", "warmup", "particles", "filters", "chains", "thin"]
    with collecting_warnings():
        model = json.dumps(encode_model(problem.model))
    tables = torch.tensor(problem.panel.given), problem.covariates, problem.observed
    data = checksum(model, {str(j): x.nan_to_num(1e300) for j, x in enumerate(tables)})
    identity = {name: getattr(settings, name) for name in names} | {"data or model": data}
    return RunFile(settings.checkpoint, *engine, identity, seed)
