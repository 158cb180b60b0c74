"""The days that a posterior has filtered since its fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DegeneracyWarning, from_folder, into_folder, warn
from torchfsv.data import count_idle_days, label
from torchfsv.filtering._days import new_days
from torchfsv.filtering._rows import DayScores
from torchfsv.inference import Solution

_FEWEST_EFFECTIVE = 3
_ROWS_FOLDER = "rows"

State = TypeVar("State")
Row = dict[str, Tensor]
"""A day's figures, in the user's units. Most are named as in `Solution.paths`, and `scores` is a
packed `DayScores`. Stored fits keep these names."""


class DayBlock(NamedTuple):
    """Consecutive days."""

    dates: pd.Index
    rows: Row
    """Each figure has a first axis of days."""

    def part(self, days: slice) -> "DayBlock":
        """Return some of the days."""
        return DayBlock(self.dates[days], {name: x[days] for name, x in self.rows.items()})


@dataclass(frozen=True)
class FilterHistory(ABC, Generic[State]):
    """A filter's present state, and its figures for every day since the fit.

    A history never changes: `update` returns a new one, which shares most blocks with the old.
    Each kind of model has a subclass, which supplies the filter.
    """

    state: State
    """What the filter knows after the last day."""
    blocks: tuple[DayBlock, ...] = ()
    """The days, in blocks. The oldest and longest comes first, and there are at most about
    log2(days) of them."""
    idle_days: Tensor | None = None
    """(assets): the days since each last traded. `None` means as on the fit's last day."""
    fit_has_draws: ClassVar[bool] = True
    """Whether a fit holds draws of its last day. If not, they come from the filter's state."""

    @classmethod
    @abstractmethod
    def after_fit(cls, solution: Solution) -> Self:
        """Return the history on a fit's last day, which has a state and no days."""

    @classmethod
    def from_tensors(cls, solution: Solution, dates: pd.Index, tensors: dict[str, Tensor]) -> Self:
        """Rebuild a history from its `dates` and `tensors`. Raise a `ValueError` on a mismatch."""
        rows = from_folder(_ROWS_FOLDER, tensors)
        if {len(x) for x in rows.values()} != {len(dates)}:
            raise ValueError("the filter's rows do not match their dates")
        state = cls._restore_state(solution, tensors, days=len(dates))
        idle_days = tensors.get("idle_days")
        if idle_days is None:
            idle_days = _idle_days_of_residuals(rows["residual_mean"], fit_idle_days(solution))
        if idle_days.shape != (len(solution.labels["assets"]),):
            raise ValueError("the filter's idle days do not match the assets")
        return cls(state, (DayBlock(dates, rows),), idle_days)

    def tensors(self) -> dict[str, Tensor]:
        """Return what a stored fit keeps of the history, besides its dates."""
        rows = {name: self.rows(name) for name in self.blocks[0].rows}
        assert self.idle_days is not None
        tensors = self._state_tensors() | {"idle_days": self.idle_days}
        return into_folder(_ROWS_FOLDER, rows) | tensors

    @property
    def days(self) -> int:
        return sum(len(block.dates) for block in self.blocks)

    @property
    def dates(self) -> pd.Index:
        return _join_dates(self.blocks)

    def rows(self, name: str) -> Tensor:
        """Return one figure of every day, (days, ...)."""
        return _join_rows(self.blocks, name)

    def continue_path(self, name: str, fitted: Tensor) -> Tensor:
        """Return a `fitted` path with the filtered days after it, or NaN if the filter lacks it."""
        if not self.blocks:
            return fitted
        if name in self.blocks[0].rows:
            later = self.rows(name)
        else:
            later = fitted.new_full((self.days, *fitted.shape[1:]), torch.nan)
        return torch.cat([fitted, later])

    def idle_days_after(self, solution: Solution) -> Tensor:
        """Return the days since each asset last traded, in this history or in its fit."""
        return fit_idle_days(solution) if self.idle_days is None else self.idle_days

    def last_scores(self) -> DayScores:
        """Return the last day's scores, at a cost that does not grow with the history."""
        return DayScores(*self.blocks[-1].rows["scores"][-1])

    @abstractmethod
    def variance(self) -> Tensor:
        """Return the variance of each return, (days, assets)."""

    def checked_days(
        self, solution: Solution, new_returns: Any, covariates: Any, observed_factors: Any
    ) -> DayBlock:
        """Check the days that a user gives. Their rows are the data, as `new_days` names them."""
        earlier_dates = self.blocks[-1].dates if self.blocks else solution.labels["dates"]
        dates, data = new_days(
            solution,
            last=earlier_dates[-1:],
            rough_volatility=self._rough_volatility(),
            idle_days=self.idle_days_after(solution),
            returns=new_returns,
            covariates=covariates,
            observed_factors=observed_factors,
        )
        return DayBlock(dates, data)

    def extend(
        self, solution: Solution, days: DayBlock, particles: int | None, device: torch.device
    ) -> Self:
        """Filter `checked_days`, and return the longer history.

        `particles` asks for the exact filter, with that many for each draw of the parameters.
        """
        state, rows = self._filter_days(solution, days.rows, particles, device)
        if solution.variational_state is not None:
            # A variational fit can be continued later, which takes all the data.
            rows |= days.rows
        block = DayBlock(days.dates, rows)
        self._check_days(block, exact=particles is not None)
        before = self.idle_days_after(solution).numpy()
        idle_days = torch.from_numpy(count_idle_days(days.rows["returns"].numpy(), before))
        blocks = _append_block(self.blocks, block)
        return replace(self, state=state, blocks=blocks, idle_days=idle_days)

    @classmethod
    @abstractmethod
    def _restore_state(cls, solution: Solution, tensors: dict[str, Tensor], days: int) -> State:
        """Rebuild the state after `days`, from what `_state_tensors` gave."""

    @abstractmethod
    def _state_tensors(self) -> dict[str, Tensor]:
        """Return the parts of the state that do not follow from the fit."""

    @abstractmethod
    def _rough_volatility(self) -> Tensor:
        """Return roughly each asset's present volatility, (assets)."""

    @abstractmethod
    def _filter_days(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[State, Row]:
        """Filter the `data` from `new_days`, and return the last state and the days' figures."""

    def _check_days(self, block: DayBlock, *, exact: bool) -> None:
        """Warn of any trouble on the days that were just filtered."""


class WeightedHistory(FilterHistory[State]):
    """The history of a filter that weighs draws, and keeps each day's covariance."""

    def covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        """Return a day's covariance as columns C, (draws, assets, rank), and a diagonal d.

        The matrix is the mean of C C' over the draws, plus diag(d). Day 0 follows the fit's last.
        """
        for dates, rows in self.blocks:
            if day < len(dates):
                return self._covariance_parts({name: x[day] for name, x in rows.items()})
            day -= len(dates)
        raise IndexError(day)

    def _check_days(self, block: DayBlock, *, exact: bool) -> None:
        _warn_of_degeneracy(block, self._remedy(exact))

    @abstractmethod
    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]:
        """Return `covariance_parts` from a day's row."""

    @abstractmethod
    def _remedy(self, exact: bool) -> str:
        """Return the advice for a user whose filter degenerates."""


