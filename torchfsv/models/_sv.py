"""The univariate stochastic volatility model."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Beta, Distribution, HalfNormal, Normal

from torchfsv._utils import first_few, flag, one_of, positive_number
from torchfsv.distributions import ERROR_LAWS, Domain, process_domains
from torchfsv.models._groups import RESIDUAL, ProcessGroup, ProcessGroups, Role
from torchfsv.models._means import checked_mean
from torchfsv.models._model import Model, ModelTraits
from torchfsv.models._specs import PriorOrValue, by_name, describe, resolve, store
from torchfsv.models._spike_slab import Inclusion, SpikeSlab
from torchfsv.models._structure import Structure
from torchfsv.models._variables import SELECTABLE

_PARAMETER_ARGUMENTS = ("mu", "phi", "sigma", "sigma2", "nu", "rho", "skew")


class SV(Model):
    """Stochastic volatility. Fitted alone, it treats each column as an independent series.

        y_t     = mean + exp(h_t / 2) e_t               e_t has mean 0 and variance 1
        h_{t+1} = mu + phi (h_t - mu) + sigma eta_t

    Each parameter takes a torch or Pyro distribution, which is truncated to its valid range, or a
    number, which fixes it. Either may hold one value for each series. Inside a `FactorSV`,
    `FactorScales` changes the defaults of `phi` and `sigma`.

    Args:
        tails: `"normal"`, `"t"`, or `"skew-t"` for a `SkewT`.
        leverage: whether eta_t is correlated with the Gaussian part of e_t.
        mean: `None` for zero, `Constant()`, `AR(p)` or `Regression()`; or under VB any
            `nn.Module` from (days, covariates) to (days, assets).
        mu: the level of the log-variance, in the returns' units. By default it is normal, with
            variance 10 around the log of the series' variance.
        phi: the persistence. A `Beta` is on (phi + 1) / 2. The default is `Beta(20, 1.5)`.
        sigma: the sd of the log-variance's shocks; 0 gives a constant variance. The default is
            `HalfNormal(1)`.
        sigma2: the same as a variance, in place of `sigma`.
        nu: the degrees of freedom: above 2, or above 4 unless `skew` is fixed at 0. The default is
            `Exponential(0.1)`.
        rho: the leverage correlation. A `Beta` is on (rho + 1) / 2. The default is `Beta(4, 4)`.
        skew: that of the `SkewT`. The default is `Normal(0, 1)`. This and `rho` may be a
            `SpikeSlab`.
        constant: the series whose variance is constant whatever `sigma` says: a list of their
            names, or a boolean for each series.
        initial_variance: of h on the day before the first. It frees `phi` from (-1, 1). By default
            h starts from its stationary distribution.

    Raises:
        TypeError: if a parameter is given anything but a prior or numbers.
        ValueError: if a value or a prior lies outside the parameter's valid range, or is given for
            a parameter that these `tails` and `leverage` do not have.
    """

    mu: Distribution | Tensor | None
    phi: Distribution | Tensor | None
    sigma: Distribution | Tensor | None
    sigma2: Distribution | Tensor | None
    nu: Distribution | Tensor | None
    rho: Distribution | SpikeSlab | Tensor | None
    skew: Distribution | SpikeSlab | Tensor | None

    def __init__(
        self,
        tails: str = "normal",
        leverage: bool = False,
        mean: nn.Module | None = None,
        *,
        mu: PriorOrValue = None,
        phi: PriorOrValue = None,
        sigma: PriorOrValue = None,
        sigma2: PriorOrValue = None,
        nu: PriorOrValue = None,
        rho: PriorOrValue | SpikeSlab = None,
        skew: PriorOrValue | SpikeSlab = None,
        constant: Sequence[Any] | None = None,
        initial_variance: float | None = None,
    ) -> None:
        super().__init__()
        self.tails = one_of("tails", tails, ERROR_LAWS)
        self.leverage = flag("leverage", leverage)
        self.mean = checked_mean(mean)
        # skew comes first, since it decides the domain of nu.
        given = {
            "skew": skew,
            "mu": mu,
            "phi": phi,
            "sigma": sigma,
            "sigma2": sigma2,
            "nu": nu,
            "rho": rho,
        }
        self._refuse_unused({name for name, value in given.items() if value is not None})
        self.constant = _checked_constant(constant)
        self.initial_variance = initial_variance
        if initial_variance is not None:
            self.initial_variance = positive_number("initial_variance", initial_variance)
        for name, value in given.items():
            self._store(name, value)
        if initial_variance is not None and self._has_constant_variance():
            raise ValueError("a constant variance cannot have an initial_variance")

    def extra_repr(self) -> str:
        shown = ["tails", "leverage"] if self.leverage else ["tails"]
        shown += [*_PARAMETER_ARGUMENTS, "constant", "initial_variance"]
        return ", ".join(describe(self, *shown))

    def _refuse_unused(self, given: set[str]) -> None:
        """Raise if a parameter is given that this process does not have."""
        if {"sigma", "sigma2"} <= given:
            raise ValueError("give sigma or sigma2, not both")
        unused = given - set(ERROR_LAWS[self.tails].parameters)
        for law in ERROR_LAWS.values():
            for name in law.parameters:
                if name in unused:
                    raise ValueError(
                        f"{name} has no meaning with {self.tails} tails: pass tails={law.name!r}"
                    )
        if "rho" in given and not self.leverage:
            raise ValueError("rho has no meaning without leverage: pass leverage=True")

    def _store(self, name: str, value: PriorOrValue | SpikeSlab) -> None:
        if value is None:
            setattr(self, name, None)
        elif not isinstance(value, SpikeSlab):
            store(self, name, value, domain=self._domains()[name])
        elif name in SELECTABLE:
            setattr(self, name, value)
        else:
            raise TypeError(f"a SpikeSlab is a prior for rho or skew, not for {name}")

    def _has_constant_variance(self) -> bool:
        fixed_sds = (x for x in (self.sigma, self.sigma2) if isinstance(x, Tensor))
        return self.constant is not None or any(not sd.all() for sd in fixed_sds)

    def _domains(self) -> dict[str, Domain]:
        law = ERROR_LAWS[self.tails]
        values = {name: getattr(self, name, None) for name in law.parameters}
        fixed = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        return process_domains(stationary=self.initial_variance is None) | law.domains(fixed)

    def _traits(self) -> ModelTraits:
        return ModelTraits(kind="sv", factors=0, has_mean=self.mean is not None)

    def _groups(self, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
        return ProcessGroups([group_of(self, RESIDUAL, assets)])

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        if observed.shape[1]:
            raise ValueError("observed_factors need a FactorSV")
        no_factors = pd.Index([])
        structure = Structure(
            groups=self._groups(assets, no_factors),
            specs={},
            domains={},
            zeros=torch.zeros(len(assets), 0, dtype=torch.bool, device="cpu"),
            factor_scale=scale[:0],
            factor_names=no_factors,
        )
        add_process_specs(structure, self, RESIDUAL, scale)
        return structure


def is_process(value: object) -> TypeGuard[SV]:
    """Return whether the value can describe a group of processes in a larger model."""
    return isinstance(value, SV)


def checked_process(name: str, process: object) -> SV:
    """Return a user's argument `name` as the process of a group. `None` gives `SV()`."""
    if process is None:
        return SV()
    if not is_process(process):
        raise TypeError(f"{name} must be an SV, not {process!r}")
    if process.mean is not None:
        raise ValueError(f"the {name} process cannot have a mean: pass mean= to FactorSV")
    return process


