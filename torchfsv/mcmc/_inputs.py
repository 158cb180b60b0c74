"""A problem as the standardised regression of csrc/core/mcmc/chains.hpp."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.inference import Coordinates, FactorAnalysis, Problem, StandardisedRegression
from torchfsv.mcmc._priors import prior_table, selection_table, settings_table
from torchfsv.mcmc._support import require_conjugate_regression, require_kernels
from torchfsv.models import Role, ScaledColumns, Shrinkage


class SweepInputs(StandardisedRegression):
    """The data and the priors, which are the same in every chain.

    Building it raises a `ValueError` if MCMC cannot fit the problem.
    """

    def __init__(self, problem: Problem) -> None:
        require_conjugate_regression(problem.structure)
        super().__init__(problem)
        self.groups = self.structure.groups
        require_kernels(self.groups)
        self.days = len(self.values)
        self.components = self.groups.component_count
        self._set_process_tables()

        loadings = self.structure.specs.get("loadings")
        self.shrinkage = loadings if isinstance(loadings, Shrinkage) else None
        self.scales = loadings if isinstance(loadings, ScaledColumns) else None
        self.leaders: tuple[int, ...] = ()
        """For each of the first factors, the asset whose loading on it is made positive."""

    def settle(self, analysis: FactorAnalysis) -> None:
        """Take the restrictions that `restrict="auto"` left to the data."""
        self.free[:, self.observed : self.factors] &= ~analysis.zeros
        self.leaders = analysis.leaders

    def columns_of(self, role: Role) -> slice:
        """Return a role's columns among the processes. There are none if the model lacks it."""
        return self.groups[role].columns if role in self.groups else slice(0, 0)

    def offset_tables(self, role: Role) -> dict[str, Tensor]:
        """Return an offset's columns of the tables, by their names in the sweep."""
        columns = self.columns_of(role)
        return {
            role.key("priors"): self.priors[..., columns],
            role.key("settings"): self.process_settings[:, columns],
        }

    def component_tables(self) -> dict[str, Tensor]:
        """Return the components' columns of the tables, by their names in the sweep."""
        return {
            "priors": self.priors[..., : self.components],
            "selection": self.selection,
            "settings": self.process_settings[:, : self.components],
        }

    def on_spread(self, columns: slice) -> Tensor:
        """Return (1, those processes): 1 where sigma's prior is on the stationary sd.

        It has no row if that holds for none of them.
        """
        prior = self.structure.spread_prior
        covered = 0 * self.process_log_unit if prior is None else prior.covered
        row = covered[None, columns]
        return row if row.any() else row[:0]

    def _set_process_tables(self) -> None:
        self.log_unit = 2 * self.size.log()
        """(components): added to a log-variance or to mu, it gives the user's units."""
        self.process_log_unit = pad(self.log_unit, (0, self.groups.size - self.components))
        """(processes): `log_unit`, then 0 for each offset."""
        none_carries_scale = torch.zeros_like(
            self.process_log_unit[self.assets :], dtype=torch.bool
        )
        self.coordinates = Coordinates(self.structure, self.process_log_unit, none_carries_scale)
        self.priors = prior_table(self.coordinates)
        """(parameters, `PriorTerm`, processes)"""
        self.process_settings = settings_table(self.groups, self.coordinates, self.process_log_unit)
        """(`Setting`, processes)"""
        self.selection = selection_table(self.structure)
        """(`SELECTABLE`, `SelectionRow`, components)"""
