"""What every model is to an engine."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv.distributions import REAL, Domain
from torchfsv.models._groups import RESIDUAL, ProcessGroup, ProcessGroups
from torchfsv.models._means import Terms
from torchfsv.models._specs import ParameterSpec, fixed_values, resolve
from torchfsv.models._spike_slab import Inclusion
from torchfsv.models._spread import SpreadPrior
from torchfsv.models._variables import STATES, VARIABLES, inclusion_key


@dataclass(frozen=True)
class Structure:
    """A model applied to a set of assets, with every default and shape settled."""

    groups: ProcessGroups
    specs: dict[str, ParameterSpec]
    """Each parameter's prior or fixed values, by its name in `Posterior.draws`. A constant mean's
    `coefficients` is (assets). An `SV` has no `loadings`."""
    domains: dict[str, Domain]
    """By the same names. A parameter that is left out may be any real number."""
    zeros: Tensor
    """(assets, factors): where the loadings are restricted to 0."""
    factor_scale: Tensor
    """(factors): 1, or the sd of the observed factor or of the leader whose units it takes."""
    factor_names: pd.Index
    pattern: str = "none"
    """The name of the restriction on the loadings, or "mask"."""
    observed: tuple[object, ...] = ()
    """The names of the first factors, whose values are data."""
    anchors: tuple[int, ...] = ()
    """For each of the first factors, the asset whose loading on it is 1."""
    pinned: dict[str, Tensor] = field(default_factory=dict)
    """For some parameters, the processes where it is 0 whatever its spec says."""
    terms: Terms = field(default_factory=Terms)
    """The regressors of a linear mean."""
    inclusion: dict[str, Inclusion] = field(default_factory=dict)
    """For the parameters with a spike at 0. Their spec is the slab."""
    inputs: tuple[object, ...] = ()
    """The names of the covariates, if the mean is a network."""
    spread_prior: SpreadPrior | None = None
    """The processes whose spec of `sigma` is on their log-variance's stationary sd."""

    @property
    def features(self) -> frozenset[str]:
        """Everything that the model uses, for code that supports only some of it.

        That is the name of each parameter, and of each field here or in a group that differs from
        its default. So a new parameter or field is a new feature without anyone listing it, and a
        test of `features <= SUPPORTED` turns it away.
        """
        found = set(self.specs) | _fields_in_use(self)
        for group in self.groups:
            found |= _fields_in_use(group) - {"first_column"}
        return frozenset(found)

    @property
    def factors_with_level(self) -> int:
        """How many first factors are observed or anchored. The loadings carry the others' scale."""
        return len(self.observed) + len(self.anchors)

    @property
    def ones(self) -> Tensor:
        """(assets, factors): where the loadings are restricted to 1."""
        ones = torch.zeros_like(self.zeros)
        ones[list(self.anchors), range(len(self.anchors))] = True
        return ones

    def unknown_names(self, names: set[str]) -> list[str]:
        """Return the names, sorted, that no draw from this model could hold."""
        probabilities = {inclusion_key(name) for name in self.inclusion}
        return sorted(names - self.specs.keys() - STATES - probabilities)

    def inclusion_owner(self, name: str) -> str:
        """Return the parameter whose inclusion probability `name` uses.

        It is the residuals' parameter of the same kind if their priors agree, and else its own.
        """
        of_residuals = RESIDUAL.key(VARIABLES[name].quantity)
        shared = self.inclusion.get(of_residuals) == self.inclusion[name]
        return of_residuals if shared else name

    def spread_group(self, name: str) -> ProcessGroup | None:
        """Return the group whose `sigma` is `name`, if `spread_prior` covers any of it."""
        if self.spread_prior is None:
            return None
        for group in self.groups:
            if name == group.key("sigma") and self.spread_prior.covered[group.columns].any():
                return group
        return None

    def sigma_multiple(self, group: ProcessGroup, values: Mapping[str, Tensor]) -> Tensor:
        """Return what turns a draw from the spec of a group's sigma into one given its phi."""
        assert self.spread_prior is not None
        phi = values[group.key("phi")] * self.spread_prior.covered[group.columns]
        return self.spread_prior.sigma_multiple(phi)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of one draw of a parameter."""
        sizes = {group.role.axis: group.size for group in self.groups}
        sizes["factors"] = len(self.factor_names)
        sizes["regressors"] = len(self.terms.names)
        return tuple(sizes[axis] for axis in VARIABLES[name].axes)

    def checked_value(self, name: str, value: object) -> Tensor:
        """Return a user's value for a parameter, as float64 in the shape of one draw."""
        shape = self.shape(name)
        domain = self.domains.get(name, REAL)
        values = fixed_values(name, value, domain)
        if name == "coefficients" and shape[1] == 1 and values.dim() == 1:
            values = values[:, None]
        result = resolve(name, values, shape, domain)
        assert isinstance(result, Tensor)
        return result

    def restricted(self, loadings: Tensor) -> Tensor:
        """Return the loadings with their restricted entries set to 0 or 1."""
        return loadings.masked_fill(self.zeros, 0).masked_fill(self.ones, 1)

    def stored(self, name: str, value: Tensor) -> Tensor:
        """Return a parameter's value with its restrictions applied, as the draws hold it."""
        if name == "loadings":
            return self.restricted(value)
        if name in self.pinned:
            return value.masked_fill(self.pinned[name], 0)
        return value

    def with_fixed(self, name: str, draws: Tensor) -> Tensor:
        """Return the draws, or the user's own unrounded values if the parameter is fixed."""
        spec = self.specs[name]
        if isinstance(spec, Tensor):
            draws = spec.reshape(self.shape(name)).expand_as(draws)
        return self.stored(name, draws)


def _fields_in_use(record: Any) -> set[str]:
    """Return the optional fields of a dataclass that differ from their defaults."""
    used = set()
    for entry in fields(record):
        default = entry.default
        if entry.default_factory is not MISSING:
            default = entry.default_factory()
        if default is not MISSING and getattr(record, entry.name) != default:
            used.add(entry.name)
    return used
