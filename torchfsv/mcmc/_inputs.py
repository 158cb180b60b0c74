"""A problem as the standardised regression of csrc/core/mcmc/chains.hpp."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.inference import Coordinates, FactorAnalysis, Problem, StandardisedRegression
from torchfsv.mcmc._priors import process_tables, require_samplable, selection_table
from torchfsv.models import Shrinkage


class SweepInputs(StandardisedRegression):
    """What is the same in every chain."""

    def __init__(self, problem: Problem) -> None:
        require_samplable(problem)
        super().__init__(problem)
        structure = problem.structure
        self.log_unit = 2 * self.size.log()
        self.process_unit = pad(self.log_unit, (0, int(structure.common)))
        """`log_unit`, and 0 for any common log-variance."""
        none = torch.zeros(len(self.process_unit) - self.assets, dtype=torch.bool)
        self.coordinates = Coordinates(structure, self.process_unit, none)
        priors, settings = process_tables(structure, self.coordinates, self.process_unit)
        self.priors, self.common_priors = priors.tensor_split([len(self.size)], 2)
        self.settings, self.common_settings = settings.tensor_split([len(self.size)], 1)
        self.selection = selection_table(structure)

        self.leaders: tuple[int, ...] = ()
        loadings = structure.specs.get("loadings")
        self.shrinkage = loadings if isinstance(loadings, Shrinkage) else None

    def settle(self, static: FactorAnalysis) -> None:
        """Takes the restrictions that `"auto"` left to the data."""
        self.free[:, self.observed : self.factors] &= ~static.zeros
        self.leaders = static.leaders

    def tables(self) -> dict[str, Tensor]:
        """All that defines the posterior."""
        names = (
            "values",
            "regressors",
            "priors",
            "selection",
            "settings",
            "common_priors",
            "common_settings",
            "fixed",
            "prior_mean",
            "prior_precision",
        )
        return {name: getattr(self, name) for name in names} | {"zeros": self.structure.zeros}
