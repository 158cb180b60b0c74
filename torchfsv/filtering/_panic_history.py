"""The panic model's filter, after its fit."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torchfsv._utils import random_stream, require_memory
from torchfsv.distributions import NormalErrors
from torchfsv.filtering._history import Row, WeightedHistory, stack_rows
from torchfsv.filtering._panic_draws import (
    CLOUD_ROLES,
    PanicDraws,
    draw_regimes,
    spaced_panic_draws,
)
from torchfsv.filtering._rows import pack_day_scores
from torchfsv.filtering._state import day_key
from torchfsv.inference import Solution, spaced_places
from torchfsv.models import RESIDUAL, PanicFSV
from torchfsv.ops.internal import FilterScores

_STATES_PER_DRAW = 16
_BYTES_PER_CLOUD_ENTRY = 32


@dataclass(frozen=True)
class PanicState:
    """The panic filters of all parameter draws, after a day."""

    parameters: PanicDraws
    cloud: Tensor
    """The last day's particles, as `PanicDraws.filter` packs them."""
    day: int = 0
    """How many days have been filtered."""

    def log_density(self, y: Tensor, step: int, seed: int) -> Tensor:
        """Return the log density, (draws), of the returns `y`, (assets), `step` days ahead."""
        unseen_days = y.new_full((step - 1, len(y)), torch.nan)
        days = torch.cat([unseen_days, y[None]])
        run = self.parameters.filter(days, self.cloud, day_key(seed, self.day))
        return FilterScores(*run.daily).log_density[-1]

    def draws(self, seed: int) -> dict[str, Tensor]:
        """Return `Posterior.draws`: one chain, with several states for each parameter draw."""
        parameters = self.parameters
        stride = max(1, self.cloud.shape[2] // _STATES_PER_DRAW)
        h, regime_probs = parameters.unpack(self.cloud[..., ::stride])
        regimes = draw_regimes(regime_probs, random_stream(seed, f"states {self.day}"))
        draws = {name: x.repeat_interleave(h.shape[1], 0) for name, x in parameters.draws.items()}
        draws["h_last"] = draws["mu"].clone()
        draws |= parameters.last_states(h.flatten(0, 1), regimes.flatten())
        return {name: x[None].contiguous() for name, x in draws.items()}


class PanicHistory(WeightedHistory[PanicState]):
    """The history of the panic model's filter, which goes on from the cloud that the fit left."""

    @classmethod
    def after_fit(cls, solution: Solution) -> "PanicHistory":
        solution.groups.require_supported(
            "the panic filter", roles=(RESIDUAL, *CLOUD_ROLES), laws=(NormalErrors,)
        )
        cloud = solution.paths["cloud"]
        max_panic = cast(PanicFSV, solution.model).max_panic
        parameters = spaced_panic_draws(solution.draws, max_panic, count=len(cloud))
        return cls(PanicState(parameters, cloud))

    def variance(self) -> Tensor:
        return self.rows("covariance").diagonal(dim1=1, dim2=2)

    @classmethod
    def _restore_state(
        cls, solution: Solution, tensors: dict[str, Tensor], days: int
    ) -> PanicState:
        fitted = cls.after_fit(solution).state
        cloud = tensors["cloud"]
        if cloud.shape[:-1] != fitted.cloud.shape[:-1]:
            raise ValueError("the filter's arrays do not match the fit")
        return replace(fitted, cloud=cloud, day=days)

    def _state_tensors(self) -> dict[str, Tensor]:
        return {"cloud": self.state.cloud}

    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]:
        return dense_parts(row["covariance"])

    def _rough_volatility(self) -> Tensor:
        parameters = self.state.parameters
        h, regime_probs = parameters.unpack(self.state.cloud[..., :1])
        return parameters.covariance(h.exp(), regime_probs).diagonal().sqrt()

    def _filter_days(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[PanicState, Row]:
        """Go on from the cloud, which is first resized to any other number of `particles`."""
        parameters = self.state.parameters
        cloud = self.state.cloud
        if particles is not None and particles != cloud.shape[2]:
            cloud = _resize_cloud(cloud, particles)
        rows = []
        for day, y in enumerate(data["returns"], self.state.day):
            run = parameters.filter(y[None].to(device), cloud, day_key(solution.seed, day))
            scores = FilterScores(*run.daily.squeeze(1).cpu())
            cloud = run.cloud.cpu()
            h, regime_probs = parameters.unpack(cloud)
            row = parameters.day_row(
                y, h, regime_probs, random_stream(solution.seed, f"means {day}")
            )
            # No later day is known yet, so the smoothed probabilities are the filtered ones.
            row["panic_filtered"] = row["panic_smoothed"]
            row["scores"] = pack_day_scores(scores.log_density, scores.effective_size)
            rows.append(row)
        return PanicState(parameters, cloud, self.state.day + len(rows)), stack_rows(rows)

    def _remedy(self, exact: bool) -> str:
        return "Pass method='exact' with more particles"


def dense_parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return a covariance matrix as `covariance_parts`: its Cholesky factor, and zeros."""
    return torch.linalg.cholesky(matrix)[None], matrix.new_zeros(len(matrix))


def _resize_cloud(cloud: Tensor, particles: int) -> Tensor:
    """Return that many evenly spaced particles of a cloud, with repeats if it has fewer."""
    require_memory(
        _BYTES_PER_CLOUD_ENTRY * particles * cloud.shape[:2].numel(),
        f"{particles:,} particles",
        "Use fewer",
    )
    return cloud[..., spaced_places(particles, total=cloud.shape[2])]
