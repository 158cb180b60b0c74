"""The factor stochastic volatility model."""

import math

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import IdentificationWarning, warn, whole_number
from torchfsv.models._loadings import Loadings
from torchfsv.models._means import checked_mean
from torchfsv.models._model import Model
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV


def ledermann_bound(assets: int) -> int:
    """The most factors whose model has no more parameters than a covariance matrix."""
    assets = whole_number("assets", assets, 1)
    return math.floor((2 * assets + 1 - math.sqrt(8 * assets + 1)) / 2)


class FactorSV(Model):
    """Factor stochastic volatility: y_t = mean + loadings f_t + u_t.

    Each element of f and of u is an independent `SV` process.

    Args:
        factors: how many factors; 0 is allowed.
        factor: the process of the factors, by default `SV()`. Its `mu` is used only for
            factors that are observed or have a loading fixed at 1. Otherwise the loadings carry
            the scale, and the level is 0.
        idiosyncratic: the process of the residuals, by default `SV()`.
        loadings: by default `Loadings()`.
        mean: `None` for zero, `Constant()`, `AR(p)` or `Regression()`; or under VB any
            `nn.Module` from (days, covariates) to (days, assets).
        common_volatility: whether one AR(1) process with mean 0 is added to every residual's
            log-variance. An `SV(phi=..., sigma=...)` gives its priors.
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
        self.common_volatility = _checked_common(common_volatility)

    def extra_repr(self) -> str:
        return f"factors={self.factors}"

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        zeros, pattern = self.loadings._zeros(assets, self.factors), self.loadings._pattern
        count, anchors = observed.shape[1], self.loadings._anchors(assets, self.factors)
        if count > self.factors:
            raise ValueError(f"there are {count} observed factors, but factors={self.factors}")
        if count and pattern in ("unit-lower", "auto"):
            raise ValueError(
                f"observed factors have no leader, so cannot take restrict={pattern!r}"
            )
        if count and anchors:
            raise ValueError("give observed factors or anchors, not both")
        factor_scale = scale.new_ones(self.factors)
        factor_scale[: len(anchors)] = scale[list(anchors)]
        factor_scale[:count] = torch.tensor(observed.to_numpy()).square().mean(0).sqrt()
        structure = Structure(
            {}, zeros, factor_scale, pattern, tuple(observed.columns), anchors=anchors
        )
        self.idiosyncratic._add_to(structure, "", assets, scale)
        names = structure.factor_names
        levels = count + len(anchors)
        self.factor._add_to(structure, "factor_", names, factor_scale, levels > 0)
        if levels and pattern != "unit-lower":
            structure.pinned["factor_mu"] = torch.arange(self.factors) >= levels
        elif (
            not levels
            and pattern != "unit-lower"
            and isinstance(self.factor.mu, Tensor)
            and self.factor.mu.any()
        ):
            warn(
                "the factors' fixed mu is not used: their level is 0 unless they are observed, or "
                "the loadings have restrict='unit-lower' or anchors",
                IdentificationWarning,
            )
        structure.specs["loadings"] = self.loadings._belief(assets, scale[:, None] / factor_scale)
        if isinstance(common := self.common_volatility, SV):
            common._add_to(structure, "common_", pd.Index(["common"]), scale.new_ones(1), False)
        return structure


def _checked_common(process: object) -> SV | bool:
    if isinstance(process, bool):
        return process and SV()
    if not isinstance(process, SV):
        raise TypeError(f"common_volatility must be True, False or an SV, not {process!r}")
    unused = process.mean, process.mu, process.constant
    if process.tails != "normal" or process.leverage or any(x is not None for x in unused):
        raise ValueError(
            "common_volatility is a log-variance with mean 0 and no returns of its own. Give its "
            "SV only phi, sigma, sigma2 or initial_variance"
        )
    return process


def checked_process(name: str, process: object) -> SV:
    if process is None:
        return SV()
    if not isinstance(process, SV):
        raise TypeError(f"{name} must be an SV, not {process!r}")
    if process.mean is not None:
        raise ValueError(f"the {name} process cannot have a mean: pass mean= to FactorSV")
    return process
