"""The factor stochastic volatility model."""

import copy
import math

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import IdentificationWarning, cpu_tensor, warn, whole_number
from torchfsv.models._default_dynamics import with_default_dynamics
from torchfsv.models._groups import COMMON, FACTOR, RESIDUAL, ProcessGroups, Role
from torchfsv.models._loadings import (
    Loadings,
    Restrictions,
    anchor_count,
    factor_scales_of,
    learns_scales,
    loadings_spec,
    restrictions_of,
    unit_scales,
)
from torchfsv.models._means import checked_mean
from torchfsv.models._model import Model, ModelTraits
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV, add_process_specs, checked_process, group_of, is_process


def ledermann_bound(assets: int) -> int:
    """Return the most factors whose model has no more parameters than a covariance matrix.

    Args:
        assets: how many series there are, n.

    Returns:
        The largest K for which (n - K)² >= n + K.

    Raises:
        TypeError: if `assets` is not a whole number.
        ValueError: if `assets` is below 1.
    """
    assets = whole_number("assets", assets, 1)
    return math.floor((2 * assets + 1 - math.sqrt(8 * assets + 1)) / 2)


def name_factors(factors: int, observed: tuple[object, ...] = ()) -> pd.Index:
    """Return the observed factors' own names, then `factor_k` for each latent one."""
    latent = [f"factor_{k + 1}" for k in range(len(observed), factors)]
    return pd.Index([*observed, *latent], tupleize_cols=False)


