"""The marginal likelihood, by importance sampling squared (Tran, Scharth, Pitt and Kohn, 2014)."""

import math
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import (
    DegeneracyWarning,
    MisfitWarning,
    Monitor,
    collecting_warnings,
    ignoring_warnings,
    random_stream,
    resolve_seed,
    stream_key,
    warn,
    whole_number,
)
from torchfsv.evaluation._importance import Proposals, propose
from torchfsv.evaluation._methods import with_option
from torchfsv.filtering import FILTERED_DRAWS, exact_log_likelihood, log_mean
from torchfsv.fitting import choose_engine, fit
from torchfsv.inference import Problem, make_problem
from torchfsv.mcmc import MCMC, SweepInputs
from torchfsv.models import SV, FactorSV, Shrinkage, is_model, traits_of
from torchfsv.posterior import MOST_EXACT_PARTICLES
from torchfsv.variational import VB

# The kinds of model whose likelihood `exact_log_likelihood` gives.
_KINDS = ("sv", "factor")
_FEWEST_FITTED_DRAWS = 10
_FEWEST_EFFECTIVE_DRAWS = 20


@dataclass(frozen=True)
class MarginalLikelihood:
    """The result of `marginal_likelihood`."""

    value: float
    """The log of an unbiased estimate."""
    standard_error: float
    """The Monte Carlo error of `value`."""
    effective_draws: float
    """The effective sample size of the importance weights."""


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
    """Estimate the log density of the returns, with the parameters and states integrated out.

    This suits a handful of assets. Beyond them the weights degenerate, and it gives a
    `DegeneracyWarning`.

    Args:
        model: an `SV` or a `FactorSV`.
        method: as in `fit`. The proposal for the parameters is built around that fit.
        draws: how many values of the parameters to propose.
        particles: how many the exact filter uses to estimate each draw's likelihood.
        returns, seed, covariates, observed_factors, progress: as in `fit`.

    Returns:
        The estimate, with its Monte Carlo error and its effective number of draws.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        TypeError: if `model` is not a model.
        ValueError: if the model has a feature that the estimate does not cover, or the method
            cannot fit it. docs/engines.md lists these.
    """
    if is_model(model) and traits_of(model).kind not in _KINDS:
        raise ValueError(
            f"a {type(model).__name__} has no marginal_likelihood: compare log scores in a backtest"
        )
    draws = whole_number("draws", draws, 2)
    seed = resolve_seed(seed)
    particles = whole_number("particles", particles, 1, MOST_EXACT_PARTICLES)
    settings = choose_engine(method, model).settings
    if settings.draws:
        whole_number("the method's draws", settings.draws, _FEWEST_FITTED_DRAWS)
    with collecting_warnings():  # the fit gives them again
        problem = make_problem(model, returns, covariates, observed_factors)
    require_marginal_likelihood(problem)

    aligned = with_option(settings, "align", True)  # the proposal covers one labelling of factors
    with ignoring_warnings(MisfitWarning):  # a model that is compared may be too small on purpose
        posterior = fit(
            model,
            returns,
            aligned,
            seed=seed,
            covariates=covariates,
            observed_factors=observed_factors,
            progress=progress,
        )
    proposals = propose(problem, posterior.draws, draws, random_stream(seed, "proposal"))
    log_weights = _log_weights(
        problem, proposals, particles=particles, seed=seed, progress=progress
    )
    return _estimate(log_weights)


def require_marginal_likelihood(problem: Problem) -> None:
    """Raise a `ValueError` if the model has a feature that the estimate does not cover."""
    structure = problem.structure
    unsupported = {
        "a SpikeSlab prior": structure.inclusion,
        "a NormalGamma prior": isinstance(structure.specs.get("loadings"), Shrinkage),
        "an AR mean": structure.terms.lags,
        "a network as the mean": structure.inputs,
        "factors and a prior that MCMC does not take": not _can_count_relabellings(problem),
    }
    for feature, present in unsupported.items():
        if present:
            raise ValueError(
                f"there is no marginal likelihood with {feature}: compare the log scores of "
                "backtest, or use select_factors(by='predictive')"
            )


def _can_count_relabellings(problem: Problem) -> bool:
    """Return whether MCMC takes the priors, since its view of them gives the relabellings."""
    if problem.structure.factor_names.empty:
        return True
    try:
        SweepInputs(problem)
    except ValueError:
        return False
    return True


def _log_weights(
    problem: Problem, proposals: Proposals, *, particles: int, seed: int, progress: bool
) -> Tensor:
    """Return each proposal's log of likelihood × prior / proposal density, (draws)."""
    log_weights = proposals.log_ratio.clone()
    count = len(log_weights)
    with closing(Monitor("Weighing", "draw", progress, log_dir=None)) as monitor:
        for batch in torch.arange(count, device="cpu").split(FILTERED_DRAWS):
            weighted = batch[log_weights[batch] > -math.inf]
            if len(weighted):
                draws = {name: values[weighted] for name, values in proposals.draws.items()}
                batch_seed = stream_key(seed, f"likelihood {int(batch[0])}")
                log_weights[weighted] += exact_log_likelihood(problem, draws, particles, batch_seed)
            monitor.advance(count, "", len(batch))
    return log_weights


def _estimate(log_weights: Tensor) -> MarginalLikelihood:
    """Return the log of the mean weight, and warn if few of the weights count."""
    value, standard_error = log_mean(log_weights)
    effective = float(log_weights.softmax(0).square().sum().reciprocal().nan_to_num())
    if effective < _FEWEST_EFFECTIVE_DRAWS:
        warn(
            f"the marginal likelihood rests on {effective:.1f} effective draws of "
            f"{len(log_weights):,}, so it is probably too low, and its standard error too small. "
            "Raise draws and particles, or compare predictive scores",
            DegeneracyWarning,
        )
    return MarginalLikelihood(float(value), float(standard_error), effective)
