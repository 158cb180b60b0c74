"""The marginal likelihood, by importance sampling squared (Tran, Scharth, Pitt and Kohn, 2014)."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchfsv._utils import (
    DegeneracyWarning,
    Monitor,
    collecting_warnings,
    random_stream,
    resolve_seed,
    stream_key,
    warn,
    whole_number,
)
from torchfsv.evaluation._importance import propose
from torchfsv.filtering import FILTERED_DRAWS, exact_log_likelihood, log_mean
from torchfsv.fitting import fit, settings_of
from torchfsv.inference import Problem, make_problem
from torchfsv.mcmc import MCMC, SweepInputs
from torchfsv.models import SV, FactorSV, PanicFSV, Shrinkage
from torchfsv.variational import VB

_FEWEST_EFFECTIVE = 20


@dataclass(frozen=True)
class MarginalLikelihood:
    """The result of `marginal_likelihood`."""

    value: float
    """The log of an unbiased estimate."""
    standard_error: float
    effective_draws: float


def marginal_likelihood(
    model: SV | FactorSV,
    returns: Any,
    method: str | VB | MCMC = "mcmc",
    *,
    draws: int = 1024,
    particles: int = 512,
    seed: int | None = None,
    covariates: Any = None,
    observed_factors: Any = None,
    progress: bool = True,
) -> MarginalLikelihood:
    """The log density of the returns, with the parameters and states integrated out.

    A fit by `method` shapes a proposal for `draws` sets of parameters, and the exact filter
    estimates each one's likelihood with `particles`. That suits a handful of assets. Beyond them
    the weights degenerate, and it warns. The other arguments are those of `fit`.
    """
    if isinstance(model, PanicFSV):
        raise ValueError("a PanicFSV has no marginal_likelihood: compare log scores in a backtest")
    count, seed = whole_number("draws", draws, 2), resolve_seed(seed)
    particles, settings = whole_number("particles", particles, 1, 2**20), settings_of(method, model)
    whole_number("the method's draws", settings.draws or 10, 10)
    with collecting_warnings():  # the fit gives them again
        problem = make_problem(model, returns, covariates, observed_factors)
    check_model(problem)
    posterior = fit(
        model,
        returns,
        replace(settings, align=True) if isinstance(settings, MCMC) else settings,
        seed=seed,
        covariates=covariates,
        observed_factors=observed_factors,
        progress=progress,
    )
    values, log_weights = propose(problem, posterior.draws, count, random_stream(seed, "proposal"))
    with closing(Monitor("Weighing", "draw", progress, None)) as monitor:
        for batch in torch.arange(count).split(FILTERED_DRAWS):
            if len(used := batch[log_weights[batch] > -math.inf]):
                chosen = {name: x[used] for name, x in values.items()}
                noise = stream_key(seed, f"likelihood {int(batch[0])}")
                log_weights[used] += exact_log_likelihood(problem, chosen, particles, noise)
            monitor.advance(count, "", len(batch))
    value, error = map(float, log_mean(log_weights))
    effective = float(log_weights.softmax(0).square().sum().reciprocal().nan_to_num())
    if effective < _FEWEST_EFFECTIVE:
        warn(
            f"the marginal likelihood rests on {effective:.1f} effective draws of {count:,}, so it "
            "is probably too low, and its standard error too small. Raise draws and particles, or "
            "compare predictive scores",
            DegeneracyWarning,
        )
    return MarginalLikelihood(value, error, effective)


def check_model(problem: Problem) -> None:
    structure = problem.structure
    for feature, present in {
        "a SpikeSlab prior": structure.inclusion,
        "a NormalGamma prior": isinstance(structure.specs.get("loadings"), Shrinkage),
        "an AR mean": structure.terms.lags,
        "a network as the mean": structure.inputs,
        "factors and a prior that MCMC does not take": not _alignable(problem),
    }.items():
        if present:
            raise ValueError(
                f"there is no marginal likelihood with {feature}: compare the log scores of "
                "backtest, or use select_factors(by='predictive')"
            )


def _alignable(problem: Problem) -> bool:
    """The copies of a factor model's posterior are counted from MCMC's view of its priors."""
    try:
        return not problem.structure.zeros.shape[1] or bool(SweepInputs(problem))
    except ValueError:
        return False
