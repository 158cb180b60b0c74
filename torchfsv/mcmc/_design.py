"""A problem as the standardised regression of csrc/core/mcmc/chains.hpp."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._errors import DataError
from torchfsv.data._table import label
from torchfsv.mcmc._priors import gaussian_rows, process_tables, selection_table
from torchfsv.models._beliefs import Shrinkage
from torchfsv.models._coordinates import Coordinates
from torchfsv.models._problem import Problem
from torchfsv.models._static import StaticFit


class Design:
    """What is the same in every chain. A row of coefficients is the loadings, then the mean's."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        structure, scale = problem.structure, problem.scale
        self.assets, self.factors = structure.zeros.shape
        self.observed, self.lags = len(structure.observed), structure.terms.lags

        self.values = scale.new_tensor(problem.panel.values) / scale
        self.modelled = self._modelled_cells()
        covariates = structure.terms.shared(problem.covariates)
        sizes = covariates.square().mean(0).sqrt()
        for names, zero in (
            (structure.terms.names, sizes),
            (structure.observed, structure.factor_scale),
        ):
            for column in (zero == 0).nonzero()[:1]:
                raise DataError(f"the regressor {label(names[int(column)])} is 0 on every day")
        known = torch.cat([pad(problem.observed, (0, self.factors - self.observed)), covariates], 1)
        sizes = torch.cat([structure.factor_scale, sizes])
        self.regressors = known / sizes
        """(days, shared), with 0 for the latent factors."""
        self.unit = pad(scale[:, None] / sizes, (0, self.lags), value=1)
        """(assets, width): turns a coefficient into the user's."""
        self.size = torch.cat([scale, structure.factor_scale])
        """(components): turns a residual or a factor into the user's."""

        self.log_unit = 2 * self.size.log()
        self.process_unit = pad(self.log_unit, (0, int(structure.common)))
        """`log_unit`, and 0 for any common log-variance."""
        none = torch.zeros(len(self.process_unit) - self.assets, dtype=torch.bool)
        self.coordinates = Coordinates(structure, self.process_unit, none)
        priors, settings = process_tables(structure, self.coordinates, self.process_unit)
        self.priors, self.common_priors = priors.tensor_split([len(self.size)], 2)
        self.settings, self.common_settings = settings.tensor_split([len(self.size)], 1)
        self.selection = selection_table(structure)

        self.parts = {"loadings": slice(0, self.factors), "coefficients": slice(self.factors, None)}
        self.free, self.fixed = torch.ones_like(self.unit, dtype=torch.bool), 0 * self.unit
        self.prior_mean, self.prior_precision = 0 * self.unit, (0 * self.unit).diag_embed()
        for name, part in self.parts.items():
            if name in structure.beliefs:
                belief, unit = structure.beliefs[name], self.unit[:, part]
                prior = gaussian_rows(belief, unit)
                self.prior_mean[:, part] = prior.mean
                self.prior_precision[:, part, part] = prior.precision
                self.free[:, part] = not isinstance(belief, Tensor)
                self.fixed[:, part] = structure.with_fixed(name, 0 * unit) / unit
        self.free[:, : self.factors] &= ~(structure.zeros | structure.ones)
        self.leaders: tuple[int, ...] = ()
        loadings = structure.beliefs.get("loadings")
        self.shrinkage = loadings if isinstance(loadings, Shrinkage) else None

    def settle(self, static: StaticFit) -> None:
        """Takes the restrictions that `"auto"` left to the data."""
        self.free[:, self.observed : self.factors] &= ~static.zeros
        self.leaders = static.leaders

    @property
    def prior_shift(self) -> Tensor:
        return (self.prior_precision * self.prior_mean[:, None]).sum(2)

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

    def _modelled_cells(self) -> Tensor:
        """With lags, every day after a series' first full set of them, even if it is missing."""
        seen = ~self.values.isnan()
        if not self.lags:
            return seen
        ready = pad(seen, (0, 0, self.lags, 0)).unfold(0, self.lags, 1).all(2)[:-1]
        modelled = ready.cumsum(0) > 0
        for column in (~(modelled & seen).any(0)).nonzero()[:1]:
            raise DataError(
                f"column {label(self.problem.panel.assets[int(column)])} has no value after "
                f"{self.lags} in a row, which AR({self.lags}) needs"
            )
        return modelled
