"""The base of the models, and the functions through which a model describes itself.

The models are public classes, so the methods that describe them are private. The rest of the
library calls `traits_of`, `groups_of` and `structure_of`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import cpu_tensor, random_stream, require_memory, resolve_seed, whole_number
from torchfsv.data import as_regressors
from torchfsv.models._groups import ProcessGroups
from torchfsv.models._means import Mean, coefficients_spec, terms_of
from torchfsv.models._network import network_of
from torchfsv.models._simulation import Simulation, simulate_structure
from torchfsv.models._structure import Structure


@dataclass(frozen=True)
class ModelTraits:
    """What is known of a model before it meets any returns."""

    kind: str
    """`"sv"`, `"factor"`, `"dynamic"` or `"panic"`: the key of the tables that differ by kind."""
    factors: int
    """0 if their number is left to the fit."""
    has_mean: bool
    """Whether the expected return may differ from 0."""


class Model(nn.Module):
    """The base of `SV`, `FactorSV`, `DynamicFSV` and `PanicFSV`."""

    mean: nn.Module | None

    def _traits(self) -> ModelTraits:
        """Answer `traits_of`."""
        raise NotImplementedError

    def _groups(self, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
        """Answer `groups_of`."""
        raise NotImplementedError

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        """Settle the prior and the shape of every parameter but those of the mean."""
        raise NotImplementedError

    def _has_fixed_scales(self, observed: int) -> bool:
        """Answer `has_fixed_scales`."""
        return False

    def _with_unit_scales(self, observed: int) -> "Model":
        """Answer `with_unit_scales`."""
        return self

    def simulate(
        self,
        days: int,
        assets: int | Sequence[Any] = 1,
        *,
        seed: int | None = None,
        covariates: Any = None,
        **given: Any,
    ) -> Simulation:
        """Draw returns from the model.

        Default priors take a scale of 1 for each asset and each factor, `restrict="auto"` is read
        as `"none"`, and the lags of an `AR` mean start at 0.

        Args:
            days: how many rows to draw.
            assets: a count, or a list of names.
            seed: makes the draw repeatable, and leaves torch's global generator alone.
            covariates: (days, covariates), for a `Regression` or a network as the mean.
            **given: parameters by their names in `Posterior.draws`, as in `phi=0.95` or
                `loadings=matrix`. The rest are fixed by the model or drawn from its priors.

        Returns:
            The returns, with the parameters and the paths behind them.

        Raises:
            TypeError: if the model has no parameter of a given name.
            ValueError: if a given value has the wrong shape, or lies outside its valid range.
            TooLargeError: if the result would not fit in memory.
        """
        days = whole_number("days", days, 1)
        names = asset_names(assets)
        require_memory(
            96 * days * len(names),
            f"Simulating {days:,} days of {len(names):,} assets",
            "Lower days or assets",
        )
        generator = random_stream(resolve_seed(seed), "simulate")
        table = as_regressors(covariates, "covariates", days)
        scale = torch.ones(len(names), dtype=torch.float64, device="cpu")
        structure = structure_of(
            with_unit_scales(self),
            names,
            scale,
            average=0 * scale,
            covariates=table,
            observed=table.iloc[:, :0],
        )
        return simulate_structure(structure, network_of(self.mean), table, given, generator)


def is_model(value: object) -> TypeGuard[Model]:
    """Return whether the value is one of the library's models."""
    return isinstance(value, Model)


def traits_of(model: Model) -> ModelTraits:
    """Return the model's kind, its number of factors, and whether it has a mean."""
    return model._traits()


def has_fixed_scales(model: Model, observed: int) -> bool:
    """Return whether a factor without a level has loadings whose prior cannot learn its scale."""
    return model._has_fixed_scales(observed)


def with_unit_scales(model: Model, observed: int = 0) -> Model:
    """Return a copy of the model whose default prior has each factor's scale fixed at 1.

    It is the model itself if that prior has no scale to learn, given that many `observed` factors.
    """
    return model._with_unit_scales(observed)


def groups_of(model: Model, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
    """Return the model's groups of processes. This needs no prior, so any loaded model can."""
    return model._groups(assets, factor_names)


def latent_structure_of(
    model: Model, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
) -> Structure:
    """Return `structure_of` for the model without its mean."""
    return model._latent_structure(assets, scale, observed)


def structure_of(
    model: Model,
    assets: pd.Index,
    scale: Tensor,
    *,
    average: Tensor,
    covariates: pd.DataFrame,
    observed: pd.DataFrame,
) -> Structure:
    """Apply a model to a set of assets.

    The default priors follow each series' sd, `scale`, and its mean, `average`. Both are (assets),
    in the returns' units. `covariates` and the `observed` factors have a row for each day.
    """
    structure = latent_structure_of(model, assets, scale, observed)
    if network_of(model.mean) is not None:
        if covariates.empty:
            raise ValueError("a network as the mean needs covariates=..., days × covariates")
        return replace(structure, inputs=tuple(covariates.columns))
    if isinstance(model.mean, Mean):
        structure = replace(structure, terms=terms_of(model.mean, covariates.columns))
    if covariates.shape[1] != len(structure.terms.covariates):
        raise ValueError("the covariates would not be used: give the model mean=Regression()")
    if isinstance(model.mean, Mean):
        structure.specs["coefficients"] = coefficients_spec(
            model.mean,
            assets,
            structure.terms,
            size=scale.hypot(average),
            covariate_size=cpu_tensor(covariates).square().mean(0).sqrt(),
        )
    return structure


def asset_names(assets: int | Sequence[Any]) -> pd.Index:
    """Check a count or a list of names for simulated assets, and return the names."""
    if not pd.api.types.is_list_like(assets):
        return pd.RangeIndex(whole_number("assets", assets, 1))
    names = pd.Index(assets)
    if names.empty or names.has_duplicates:
        raise ValueError("assets must hold at least one name, and none twice")
    return names
