"""The likelihood of a whole panel, by the exact filter."""

import torch
from torch import Tensor

from torchfsv.distributions import Process
from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.filtering._state import FilterState
from torchfsv.inference import Problem
from torchfsv.ops.internal import ProcessRows


def exact_log_likelihood(
    problem: Problem, draws: dict[str, Tensor], particles: int, seed: int
) -> Tensor:
    """Return the log of an unbiased estimate of each draw's likelihood, (draws).

    `draws` are parameters, (draws, ...), by their public names. Each gets a filter of `particles`.
    The likelihood is that of the returns and of any observed factors. The mean may have no lags.
    """
    parameters = ParameterDraws(draws, problem.observed.shape[1])
    rows = ProcessRows(*parameters.parameters)
    process = Process(rows.mu, rows.phi, rows.sigma)
    variance = process.first_variance()
    for group in problem.structure.groups:
        if group.initial_variance is not None:
            variance[group.columns] = process.first_variance(group.initial_variance)[group.columns]
    belief = torch.stack([rows.mu, variance])
    state = FilterState(parameters, belief, belief, parameters.loadings[..., :0])
    returns = torch.tensor(problem.panel.values)
    shared = problem.structure.terms.shared(problem.covariates)
    total = torch.zeros_like(rows.mu[0])
    for y, regressors, observed in zip(returns, shared, problem.observed, strict=True):
        step = state.advance(y, regressors, observed, seed, particles)
        state = step.state
        total += step.log_density
    return total
