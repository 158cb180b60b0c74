"""The factor stochastic volatility model."""

import math

import pandas as pd
from torch import Tensor

from torchfsv._checks import whole_number
from torchfsv._warnings import IdentificationWarning, warn
from torchfsv.models._loadings import Loadings
from torchfsv.models._means import Constant, checked_mean
from torchfsv.models._model import Model, Structure
from torchfsv.models._sv import SV


def ledermann_bound(assets: int) -> int:
    """The most factors whose model has no more parameters than a covariance matrix."""
    return math.floor((2 * assets + 1 - math.sqrt(8 * assets + 1)) / 2)


class FactorSV(Model):
    """Factor stochastic volatility: y_t = mean + loadings f_t + u_t.

    Each element of f and of u is an independent `SV` process.

    Args:
        factors: how many factors; 0 is allowed.
        factor: the process of the factors, by default `SV()`. Its `mu` is used only with
            `restrict="unit-lower"`. Otherwise the loadings carry the scale, and the level is 0.
        idiosyncratic: the process of the residuals, by default `SV()`.
        loadings: by default `Loadings()`.
        mean: `None` for zero, or `Constant()`.
    """

    def __init__(
        self,
        factors: int,
        factor: SV | None = None,
        idiosyncratic: SV | None = None,
        loadings: Loadings | None = None,
        mean: Constant | None = None,
    ) -> None:
        super().__init__()
        self.factors = whole_number("factors", factors, 0)
        self.factor = _checked_process("factor", factor)
        self.idiosyncratic = _checked_process("idiosyncratic", idiosyncratic)
        if loadings is not None and not isinstance(loadings, Loadings):
            raise TypeError(f"loadings must be a Loadings(prior, restrict), not {loadings!r}")
        self.loadings = Loadings() if loadings is None else loadings
        self.mean = checked_mean(mean)
        level = self.factor.mu
        if isinstance(level, Tensor) and level.any() and self.loadings._pattern != "unit-lower":
            warn(
                "the factors' fixed mu is not used: their level is 0 unless the loadings have "
                "restrict='unit-lower'",
                IdentificationWarning,
            )

    def extra_repr(self) -> str:
        return f"factors={self.factors}"

    def _latent_structure(self, assets: pd.Index, scale: Tensor) -> Structure:
        zeros, pattern = self.loadings._zeros(assets, self.factors), self.loadings._pattern
        beliefs = self.idiosyncratic._beliefs(scale)
        if pattern == "unit-lower":
            beliefs |= self.factor._beliefs(scale[: self.factors], "factor_")
        else:
            beliefs |= self.factor._beliefs(scale.new_ones(self.factors), "factor_", level=False)
        beliefs["loadings"] = self.loadings._belief(scale, self.factors)
        return Structure(beliefs, zeros, pattern)


def _checked_process(name: str, process: object) -> SV:
    if process is None:
        return SV()
    if not isinstance(process, SV):
        raise TypeError(f"{name} must be an SV, not {process!r}")
    if process.mean is not None:
        raise ValueError(f"the {name} process cannot have a mean: pass mean= to FactorSV")
    return process
