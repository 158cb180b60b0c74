"""What PMMH needs of a model, and the case of independent series."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchfsv._utils import require_memory
from torchfsv.inference import Problem, StandardisedRegression, cap_variance_draws
from torchfsv.models import JointNormal, network_of
from torchfsv.ops.internal import (
    GAUSSIAN_NU,
    PROCESS_PARAMETERS,
    concurrent_teams,
    filter_series,
    fit_proposal,
)
from torchfsv.pmmh._space import Guess

Values = dict[str, Tensor]
"""By name: (sets, ...)."""


class Target(ABC):
    blocks: int
    """How many independent parts the posterior has."""
    length: int
    """Of a block's state, which is a draw of its paths."""
    tail: int
    """How many numbers at the end of a state every draw keeps."""
    cells: int
    """How many numbers `paths` needs for each set."""

    @abstractmethod
    def guesses(self) -> dict[str, Guess]: ...

    @abstractmethod
    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        """The log-likelihood, (sets, blocks), and the state, (sets, blocks, length)."""

    @abstractmethod
    def last_states(self, values: Values, tails: Tensor) -> Values: ...

    @abstractmethod
    def paths(self, values: Values, states: Tensor, draws: Values, seed: int) -> dict[str, Tensor]:
        """`Solution.paths`, from a few sets with their whole states. `draws` are the fit's."""


class SeriesTarget(Target):
    """The filter has the EIS proposal. A state is h - mu, with the day after the last."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        structure = problem.structure
        joint = isinstance(structure.specs.get("coefficients"), JointNormal)
        if structure.inclusion or structure.terms.lags or joint:
            raise ValueError(
                "PMMH takes no AR mean, and no SpikeSlab or MultivariateNormal prior: use "
                "method='mcmc'"
            )
        if network_of(problem.model.mean) is not None:
            raise ValueError("PMMH cannot train a network: use method='vb'")
        self._problem, self._device, self._y = problem, device, torch.tensor(problem.panel.values)
        self._x, self._start = (
            structure.terms.shared(problem.covariates),
            structure.initial_variance,
        )
        days, self.blocks = self._y.shape
        self.length, self.tail, self.cells = days + 1, 2, 4 * self._y.numel()

    def guesses(self) -> dict[str, Guess]:
        layout, scale = StandardisedRegression(self._problem), self._problem.scale
        start, residuals, _ = layout.least_squares()
        size, days = residuals.square().nanmean(0).sqrt() * scale, (~self._y.isnan()).sum(0)
        error = (size / days.sqrt())[:, None] / self._x.square().mean(0).sqrt()
        return {
            "mu": (2 * size.log() - 0.3, 0.3),
            "phi": (0.92, 0.04),
            "sigma": (0.25, 0.07),
            "nu": (10.0, 4.0),
            "rho": (0.0, 0.2),
            "skew": (0.0, 0.3),
            "coefficients": (start * layout.unit, error),
        }

    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        mu = values["mu"]
        require_memory(
            64 * self.length * mu.numel()
            + 8 * self.length * particles * min(mu.numel(), concurrent_teams(self._device)),
            f"Running {mu.numel():,} filters of {particles:,} particles",
            "Lower particles, filters or chains",
        )
        # In units of exp(mu / 2), any unit of the returns keeps its digits.
        y = self._standardised(values).transpose(0, 1).flatten(1).to(self._device, torch.float32)
        rows = [
            values.get(name, torch.full_like(mu, GAUSSIAN_NU * (name == "nu")))
            for name in PROCESS_PARAMETERS[1:]
        ]
        parameters = torch.stack([0 * mu, *rows]).flatten(1).to(y)
        inputs = y, parameters, torch.full_like(y[0], self._start.get("", -1))
        daily, path = filter_series(*inputs, fit_proposal(*inputs), particles, key, True)
        total = daily[0].sum(0, dtype=torch.float64).cpu().view_as(mu)
        return total - (~self._y.isnan()).sum(0) * mu / 2, path.T.cpu().unflatten(0, mu.shape)

    def last_states(self, values: Values, tails: Tensor) -> Values:
        last, ahead = (values["mu"][..., None] + tails).unbind(2)
        return {"h_last": last} | ({"h_next": ahead} if "rho" in values else {})

    def paths(self, values: Values, states: Tensor, draws: Values, seed: int) -> dict[str, Tensor]:
        x = states[..., :-1].mT
        h, found = values["mu"][:, None] + x, Values()
        residuals = self._standardised(values) * (-x / 2).exp()
        for name, value in {"h": h, "volatility": (h / 2).exp(), "residual": residuals}.items():
            found |= {f"{name}_mean": value.mean(0), f"{name}_sd": value.std(0, correction=0)}
        return found | {"variance": cap_variance_draws(h.exp()).mean(0)}

    def _standardised(self, values: Values) -> Tensor:
        """(sets, days, series)"""
        mean = self._x @ values["coefficients"].mT if "coefficients" in values else 0
        return (self._y - mean) * (-values["mu"][:, None] / 2).exp()
