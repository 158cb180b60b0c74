"""The days that a posterior has filtered since its fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DegeneracyWarning, warn
from torchfsv.data import label
from torchfsv.filtering._days import new_days
from torchfsv.inference import Solution

_FEWEST_EFFECTIVE = 3
S = TypeVar("S")
Row = dict[str, Tensor]
"""A day's figures. Most are named as in `Solution.paths`."""


class DayBlock(NamedTuple):
    dates: pd.Index
    rows: Row
    """With a first axis of days."""


@dataclass(frozen=True)
class FilterHistory(ABC, Generic[S]):
    state: S
    """What the filter knows after the last day."""
    stretches: tuple[DayBlock, ...] = ()
    """Oldest and longest first. There are at most about log2(days) of them."""

    @classmethod
    @abstractmethod
    def first(cls, solution: Solution) -> Self:
        """On a fit's last day."""

    @classmethod
    def restored(cls, solution: Solution, dates: pd.Index, tensors: dict[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        rows = {name[5:]: x for name, x in tensors.items() if name.startswith("rows/")}
        if {len(x) for x in rows.values()} != {len(dates)}:
            raise ValueError("the filter's rows do not match their dates")
        return cls._restored(solution, DayBlock(dates, rows), tensors)

    @property
    def days(self) -> int:
        return sum(len(x.dates) for x in self.stretches)

    @property
    def dates(self) -> pd.Index:
        return self.stretches[0].dates.append([x.dates for x in self.stretches[1:]])

    def rows(self, name: str) -> Tensor:
        return torch.cat([x.rows[name] for x in self.stretches])

    def like(self, name: str, fitted: Tensor) -> Tensor:
        """The rows that continue a fit's path."""
        if name in self.stretches[0].rows:
            return self.rows(name)
        return fitted.new_full((self.days, *fitted.shape[1:]), torch.nan)

    @abstractmethod
    def variance(self) -> Tensor:
        """(days, assets)"""

    def covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        for dates, rows in self.stretches:
            if day < len(dates):
                return self._covariance_parts({name: x[day] for name, x in rows.items()})
            day -= len(dates)
        raise IndexError(day)

    def extended(
        self,
        solution: Solution,
        new_returns: Any,
        covariates: Any,
        observed_factors: Any,
        particles: int | None,
        device: torch.device,
    ) -> Self:
        last = (self.stretches[-1].dates if self.stretches else solution.labels["dates"])[-1:]
        given = new_returns, covariates, observed_factors
        dates, data = new_days(solution, last, self._usual_size(), *given)
        state, rows = self._filtered(solution, data, particles, device)
        found = {name: torch.stack([x[name] for x in rows]) for name in rows[0]}
        added = DayBlock(dates, found | (data if solution.variational_state else {}))
        _check(added, self._remedy(particles is not None))

        stretches = [*self.stretches, added]
        while len(stretches) > 1 and len(stretches[-2].dates) < 2 * len(stretches[-1].dates):
            both = replace(self, stretches=tuple(stretches[-2:]))
            stretches[-2:] = [DayBlock(both.dates, {name: both.rows(name) for name in added.rows})]
        return replace(self, state=state, stretches=tuple(stretches))

    def tensors(self) -> dict[str, Tensor]:
        rows = {f"rows/{name}": self.rows(name) for name in self.stretches[0].rows}
        return rows | self._state_tensors()

    @classmethod
    @abstractmethod
    def _restored(cls, solution: Solution, days: DayBlock, tensors: dict[str, Tensor]) -> Self: ...

    @abstractmethod
    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _state_tensors(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def _usual_size(self) -> Tensor:
        """Each asset's present volatility, roughly."""

    @abstractmethod
    def _filtered(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[S, list[Row]]: ...

    @abstractmethod
    def _remedy(self, exact: bool) -> str:
        """For a filter that degenerates."""


def data_so_far(solution: Solution, track: FilterHistory | None, name: str) -> Tensor:
    """The `returns`, `covariates` or `observed` of a variational fit and of the days after it."""
    assert solution.variational_state is not None
    later = [x.rows[name] for x in track.stretches] if track else []
    return torch.cat([solution.variational_state.tensors[name], *later])


def _check(added: DayBlock, remedy: str) -> None:
    size = added.rows["scores"][:, 2]
    if count := int((size < _FEWEST_EFFECTIVE).sum()):
        warn(
            f"the filter degenerates on {count:,} of {len(size):,} days, most of all on "
            f"{label(added.dates[int(size.argmin())])}, with {size.min():.1f} effective draws. "
            f"{remedy}",
            DegeneracyWarning,
        )
