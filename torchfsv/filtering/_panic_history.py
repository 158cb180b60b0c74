"""The panic model's filter, after its fit."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfsv._utils import random_stream, require_memory, stream_key
from torchfsv.filtering._history import DayBlock, FilterHistory, Row
from torchfsv.filtering._panic_draws import PanicDraws, draw_regimes, spaced_panic_draws
from torchfsv.filtering._state import log_mean
from torchfsv.inference import Solution
from torchfsv.models import PanicFSV

_STATES_PER_SET = 16


@dataclass(frozen=True)
class PanicState:
    sets: PanicDraws
    cloud: Tensor
    """As `panic_filter` gives it."""
    day: int = 0
    """How many days have been filtered."""

    def log_density(self, y: Tensor, step: int, seed: int) -> Tensor:
        """(sets): of the returns `step` days ahead."""
        days = torch.cat([y.new_full((step - 1, len(y)), torch.nan), y[None]])
        return self.sets.filter(days, self.cloud, stream_key(seed, f"day {self.day}")).daily[0, -1]

    def draws(self, seed: int) -> dict[str, Tensor]:
        """As `Posterior.draws`: each set with several draws of its states."""
        stride = max(1, self.cloud.shape[2] // _STATES_PER_SET)
        h, odds = self.sets.unpack(self.cloud[..., ::stride])
        regimes = draw_regimes(odds, random_stream(seed, f"states {self.day}"))
        draws = {name: x.repeat_interleave(h.shape[1], 0) for name, x in self.sets.draws.items()}
        draws |= {"h_last": draws["mu"].clone()} | self.sets.states(
            h.flatten(0, 1), regimes.flatten()
        )
        return {name: x[None].contiguous() for name, x in draws.items()}


class PanicHistory(FilterHistory[PanicState]):
    @classmethod
    def first(cls, solution: Solution) -> "PanicHistory":
        assert isinstance(solution.model, PanicFSV)
        cloud = solution.paths["cloud"]
        return cls(
            PanicState(
                spaced_panic_draws(solution.draws, solution.model.max_panic, len(cloud)), cloud
            )
        )

    @classmethod
    def _restored(
        cls, solution: Solution, days: DayBlock, tensors: dict[str, Tensor]
    ) -> "PanicHistory":
        state, cloud = cls.first(solution).state, tensors["cloud"]
        if cloud.shape[:-1] != state.cloud.shape[:-1]:
            raise ValueError("the filter's arrays do not match the fit")
        return cls(replace(state, cloud=cloud, day=len(days.dates)), (days,))

    def variance(self) -> Tensor:
        return self.rows("covariance").diagonal(0, 1, 2)

    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]:
        return dense_parts(row["covariance"])

    def _state_tensors(self) -> dict[str, Tensor]:
        return {"cloud": self.state.cloud}

    def _usual_size(self) -> Tensor:
        h, odds = (sets := self.state.sets).unpack(self.state.cloud[..., :1])
        return sets.covariance(h.exp(), odds).diagonal().sqrt()

    def _filtered(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[PanicState, list[Row]]:
        sets, cloud, rows = self.state.sets, self.state.cloud, []
        if particles is not None and particles != (count := cloud.shape[2]):
            require_memory(
                32 * particles * cloud[..., 0].numel(), f"{particles:,} particles", "Use fewer"
            )
            cloud = cloud[..., (2 * torch.arange(particles) + 1) * count // (2 * particles)]
        for day, y in enumerate(data["returns"], self.state.day):
            run = sets.filter(y[None].to(device), cloud, stream_key(solution.seed, f"day {day}"))
            (density, size), cloud = run.daily[:, 0].cpu(), run.cloud.cpu()
            row = sets.describe(
                y, *sets.unpack(cloud), random_stream(solution.seed, f"means {day}")
            )
            scores = torch.stack([*log_mean(density), size.mean()])
            rows.append(row | {"panic_filtered": row["panic_smoothed"], "scores": scores})
        return PanicState(sets, cloud, self.state.day + len(rows)), rows

    def _remedy(self, exact: bool) -> str:
        return "Pass method='exact' with more particles"


def dense_parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A covariance matrix as columns and a diagonal."""
    return torch.linalg.cholesky(matrix)[None], matrix.new_zeros(len(matrix))
