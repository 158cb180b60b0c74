"""Assets that join after the fit.

A new asset is one that was there all along, with no return so far. Its parameters and its first
belief are those of a typical asset of the fit, and the filter runs through the days again. Its
`scale` is the fit's median until its own first returns tell better, and the filter then runs again.
No parameter is learned, and the score of each day stays the one given the days before it.
"""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchfsv.data import has_traded
from torchfsv.dynamic._history import DynamicHistory
from torchfsv.dynamic._start import listing_belief, typical_size
from torchfsv.dynamic._state import DynamicState
from torchfsv.filtering import DayBlock, FilterHistory
from torchfsv.inference import Solution

_SCALE_TOLERANCES = {4: 2.0, 20: 1.0}
"""At that many trades, the scale is brought within this factor of the typical size of those."""
_SETTLED = max(_SCALE_TOLERANCES)


def add_assets(
    solution: Solution, history: FilterHistory, names: pd.Index, device: torch.device
) -> tuple[Solution, FilterHistory]:
    """Return the fit and its later days with more assets, which come last and have no returns."""
    state: DynamicState = history.state
    assets = len(state.scale)

    def widen(x: Tensor, value: Tensor | float) -> Tensor:
        return torch.cat([x, x.new_zeros(*x.shape[:-1], len(names)) + value], -1)

    # Earlier listings are not among the peers, so the order in which assets join does not matter.
    fitted = DynamicState.after_fit(solution)
    peers = fitted.trades > 0
    values = {
        name: widen(x, x[peers].median()) if x.dim() else x for name, x in state.values.items()
    }
    of_assets, of_factors = solution.paths["first_belief"].tensor_split([assets], 1)
    new_columns = listing_belief(fitted.belief, peers)[:, None]
    first = torch.cat([widen(of_assets, new_columns), of_factors], 1)
    start = DynamicState.at(values, widen(state.scale, state.scale[peers].median()), first)

    old_names = solution.labels["assets"]
    labels = solution.labels | {"assets": old_names.append(names).set_names(old_names.names)}
    returns = widen(_all_returns(solution, history), torch.nan)
    idle_days = widen(history.idle_days_after(solution), torch.inf)
    history = replace(history, idle_days=idle_days)
    return _filter_again(replace(solution, labels=labels), history, start, returns, device)


def filter_with_listings(
    solution: Solution,
    history: FilterHistory,
    days: DayBlock,
    particles: int | None,
    device: torch.device,
) -> tuple[Solution, FilterHistory]:
    """Filter the checked `days`, and stop to rescale wherever a young asset is due."""
    while (history.state.trades < _SETTLED).any():
        tolerances = _due_tolerances(history.state.trades, days.rows["returns"])
        due_days = tolerances.isfinite().any(1).nonzero()
        if not len(due_days):
            break
        count = int(due_days[0]) + 1
        history = history.extend(solution, days.part(slice(count)), particles, device)
        solution, history = _rescale(solution, history, tolerances[count - 1], device)
        days = days.part(slice(count, None))
        if not len(days.dates):
            return solution, history
    return solution, history.extend(solution, days, particles, device)


def _due_tolerances(trades: Tensor, returns: Tensor) -> Tensor:
    """Return (days, assets): a scale's tolerance on the day that it is due, and else infinity."""
    traded = torch.from_numpy(has_traded(returns.numpy()))
    counts = trades + traded.cumsum(0)
    tolerances = torch.full_like(returns, torch.inf)
    for count, tolerance in _SCALE_TOLERANCES.items():
        tolerances[traded & (counts == count)] = tolerance
    return tolerances


def _rescale(
    solution: Solution, history: FilterHistory, tolerance: Tensor, device: torch.device
) -> tuple[Solution, FilterHistory]:
    """Bring each scale within its `tolerance`, (assets), of the size of that asset's returns."""
    state: DynamicState = history.state
    returns = _all_returns(solution, history)
    due = tolerance.isfinite()
    moves = returns[:, due]
    size = typical_size(moves.masked_fill(moves == 0, torch.nan).numpy())
    scale = state.scale.clone()
    scale[due] = scale[due].clamp(size / tolerance[due], size * tolerance[due])
    if torch.equal(scale, state.scale):
        return solution, history
    start = DynamicState.at(state.values, scale, solution.paths["first_belief"])
    return _filter_again(solution, history, start, returns, device)


def _all_returns(solution: Solution, history: FilterHistory) -> Tensor:
    fitted = solution.paths["returns"]
    return history.continue_path("returns", fitted) if history.blocks else fitted


def _filter_again(
    solution: Solution,
    history: FilterHistory,
    start: DynamicState,
    returns: Tensor,
    device: torch.device,
) -> tuple[Solution, FilterHistory]:
    """Replace every day's figures but the scores, by filtering all `returns` from `start`."""
    fitted, later = returns.tensor_split([len(solution.labels["dates"])])
    state, results = start.through_fit(fitted, device)
    solution = replace(solution, **results)
    if not history.blocks:
        return solution, DynamicHistory(state, idle_days=history.idle_days)
    state, rows = state.advance(later, seed=None, device=device)
    block = DayBlock(history.dates, rows | {"scores": history.rows("scores")})
    return solution, DynamicHistory(state, (block,), history.idle_days)
