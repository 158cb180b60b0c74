"""What is known on a posterior's last day, where updates and forecasts start."""

from functools import cached_property

from torch import Tensor

from torchfsv.filtering import FilterHistory
from torchfsv.inference import Solution


class LastDay:
    """The last day's draws and filter. A fit has the draws, and an update has the filter.

    Each is made from the other when it is first needed.
    """

    def __init__(
        self, solution: Solution, history: FilterHistory | None, filter_type: type[FilterHistory]
    ) -> None:
        self.solution = solution
        self.history = history
        """The days filtered since the fit, if there are any."""
        self._filter_type = filter_type

    @cached_property
    def draws(self) -> dict[str, Tensor]:
        """The parameters and the last day's states, (chain, draw, ...)."""
        if self.history is None and self._filter_type.fit_has_draws:
            return self.solution.draws
        return self.filter.state.draws(self.solution.seed)

    @cached_property
    def filter(self) -> FilterHistory:
        """The history to go on from. Before any update, it has a state and no days."""
        if self.history is None:
            return self._filter_type.after_fit(self.solution)
        return self.history
