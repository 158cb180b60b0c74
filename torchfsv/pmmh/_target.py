"""What PMMH needs of a model."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchfsv.distributions import ErrorLaw
from torchfsv.inference import Problem
from torchfsv.models import Role
from torchfsv.pmmh._space import Guess, Values


class Target(ABC):
    """A model's particle filter, and what a fit reports from the filter's trajectories.

    The posterior is a product of independent *blocks*, and a chain accepts or rejects each apart.
    A *trajectory* is one draw of a block's latent states on all days, as a flat vector. Its *end*
    is the part that gives the last day's states.

    The chains live on the host, and only the filters run on the device. A chain's next proposal
    depends on whether the last was accepted, so each call of `estimate` waits for the device once.
    """

    roles: ClassVar[tuple[Role, ...]]
    """The roles that the filter's kernel has."""
    laws: ClassVar[tuple[type[ErrorLaw], ...]]
    """The laws of the errors that the filter's kernel has."""

    blocks: int
    trajectory_size: int
    end_size: int
    working_size: int
    """How many numbers `paths` holds in memory for each draw."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self._problem = problem
        self._device = device
        self._returns = torch.tensor(problem.panel.values, device="cpu")
        self._days_seen = (~self._returns.isnan()).sum(0)

    @abstractmethod
    def guesses(self) -> dict[str, Guess]:
        """Return a rough estimate of every parameter that the model may have."""

    @abstractmethod
    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        """Run a filter for each draw of the parameters, with the noise of `key`.

        Return the log of its unbiased estimate of the likelihood, (draws, blocks), and one of its
        trajectories, drawn by weight, (draws, blocks, trajectory_size).
        """

    @abstractmethod
    def last_states(self, values: Values, ends: Tensor) -> Values:
        """Return the states in `Posterior.draws`. `ends` is (draws, blocks, end_size)."""

    @abstractmethod
    def paths(
        self, values: Values, trajectories: Tensor, draws: dict[str, Tensor], seed: int
    ) -> dict[str, Tensor]:
        """Return `Solution.paths`, from a few `values` with their whole `trajectories`.

        `draws` are all those of the fit, (chain, draw, ...).
        """


def to_host(*results: Tensor) -> list[Tensor]:
    """Return the results of one device on the CPU, after a single wait."""
    *earlier, last = results
    # The device makes its copies in order, so these have arrived once the last has.
    copies = [result.to("cpu", non_blocking=True) for result in earlier]
    return [*copies, last.cpu()]
