"""The results of a `DynamicFSV`, whose loadings belong to a day."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfsv.data import label
from torchfsv.dynamic import DaysAhead, DynamicState, Replay
from torchfsv.filtering import FilterHistory
from torchfsv.inference import Solution
from torchfsv.ops.internal import DynamicBelief
from torchfsv.posterior._fitted_days import FittedDays
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._results import FitResults
from torchfsv.risk import CovarianceParts, DrawnParts, variances


class _FilteredDays(FittedDays):
    """The fitted days' variances are kept, and their covariances come from filtering them again."""

    def __init__(self, solution: Solution, parts_on: Callable[[int], CovarianceParts]) -> None:
        super().__init__(solution)
        self._parts_on = parts_on

    def variance(self) -> Tensor:
        return self.path("systematic_variance") + self.path("variance")

    def covariance_parts(self, day: int) -> CovarianceParts:
        return self._parts_on(day)


class _Beliefs:
    """The filter's belief after each day, fitted or later."""

    def __init__(self, last_day: LastDay) -> None:
        self._solution = last_day.solution
        self._history = last_day.filter
        self.state: DynamicState = last_day.filter.state

    def returns(self) -> Tensor:
        return self._history.continue_path("returns", self._solution.paths["returns"])

    def after(self, day: int) -> DynamicBelief:
        return self.state.belief if day == self.state.day - 1 else self._replay.belief_after(day)

    def covariance_parts(self, day: int) -> CovarianceParts:
        return self.state.day_parts(self.after(day))

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self.state, self._solution.paths["first_belief"], self.returns())


class DynamicResults(FitResults):
    """Every day's figures are given the days up to it, and the learned parameters."""

    def __init__(self, solution: Solution, history: FilterHistory | None = None) -> None:
        super().__init__(solution, history)
        self._beliefs = _Beliefs(self.last_day)
        self.fitted = _FilteredDays(solution, self._beliefs.covariance_parts)

    @property
    def summarised_draws(self) -> dict[str, Tensor]:
        return self.draws

    @property
    def summarised_are_old(self) -> bool:
        return False

    def loadings_on(self, day: int) -> Tensor:
        return self._beliefs.state.loadings(self._beliefs.after(day))

    def covariance_parts(self, day: int) -> CovarianceParts:
        return self._beliefs.covariance_parts(day)

    def present_sd(self) -> Tensor:
        """Leverage may raise the next day's sd well above the last day's, so both count."""
        next_day = DaysAhead(self._beliefs.state).covariance_parts(1)
        return super().present_sd().maximum(variances(next_day).sqrt())

    def drawn_parts(self, date: Any) -> DrawnParts:
        day = self.position(date)
        if day != self.days - 1:
            raise KeyError(f"a DynamicFSV draws only its last day, not {label(self.dates[day])}")
        return super().drawn_parts(date)

    def all_data(self, name: str) -> Tensor | None:
        if name == "returns":
            return self._beliefs.returns()
        return torch.empty(self.days, 0, dtype=torch.float64, device="cpu")
