"""The dynamic filter, after its fit."""

import torch
from torch import Tensor

from torchfsv.dynamic._state import DynamicState
from torchfsv.filtering import FilterHistory, Row
from torchfsv.inference import Solution


class DynamicHistory(FilterHistory[DynamicState]):
    """The days since the fit, which the fit's own filter takes in."""

    fit_has_draws = False

    @classmethod
    def after_fit(cls, solution: Solution) -> "DynamicHistory":
        return cls(DynamicState.after_fit(solution))

    def variance(self) -> Tensor:
        return self.rows("systematic_variance") + self.rows("variance")

    @classmethod
    def _restore_state(
        cls, solution: Solution, tensors: dict[str, Tensor], days: int
    ) -> DynamicState:
        fitted = DynamicState.after_fit(solution)
        belief = tensors["belief"]
        assets = tensors["rows/returns"].shape[1]
        if belief.shape != fitted.packed_belief.shape or assets != len(fitted.scale):
            raise ValueError("the filter's arrays do not match the fit")
        return fitted.after(tensors["rows/returns"], belief)

    def _state_tensors(self) -> dict[str, Tensor]:
        return {"belief": self.state.packed_belief}

    def _rough_volatility(self) -> Tensor:
        if self.blocks:
            rows = self.blocks[-1].rows
            return (rows["systematic_variance"][-1] + rows["variance"][-1]).sqrt()
        columns, diagonal = self.state.day_parts(self.state.belief)
        return (columns[0].square().sum(1) + diagonal).sqrt()

    def _filter_days(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[DynamicState, Row]:
        if particles is not None:
            raise ValueError("a DynamicFSV has no exact filter: use method='filter', or a FactorSV")
        return self.state.advance(data["returns"], solution.seed, device)
