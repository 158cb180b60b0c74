"""The likelihood of a whole panel, by the exact filter."""

import torch
from torch import Tensor

from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.filtering._rows import GaussianBelief
from torchfsv.filtering._state import FilterState
from torchfsv.inference import Problem


def exact_log_likelihood(
    problem: Problem, draws: dict[str, Tensor], particles: int, seed: int
) -> Tensor:
    """Return the log of an unbiased estimate of each draw's likelihood, (draws).

    `draws` are parameters, (draws, ...), by their public names. Each gets a filter of `particles`.
    The likelihood is that of the returns and of any observed factors. The mean may have no lags.
    """
    structure = problem.structure
    parameters = ParameterDraws(draws, structure.groups, observed=problem.observed.shape[1])
    belief = torch.stack(_first_belief(parameters))
    no_lags = parameters.loadings[..., :0]
    state = FilterState(parameters, last=belief, next=belief, lags=no_lags)

    returns = torch.tensor(problem.panel.values, device="cpu")
    shared_regressors = structure.terms.shared(problem.covariates)
    total = belief.new_zeros(parameters.count)
    for y, regressors, observed in zip(returns, shared_regressors, problem.observed, strict=True):
        step = state.advance(y, regressors, observed, seed=seed, particles=particles)
        state = step.state
        total += step.log_density
    return total


def _first_belief(parameters: ParameterDraws) -> GaussianBelief:
    """Return the model's own law of the first day's log-variances, in kernel units."""
    process = parameters.process
    variances = [
        process.first_variance(group.initial_variance)[group.columns] for group in parameters.groups
    ]
    return GaussianBelief(process.mu, torch.cat(variances))