def fit_idle_days(solution: Solution) -> Tensor:
    """Return the days since each asset last traded, (assets), on a fit's last day."""
    paths = solution.paths
    if "idle_days" in paths:
        return paths["idle_days"]
    never_idle = torch.zeros_like(paths["variance"][0])
    if "residual_mean" not in paths:
        return never_idle
    return _idle_days_of_residuals(paths["residual_mean"], never_idle)


def _idle_days_of_residuals(residuals: Tensor, before: Tensor) -> Tensor:
    """Count for a file that has no count. Its residuals show only which returns were missing."""
    is_seen = ~residuals.isnan()
    return torch.from_numpy(count_idle_days(is_seen.double().numpy(), before.numpy()))


def stack_rows(rows: Sequence[Row]) -> Row:
    """Give each figure of the days' rows a first axis of days."""
    return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


def data_so_far(solution: Solution, history: FilterHistory | None, name: str) -> Tensor:
    """Return the `returns`, `covariates` or `observed` of a variational fit and the later days."""
    assert solution.variational_state is not None
    blocks = () if history is None else history.blocks
    later = [block.rows[name] for block in blocks]
    return torch.cat([solution.variational_state.tensors[name], *later])


def _append_block(blocks: Sequence[DayBlock], newest: DayBlock) -> tuple[DayBlock, ...]:
    """Append a block, and merge the last ones until each is at least twice as long as the next.

    So a day is copied only about log2(days) times, even if the days come one by one.
    """
    older = list(blocks)
    while older and len(older[-1].dates) < 2 * len(newest.dates):
        pair = (older.pop(), newest)
        newest = DayBlock(_join_dates(pair), {name: _join_rows(pair, name) for name in newest.rows})
    return (*older, newest)


def _join_dates(blocks: Sequence[DayBlock]) -> pd.Index:
    return blocks[0].dates.append([block.dates for block in blocks[1:]])


def _join_rows(blocks: Sequence[DayBlock], name: str) -> Tensor:
    return torch.cat([block.rows[name] for block in blocks])


def _warn_of_degeneracy(block: DayBlock, remedy: str) -> None:
    effective = DayScores(*block.rows["scores"].unbind(1)).effective_draws
    poor_days = int((effective < _FEWEST_EFFECTIVE).sum())
    if poor_days:
        worst_date = block.dates[int(effective.argmin())]
        warn(
            f"the filter degenerates on {poor_days:,} of {len(effective):,} days, most of all on "
            f"{label(worst_date)}, with {effective.min():.1f} effective draws. {remedy}",
            DegeneracyWarning,
        )