def group_of(process: SV, role: Role, labels: pd.Index) -> ProcessGroup:
    """Return the group in which each of `labels` follows `process`."""
    return ProcessGroup(
        role,
        labels,
        law=ERROR_LAWS[process.tails],
        leverage=process.leverage,
        initial_variance=process.initial_variance,
    )


def add_process_specs(
    structure: Structure, process: SV, role: Role, scale: Tensor, *, has_level: bool = True
) -> None:
    """Add to `structure` the priors and fixed values of its group in `role`.

    `scale`, (processes), is each one's typical sd, which centres the default prior of mu. Without
    `has_level`, mu is fixed at 0.
    """
    group = structure.groups[role]
    defaults = _default_priors(scale) | group.law.default_priors()
    domains = process._domains()
    for name in group.parameters:
        argument = "sigma2" if name == "sigma" and process.sigma2 is not None else name
        if name == "mu" and not has_level:
            given = scale.new_zeros(())
        else:
            given = by_name(process, argument, group.labels)
        if isinstance(given, SpikeSlab):
            structure.inclusion[group.key(name)] = Inclusion.of(given)
            given = given.slab
        if given is None:
            given = defaults[name]
        spec = resolve(group.key(argument), given, (group.size,), domains[argument])
        structure.specs[group.key(name)] = spec
        structure.domains[group.key(name)] = domains[name]
    if process.constant is not None:
        structure.pinned[group.key("sigma")] = _constant_mask(process.constant, group.labels)


def _default_priors(scale: Tensor) -> dict[str, Distribution]:
    one = scale.new_ones(())
    return {
        "mu": Normal(2 * scale.log(), 10**0.5, validate_args=False),
        "phi": Beta(20 * one, 1.5 * one),
        "sigma": HalfNormal(one),
        "rho": Beta(4 * one, 4 * one),
    }


def _checked_constant(constant: Sequence[Any] | None) -> pd.Index | None:
    if constant is None:
        return None
    if not pd.api.types.is_list_like(constant):
        raise TypeError(
            f"constant must be a list of names or of booleans, not {constant!r}. "
            "For every series, pass sigma=0"
        )
    return pd.Index(list(constant), tupleize_cols=False)


def _constant_mask(choice: pd.Index, names: pd.Index) -> Tensor:
    """Return which of `names` the argument `constant` chose, by name or by booleans."""
    if choice.dtype == bool:
        if len(choice) != len(names):
            raise ValueError(f"constant has {len(choice)} booleans for {len(names)} series")
        return torch.tensor(np.asarray(choice), device="cpu")
    if unknown := [name for name in choice if name not in names]:
        raise ValueError(
            f"constant names {first_few(unknown)}, but the series are {first_few(names)}"
        )
    return torch.tensor([name in choice for name in names], dtype=torch.bool, device="cpu")
