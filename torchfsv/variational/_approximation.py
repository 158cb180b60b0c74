"""What every variational approximation q shares: its noise, its mean's coefficients and its ELBO.

An `Approximation` does a family's work, and a `Family` is the `nn.Module` around it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchfsv._utils import require_memory, stream_key
from torchfsv.inference import FactorAnalysis, Problem
from torchfsv.ops.internal import counter_normal
from torchfsv.variational._batch import Batch, ParameterBatch, ProcessValues
from torchfsv.variational._linear import Coefficients
from torchfsv.variational._log_joint import LogJoint
from torchfsv.variational._start import Start, find_start

FIRST_SD = 0.1
"""The first sd of a process's unconstrained parameters, as a share of the size of their steps."""
TYPICAL_PRECISION = 0.3
"""A day's typical information about its log-variance."""
NETWORK_KEY = "_network"
"""What the names of a network's entries in a family's state start with."""

_DRAWS_PER_BATCH = 4

# float32 has too few digits beyond any of these.
_LARGEST_STANDARDISED_MU = 6
_LARGEST_PHI = 1 - 1e-4
_SMALLEST_NU = 2.01
_SMALLEST_LOADING = 1e-6
_SMALLEST_STEP = 0.02


class Approximation(ABC):
    """A variational distribution q for one problem.

    Its noise is a function of the seed and of a purpose, such as "call 3", so it has no generator.
    """

    anchored: ClassVar[bool]
    """Whether a factor's level carries the scale of its loadings: see `LoadingsMap`."""
    draws_per_step: ClassVar[int]
    """How many draws a step of `fit` averages."""
    numbers_per_cell: ClassVar[int]
    """Roughly how many numbers a step holds for each day of each component."""

    def __init__(
        self, problem: Problem, kind: str, seed: int, factor_analysis: FactorAnalysis | None = None
    ) -> None:
        """`kind` is a value of `VB.family`. See `find_start` for `factor_analysis`."""
        self.kind = kind
        self.seed = seed
        self.calls = 0
        """How many training draws there have been."""
        self.buffers: dict[str, Any] = {}
        """The tensors of q that `learn` moves. A `Family` shares this with its own buffers."""

        start = find_start(problem, factor_analysis)
        self.factor_analysis = start.factor_analysis
        self.joint = LogJoint(start, self.anchored)
        self.means = Coefficients(start) if start.regression.known.any() else None
        self.constant = self._shared_constant()
        """The part of the ELBO that depends on no draw and on no parameter of q."""

        unconstrained, step = self.joint.start_coordinates(start)
        self._has_tight_prior = bool((step < _SMALLEST_STEP).any())
        self._build(start, unconstrained, step)

    @classmethod
    def check(cls, problem: Problem, kind: str) -> None:
        """Raise a `ValueError` if this kind of family cannot fit the problem, or has no room to."""
        structure = problem.structure
        if structure.inclusion:
            raise ValueError(
                "variational Bayes cannot fit a SpikeSlab prior, since its draws are never exactly "
                "0: use method='mcmc'"
            )
        days = len(problem.panel.dates)
        assets, factors = structure.zeros.shape
        for_paths = cls.numbers_per_cell * days * (assets + factors)
        if structure.groups.has("rho") or structure.groups.has("skew"):
            for_paths *= 4
        for_factors = (6 * assets + 4 * days) * factors**2
        require_memory(
            torch.float64.itemsize * (for_paths + for_factors),
            f"Fitting {days:,} days of {assets:,} assets with {factors:,} factors",
            "Use fewer factors, or a shorter period",
        )

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """How many numbers shape the distribution of the loadings, the processes and the paths."""

    @abstractmethod
    def draw(self, purpose: str, count: int, *, moments: bool = False) -> Batch:
        """Draw a batch. Without `moments`, the paths need not have their means and variances."""

    @abstractmethod
    def learn(self, batch: Batch, is_kept: Tensor | None = None) -> None:
        """Move whatever the optimiser does not, unless `is_kept`, on the device, is false."""

    @abstractmethod
    def centre(self) -> ParameterBatch:
        """Return a batch of one: the draw with no noise."""

    @abstractmethod
    def draw_posterior(self, count: int) -> tuple[ParameterBatch, Tensor]:
        """Draw the parameters, and the standardised log-variances from which forecasts start.

        Those are (count, 1 or 2, processes): the last day's and, under leverage, the next day's.
        """

    @abstractmethod
    def start_new_days(self, first: int) -> list[Tensor]:
        """Prepare the days from `first` on, when all earlier ones have been trained.

        Returns views of the parameters that the new days will move far.
        """

    @abstractmethod
    def _build(self, start: Start, unconstrained: Tensor, step: Tensor) -> None:
        """Make q, from rough estimates and the result of `LogJoint.start_coordinates`."""

    @property
    def dtype(self) -> torch.dtype:
        return self.joint.data.y.dtype

    @property
    def device(self) -> torch.device:
        return self.joint.data.y.device

    def modules(self) -> dict[str, nn.Module]:
        """Return every module by its name in a family's state. Saved states fix names and order."""
        joint = self.joint
        modules = {
            NETWORK_KEY: joint.network,
            "_data": joint.data,
            "_loadings": joint.loadings_map,
            "_means": self.means,
            "_priors": joint.priors,
            "_coordinates": joint.coordinates,
        }
        return {name: module for name, module in modules.items() if module is not None}

    def extra_state(self) -> dict[str, Any]:
        """Return the state that no tensor holds."""
        return {"seed": self.seed, "calls": self.calls}

    def load_extra_state(self, state: dict[str, Any]) -> None:
        self.seed = state["seed"]
        self.calls = state["calls"]

    def next_call(self) -> str:
        """Count one more training draw, and return the purpose that seeds its noise."""
        self.calls += 1
        return f"call {self.calls}"

    def batches(self, count: int, *, moments: bool = False) -> Iterator[Batch]:
        """Yield `count` draws that are independent of those of training, a few at a time."""
        for done in range(0, count, _DRAWS_PER_BATCH):
            size = min(_DRAWS_PER_BATCH, count - done)
            yield self.draw(f"draw {done}", size, moments=moments)

    def elbo(self, parameters: ParameterBatch, terms: list[Tensor]) -> Tensor:
        """Return a batch's estimate of the evidence lower bound, in the units of the user's data.

            ELBO = E_q[log p(y | h, theta) + log p(h | theta) - log q(h | theta)
                       + log p(theta) - log q(theta)]

        y is the data, h the paths, and theta all the parameters. Each term is a sum over the draws,
        less its share of `constant`. `parameters.terms` holds the processes' log prior and the
        entropy of the Gaussian blocks of q(theta). `terms` holds the first line, and the rest of
        -log q(theta). The log priors of the loadings, the coefficients and the spreads are added
        here.
        """
        priors = [*self.joint.weight_terms(parameters), *self.joint.spread_terms(parameters)]
        terms = [*terms, *parameters.terms, *priors]
        return torch.stack(terms).sum() / len(parameters.value) + self.constant

    @torch.no_grad()
    def needs_double(self) -> bool:
        """Return whether float32 is too coarse, as when factors explain an asset almost wholly."""
        values = ProcessValues(*self.centre().value[0])
        standardised_mu = values.mu - self.joint.data.log_unit
        column_sizes = self.joint.loadings_map.start.abs().amax(0)
        is_extreme = standardised_mu.abs() > _LARGEST_STANDARDISED_MU
        is_extreme |= values.phi.abs() > _LARGEST_PHI
        if values.nu is not None:
            is_extreme |= values.nu < _SMALLEST_NU
        has_tiny_column = bool((column_sizes < _SMALLEST_LOADING).any())
        return self._has_tight_prior or has_tiny_column or bool(is_extreme.any())

    def _noise(self, purpose: str, *shapes: tuple[int, ...]) -> list[Tensor]:
        """Return standard normal tensors of these shapes, cut in order from one stream."""
        sizes = [math.prod(shape) for shape in shapes]
        noise = counter_normal(self.joint.data.y, sum(sizes), stream_key(self.seed, purpose))
        return list(map(Tensor.view, noise.split(sizes), shapes))

    def _with_coefficients(self, parameters: ParameterBatch, noise: Tensor) -> ParameterBatch:
        """Add a draw of the mean's coefficients, if the model has any."""
        if self.means is None:
            return parameters
        coefficients, log_volume = self.means(noise)
        return parameters._replace(coefficients=coefficients, terms=[*parameters.terms, log_volume])

    def _shared_constant(self) -> float:
        """Return the constants of the priors, the changes of variable and the mean's entropy."""
        joint = self.joint
        priors = joint.priors.values()
        parts: list[Any] = [joint.coordinates, joint.loadings_map, self.means, *priors]
        return sum(part.constant for part in parts if part is not None) + joint.data.constant


def mirrored(noise: Tensor, count: int) -> Tensor:
    """Return `count` draws: those of `noise`, which has at least half, then their negatives."""
    return torch.cat([noise, -noise])[:count]