class FactorSV(Model):
    """Factor stochastic volatility: y_t = mean + loadings f_t + u_t.

    Each element of f and of u is an independent `SV` process.

    Args:
        factors: how many factors; 0 is allowed.
        factor: the process of the factors, by default `SV()`. Its `mu` is used only for
            factors that are observed or have a loading fixed at 1. Otherwise the loadings carry
            the scale, and the level is 0.
        idiosyncratic: the process of the residuals, by default `SV()`.
        loadings: by default `Loadings()`, whose `FactorScales` also sets some defaults of the
            processes.
        mean: `None` for zero, `Constant()`, `AR(p)` or `Regression()`; or under VB any
            `nn.Module` from (days, covariates) to (days, assets).
        common_volatility: whether one AR(1) process with mean 0 is added to every residual's
            log-variance. An `SV(phi=..., sigma=...)` gives its priors.

    Raises:
        TypeError: if an argument is not of the kind above.
        ValueError: if `factors` is negative, or a process has something that its place cannot use,
            such as a mean.
    """

    def __init__(
        self,
        factors: int,
        factor: SV | None = None,
        idiosyncratic: SV | None = None,
        loadings: Loadings | None = None,
        mean: nn.Module | None = None,
        *,
        common_volatility: bool | SV = False,
    ) -> None:
        super().__init__()
        self.factors = whole_number("factors", factors, 0)
        self.factor = checked_process("factor", factor)
        self.idiosyncratic = checked_process("idiosyncratic", idiosyncratic)
        if loadings is not None and not isinstance(loadings, Loadings):
            raise TypeError(f"loadings must be a Loadings(prior, restrict), not {loadings!r}")
        self.loadings = Loadings() if loadings is None else loadings
        self.mean = checked_mean(mean)
        self.common_volatility = _checked_offset("common_volatility", common_volatility)

    def extra_repr(self) -> str:
        return f"factors={self.factors}"

    def _traits(self) -> ModelTraits:
        return ModelTraits(kind="factor", factors=self.factors, has_mean=self.mean is not None)

    def _loadings_carry_scale(self, observed: int) -> bool:
        """Return whether some factor has no level of its own, given that many observed ones."""
        return observed + anchor_count(self.loadings, self.factors) < self.factors

    def _has_fixed_scales(self, observed: int) -> bool:
        return self._loadings_carry_scale(observed) and not learns_scales(self.loadings)

    def _with_unit_scales(self, observed: int) -> Model:
        if self.loadings.prior is not None or not self._loadings_carry_scale(observed):
            return self
        result = copy.deepcopy(self)
        result.loadings.prior = unit_scales()
        return result

    def _offsets(self) -> dict[Role, SV]:
        """Return the processes that are added to other log-variances."""
        chosen = {COMMON: self.common_volatility}
        return {role: process for role, process in chosen.items() if is_process(process)}

    def _groups(self, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
        groups = [
            group_of(self.idiosyncratic, RESIDUAL, assets),
            group_of(self.factor, FACTOR, factor_names),
        ]
        for role, process in self._offsets().items():
            groups.append(group_of(process, role, pd.Index([role.name])))
        return ProcessGroups(groups)

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        restrictions = restrictions_of(self.loadings, assets, self.factors)
        self._check_observed(observed.shape[1], restrictions)
        factor_names = name_factors(self.factors, tuple(observed.columns))
        factor_scale = self._factor_scale(scale, observed, restrictions.anchors)
        structure = Structure(
            groups=self._groups(assets, factor_names),
            specs={},
            domains={},
            zeros=restrictions.zeros,
            factor_scale=factor_scale,
            factor_names=factor_names,
            pattern=restrictions.pattern,
            observed=tuple(observed.columns),
            anchors=restrictions.anchors,
        )
        add_process_specs(structure, self.idiosyncratic, RESIDUAL, scale)
        self._add_factor_specs(structure)
        typical_loadings = scale[:, None] / factor_scale
        structure.specs["loadings"] = loadings_spec(
            self.loadings, assets, typical_loadings, structure.factors_with_level
        )
        for role, process in self._offsets().items():
            add_process_specs(structure, process, role, scale.new_ones(1), has_level=False)

        scales = factor_scales_of(self.loadings)
        has_scales = self._loadings_carry_scale(observed.shape[1])
        if scales is None or scales.spread is None or not has_scales:
            return structure
        processes = {RESIDUAL: self.idiosyncratic, FACTOR: self.factor, **self._offsets()}
        return with_default_dynamics(structure, processes, scales.spread)

    def _check_observed(self, count: int, restrictions: Restrictions) -> None:
        """Raise if the model cannot take that many observed factors."""
        if count > self.factors:
            raise ValueError(f"there are {count} observed factors, but factors={self.factors}")
        if count and restrictions.pattern in ("unit-lower", "auto"):
            raise ValueError(
                f"observed factors have no leader, so cannot take restrict={restrictions.pattern!r}"
            )
        if count and restrictions.anchors:
            raise ValueError("give observed factors or anchors, not both")

    def _factor_scale(
        self, scale: Tensor, observed: pd.DataFrame, anchors: tuple[int, ...]
    ) -> Tensor:
        """Return each factor's typical size: its anchor's, its own if it is observed, or 1."""
        sizes = scale.new_ones(self.factors)
        sizes[: len(anchors)] = scale[list(anchors)]
        sizes[: observed.shape[1]] = cpu_tensor(observed).square().mean(0).sqrt()
        return sizes

    def _add_factor_specs(self, structure: Structure) -> None:
        """Only observed and anchored factors have a level. The loadings carry the others' scale."""
        with_level = structure.factors_with_level
        add_process_specs(
            structure, self.factor, FACTOR, structure.factor_scale, has_level=with_level > 0
        )
        if structure.pattern == "unit-lower":
            return
        if with_level:
            places = torch.arange(self.factors, device="cpu")
            structure.pinned[FACTOR.key("mu")] = places >= with_level
        elif isinstance(self.factor.mu, Tensor) and self.factor.mu.any():
            warn(
                "the factors' fixed mu is not used: their level is 0 unless they are observed, or "
                "the loadings have restrict='unit-lower' or anchors",
                IdentificationWarning,
            )


def _checked_offset(name: str, process: object) -> SV | bool:
    """Return a user's argument `name` as the process of an offset, or `False` for none."""
    if process is False:
        return False
    if process is True:
        return SV()
    if not is_process(process):
        raise TypeError(f"{name} must be True, False or an SV, not {process!r}")
    unused = (process.mean, process.mu, process.constant)
    if process.tails != "normal" or process.leverage or any(x is not None for x in unused):
        raise ValueError(
            f"{name} is a log-variance with mean 0 and no returns of its own. Give its "
            "SV only phi, sigma, sigma2 or initial_variance"
        )
    return process
