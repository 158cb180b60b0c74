"""Where the panel filters start from: the last day of a fit."""

import torch
from torch import Tensor

from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.filtering._rows import GaussianBelief
from torchfsv.filtering._state import FilterState
from torchfsv.filtering._state_regression import PREDICTORS, RESPONSES, regress_states
from torchfsv.inference import Solution, spaced_parameters
from torchfsv.models import FACTOR

FILTERED_DRAWS = 128
"""How many draws of the parameters are filtered side by side."""

_REGRESSION_DRAWS = 1000
_FEWEST_REGRESSION_DRAWS_PER_CHAIN = 20
_SMALLEST_SQUARED_NORM = 1e-300


def spaced_draws(solution: Solution, count: int) -> tuple[ParameterDraws, Tensor]:
    """Return evenly spaced draws of a fit, and their places among those of all chains."""
    draws, places = spaced_parameters(solution.draws, count)
    observed = len(solution.labels["observed"])
    return ParameterDraws(draws, solution.groups, observed), places


def first_state(solution: Solution) -> FilterState:
    """Return the state on a fit's last day.

    A draw holds one value of each log-variance, and a filter needs their distribution given the
    parameters. That is taken to be Gaussian, by a regression within each chain.
    """
    parameters, places = spaced_draws(solution, FILTERED_DRAWS)
    last, fitted_next = _fitted_beliefs(solution, parameters, places)

    ahead = torch.stack(parameters.process.predict(*GaussianBelief(*last)))
    # Under leverage the last return says something of the next day, so the fit draws that day too.
    for group in solution.groups:
        if group.key("h_next") in solution.draws:
            ahead[:, group.columns] = fitted_next[:, group.columns]

    all_lags = solution.draws.get("lags")
    lags = parameters.loadings[..., :0] if all_lags is None else all_lags.flatten(0, 1)[places]
    return FilterState(parameters, last=last, next=ahead, lags=lags)


def _fitted_beliefs(
    solution: Solution, parameters: ParameterDraws, places: Tensor
) -> tuple[Tensor, Tensor]:
    """Return packed beliefs about `h_last` and `h_next`, in kernel units.

    The second means nothing for a group whose draws have no `h_next`.
    """
    chains, length = solution.draws["mu"].shape[:2]
    per_chain = min(length, max(_FEWEST_REGRESSION_DRAWS_PER_CHAIN, _REGRESSION_DRAWS // chains))
    within_chain = torch.arange(per_chain, device="cpu") * length // per_chain
    sample = (torch.arange(chains, device="cpu")[:, None] * length + within_chain).flatten()
    rows = torch.cat([sample, places])

    table = _regression_table(solution, parameters, rows)
    belief = regress_states(table, rows // length, chains=chains, per_chain=per_chain)
    belief = belief._replace(mean=belief.mean - parameters.log_unit[..., None])
    last, ahead = torch.stack(belief).unbind(3)
    return last, ahead


def _regression_table(solution: Solution, parameters: ParameterDraws, rows: Tensor) -> Tensor:
    """Return the table for `regress_states`. `rows` are places among the draws of all chains."""
    quantities = (*PREDICTORS, *RESPONSES)
    names = {group.key(quantity) for group in solution.groups for quantity in quantities}
    draws = {name: x.flatten(0, 1)[rows] for name, x in solution.draws.items() if name in names}
    if parameters.factors:
        # The size of a factor's loadings trades against its log-variance.
        loadings = solution.draws["loadings"].flatten(0, 1)[rows]
        squared_norm = loadings.square().sum(1).clamp(min=_SMALLEST_SQUARED_NORM)
        draws[FACTOR.key("mu")] = draws[FACTOR.key("mu")] - squared_norm.log()
    return torch.stack([parameters.gather(draws, quantity) for quantity in quantities], 2)
