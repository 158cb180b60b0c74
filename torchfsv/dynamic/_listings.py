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

_EARLY_TRADES = 4
"""After so few, a scale is only raised: to half the size of those returns, if it is lower."""
_SETTLED_TRADES = 20
"""After these, the scale becomes their size."""
_LARGEST_MOVE = 4
"""In median moves. One jump among so few returns must not decide their size."""
_LEAST_SHARE = 0.1
"""Of the fit's smallest scale. Returns that are only rounding errors must not decide it either."""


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
    returns = widen(history.continue_path("returns", solution.paths["returns"]), torch.nan)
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
    while (history.state.trades < _SETTLED_TRADES).any():
        is_due = _due_cells(history.state.trades, days.rows["returns"])
        if not is_due.any():
            break
        count = int(is_due.any(1).nonzero()[0]) + 1
        history = history.extend(solution, days.part(slice(count)), particles, device)
        solution, history = _rescale(solution, history, is_due[count - 1], device)
        days = days.part(slice(count, None))
        if not len(days.dates):
            return solution, history
    return solution, history.extend(solution, days, particles, device)


def _due_cells(trades: Tensor, returns: Tensor) -> Tensor:
    """Return a mask, (days, assets), of the trades after which a scale is set again."""
    traded = torch.from_numpy(has_traded(returns.numpy()))
    counts = trades + traded.cumsum(0)
    return traded & ((counts == _EARLY_TRADES) | (counts == _SETTLED_TRADES))


def _rescale(
    solution: Solution, history: FilterHistory, due: Tensor, device: torch.device
) -> tuple[Solution, FilterHistory]:
    """Set the scales of the assets in the mask `due` from their own returns."""
    state: DynamicState = history.state
    returns = history.continue_path("returns", solution.paths["returns"])
    moves = returns[:, due]
    size = typical_size(moves.masked_fill(moves == 0, torch.nan).numpy(), _LARGEST_MOVE)
    was_fitted = solution.paths["returns"].isfinite().any(0)
    settled = size.clamp(min=_LEAST_SHARE * state.scale[was_fitted].min())
    early = state.scale[due].maximum(size / 2)
    scale = state.scale.clone()
    scale[due] = early.where(state.trades[due] == _EARLY_TRADES, settled)
    if torch.equal(scale, state.scale):
        return solution, history
    start = DynamicState.at(state.values, scale, solution.paths["first_belief"])
    return _filter_again(solution, history, start, returns, device)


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
