"""The variational families: an `Approximation` as a module that torch can train, move and save."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfsv._utils import one_of, resolve_seed, whole_number
from torchfsv.inference import FactorAnalysis, Problem, make_problem
from torchfsv.models import Model
from torchfsv.variational._approximation import Approximation
from torchfsv.variational._sites import SITES, SitesApproximation, checked_rate
from torchfsv.variational._structured import KINDS, StructuredApproximation

APPROXIMATIONS: dict[str, type[Approximation]] = {
    SITES: SitesApproximation,
    **dict.fromkeys(KINDS, StructuredApproximation),
}
"""The class that serves each value of `VB.family`."""


class Family(nn.Module):
    """The module around an approximation, which `approximation_of` hands out.

    `GaussianSites` and `StructuredFamily` add a constructor for users. `make_family` is the one for
    a `Problem`.
    """

    def __init__(self, approximation: Approximation) -> None:
        super().__init__()
        self._approximation = approximation
        for name, module in approximation.modules().items():
            self.add_module(name, module)
        for name, value in approximation.buffers.items():
            self.register_buffer(name, value)
        # `to` replaces the buffers, and so does a step of the sites. Each must see the other's.
        approximation.buffers = self._buffers
        if not approximation.needs_double():
            self.float()

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution of the loadings, the processes and the paths."""
        return self._approximation.parameter_count

    def forward(self, draws: int = 1) -> Tensor:
        """Estimate the ELBO, with every constant included.

        Args:
            draws: how many draws to average. Their parameters come in mirrored pairs, which cancels
                much of the gradient's noise.

        Returns:
            A scalar to maximise. Each call uses new noise.

        Raises:
            TypeError: if `draws` is not a whole number.
            ValueError: if `draws` is below 1.
        """
        approximation = self._approximation
        batch = approximation.draw(approximation.next_call(), whole_number("draws", draws, 1))
        if self.training:
            approximation.learn(batch)
        return batch.elbo

    @torch.no_grad()
    def elbo(self, draws: int = 100) -> float:
        """Estimate the ELBO finely, without a gradient. The family does not change.

        Args:
            draws: how many draws to average.

        Returns:
            The estimate, with every constant included.

        Raises:
            TypeError: if `draws` is not a whole number.
            ValueError: if `draws` is below 1.
        """
        count = whole_number("draws", draws, 1)
        batches = self._approximation.batches(count)
        return math.fsum(float(batch.elbo) * batch.size for batch in batches) / count

    def get_extra_state(self) -> dict[str, Any]:
        return self._approximation.extra_state()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._approximation.load_extra_state(state)


class GaussianSites(Family):
    """The variational posterior of a model for one panel of returns.

    Calling it gives an estimate of the ELBO, to be maximised by any optimiser:

        family = GaussianSites(model, returns, seed=0)
        optimiser = torch.optim.Adam(family.parameters(), lr=0.03)
        for _ in range(500):
            optimiser.zero_grad()
            (-family()).backward()
            optimiser.step()
        posterior = Posterior.from_family(family)

    Each log-variance path is its AR(1) prior times one Gaussian site a day. The sites are buffers.
    As batch normalisation's statistics do, they move at each draw in `train()` mode.

    Args:
        model: an `SV` or a `FactorSV`.
        returns: (days, assets), in any form that `fit` takes.
        seed: makes the draws repeatable.
        rate: the share of the way to their target that the sites move at each draw. Lower it
            together with the learning rate.
        covariates: (days, covariates), for a `Regression` or a network as the mean.
        observed_factors: (days, count): the values of the model's first factors.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        ValueError: if variational Bayes cannot fit this model, or `rate` is not between 0 and 1.
        TooLargeError: if training would need more memory than is free.
    """

    _approximation: SitesApproximation

    def __init__(
        self,
        model: Model,
        returns: Any,
        *,
        seed: int | None = None,
        rate: float = 0.1,
        covariates: Any = None,
        observed_factors: Any = None,
    ) -> None:
        rate = checked_rate(rate)
        problem = make_problem(model, returns, covariates, observed_factors)
        super().__init__(_approximate(problem, SITES, resolve_seed(seed)))
        self.rate = rate

    @property
    def rate(self) -> float:
        """The step size of the sites, between 0 and 1."""
        return self._approximation.rate

    @rate.setter
    def rate(self, value: float) -> None:
        self._approximation.rate = checked_rate(value)


class StructuredFamily(Family):
    """A family of Gunawan, Kohn and Nott (2021). It is called and trained as `GaussianSites` is.

    Args:
        model: an `SV` or a `FactorSV`.
        returns: (days, assets), in any form that `fit` takes.
        family: in all but `"mean-field"`, each process and its path are a `ConditionalGaussian`.
            `"q1"` has a `YeoJohnsonCopula` for the loadings and one for the factors. `"q2"` has one
            for each factor together with its loadings. `"q3"` integrates the factors out.
            `"mean-field"` is a Gaussian with a diagonal covariance.
        seed: makes the draws repeatable.
        covariates: (days, covariates), for a `Regression` or a network as the mean.
        observed_factors: (days, count): the values of the model's first factors.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        ValueError: if the family is unknown, or cannot fit this model.
        TooLargeError: if training would need more memory than is free.
    """

    def __init__(
        self,
        model: Model,
        returns: Any,
        family: str = "q3",
        *,
        seed: int | None = None,
        covariates: Any = None,
        observed_factors: Any = None,
    ) -> None:
        kind = one_of("family", family, KINDS)
        problem = make_problem(model, returns, covariates, observed_factors)
        super().__init__(_approximate(problem, kind, resolve_seed(seed)))


def make_family(
    problem: Problem, kind: str, seed: int, factor_analysis: FactorAnalysis | None = None
) -> Family:
    """Return a family of this kind for a problem. See `find_start` for `factor_analysis`."""
    return Family(_approximate(problem, kind, seed, factor_analysis))


def approximation_of(family: Family) -> Approximation:
    """Return the object that does a family's work. It shares the family's tensors."""
    return family._approximation


def panel_shape(family: Family) -> tuple[int, int]:
    """Return the numbers of days and of assets."""
    joint = approximation_of(family).joint
    return joint.days, joint.assets


def observed_cells(family: Family) -> float:
    """Return how many returns the likelihood counts."""
    joint = approximation_of(family).joint
    return float(joint.data.observed_days[: joint.assets].sum())


def given_mean(family: Family) -> Tensor | None:
    """Return the mean that `set_given_mean` last set, if any."""
    return approximation_of(family).joint.given_mean


def set_given_mean(family: Family, mean: Tensor) -> None:
    """Subtract `mean`, (days, assets) in the user's units, from the returns in later draws."""
    approximation_of(family).joint.given_mean = mean


def _approximate(
    problem: Problem, kind: str, seed: int, factor_analysis: FactorAnalysis | None = None
) -> Approximation:
    approximation_type = APPROXIMATIONS[kind]
    approximation_type.check(problem, kind)
    return approximation_type(problem, kind, seed, factor_analysis)
