"""The prior and the restrictions of the factor loadings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchfsv._utils import first_few, one_of, positive_number
from torchfsv.models._specs import (
    ParameterSpec,
    PriorOrValue,
    ScaledColumns,
    Shrinkage,
    by_name,
    describe,
    remember_rows,
    resolve,
    store,
)


class FactorScales(nn.Module):
    """The default prior of the loadings, in which each latent factor has a scale of its own.

        loading ~ Normal(0, sd s tau)    tau² ~ InverseGamma(df / 2, df scale² / 2)

    s is the asset's sd, so units do not matter, and tau is shared by a factor's column. That column
    over s is thus a multivariate t. A latent factor's log-variance has its mean fixed at 0, so only
    tau can say how large the factor is. With a fixed tau, a weak factor's loadings grow to fit
    their prior and its log-variance sinks far below 0, toward which its forecasts then climb.

    A factor that is observed, or has a loading fixed at 1, has a level of its own. Its tau is 1,
    and s is divided by the sd of that factor or of its leader.

    If any factor is of neither kind, `spread` sets the defaults of the model's stationary
    processes. Each one's stationary sd, sigma / sqrt(1 - phi²), is `HalfNormal(spread)`, which
    keeps long forecasts near the data. Beside a common volatility, the residuals' (phi + 1) / 2 is
    `Beta(100, 1.5)`, since only slow moves are left to them. Priors given to an `SV` prevail.

    The default `df` is so vague that draws from this prior are often absurdly large. To simulate
    from the prior, use `FactorScales(df=None, scale=1)`, or a `df` above 4.

    Args:
        df: the degrees of freedom of the t, or `None` to fix every tau at `scale`.
        scale: the scale of the t.
        spread: the scale of the prior of the stationary sd, or `None` to leave every process the
            defaults of `SV`.

    Raises:
        ValueError: if a number is not positive.
    """

    def __init__(
        self, df: float | None = 0.2, scale: float = 0.3, spread: float | None = 1.0
    ) -> None:
        super().__init__()
        self.df = None if df is None else positive_number("df", df)
        self.scale = positive_number("scale", scale)
        self.spread = None if spread is None else positive_number("spread", spread)

    def extra_repr(self) -> str:
        return f"df={self.df}, scale={self.scale}, spread={self.spread}"


class NormalGamma(nn.Module):
    """The normal-gamma shrinkage prior (Griffin and Brown, 2010), for `Loadings(prior)`.

        loading ~ Normal(0, variance v)    v ~ Gamma(a, rate a g / 2)    g ~ Gamma(c, rate d)

    A smaller `a` shrinks harder. Each `"row"` (asset) or `"column"` (factor) shares one g. `d` is
    in the squared units of the loadings. Without it, d is 1 and the prior is on each loading over
    its asset's sd, so that units do not matter.

    Args:
        a: the shape of each loading's variance.
        c: the shape of the shared shrinkage g.
        d: the rate of g, or `None` for the prior without units.
        by: `"row"` or `"column"`.

    Raises:
        ValueError: if a number is not positive, or `by` is neither.
    """

    def __init__(
        self, a: float = 0.1, c: float = 1.0, d: float | None = None, by: str = "row"
    ) -> None:
        super().__init__()
        self.a = positive_number("a", a)
        self.c = positive_number("c", c)
        self.d = None if d is None else positive_number("d", d)
        self.by = one_of("by", by, ("row", "column"))

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "a", "c", "d", "by"))


class Loadings(nn.Module):
    """The (assets, factors) matrix that maps factors to returns, in the returns' units.

    Args:
        prior: a distribution for each free entry, a `FactorScales`, a `NormalGamma`, or an array
            that fixes them. The default is `FactorScales()`.
        restrict: one of:

            - `"none"`: every entry is free;
            - `"lower"`: entries above the diagonal are 0, so the first assets lead the factors;
            - `"unit-lower"`: the diagonal is also 1, and each factor's `mu` is free in exchange;
            - `"auto"`: as `"lower"`, with leaders chosen by a static factor analysis;
            - a boolean (assets, factors) array that is True where an entry is restricted to 0. The
              rows of a DataFrame are matched to the assets by name.
        anchors: columns of the returns, such as Fama and French's factors, that define the first
            factors. Each loads 1 on its own factor and 0 on all others, and that factor's `mu` is
            free. Anchors go with `"none"` or an array.

    Raises:
        TypeError: if an argument is not of the kind above.
        ValueError: if the arguments conflict, or an anchor is repeated.
    """

    prior: Distribution | FactorScales | NormalGamma | Tensor | None
    restrict: str | Tensor

    def __init__(
        self,
        prior: PriorOrValue | FactorScales | NormalGamma = None,
        restrict: Any = "none",
        *,
        anchors: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        self.anchors = _checked_anchors(anchors, restrict)
        if isinstance(prior, FactorScales | NormalGamma):
            self.prior = prior
        else:
            store(self, "prior", prior, name="loadings")
        remember_rows(self, "restrict", restrict)
        if isinstance(restrict, str):
            self.restrict = one_of("restrict", restrict, ("none", "lower", "unit-lower", "auto"))
            if restrict == "auto" and isinstance(self.prior, Tensor):
                raise ValueError("restrict='auto' has nothing to choose when loadings are fixed")
        else:
            self.register_buffer("restrict", _checked_mask(restrict))

    def extra_repr(self) -> str:
        restrict = f"restrict={pattern_of(self)!r}"
        return ", ".join([*describe(self, "prior"), restrict, *describe(self, "anchors")])


class Restrictions(NamedTuple):
    """The restrictions of a `Loadings`, applied to a set of assets."""

    pattern: str
    zeros: Tensor
    """(assets, factors): where the loadings are 0. For `"auto"`, the data have yet to decide."""
    anchors: tuple[int, ...]
    """For each of the first factors, the row whose loading on it is 1."""


def unit_scales() -> FactorScales:
    """Return the prior under which each loading is normal, with its asset's sd."""
    return FactorScales(df=None, scale=1, spread=None)


def factor_scales_of(loadings: Loadings) -> FactorScales | None:
    """Return the prior if it is a `FactorScales`, as it is by default."""
    if loadings.prior is None:
        return FactorScales()
    return loadings.prior if isinstance(loadings.prior, FactorScales) else None


def learns_scales(loadings: Loadings) -> bool:
    """Return whether the prior gives each column a scale of its own."""
    if isinstance(loadings.prior, NormalGamma):
        return loadings.prior.by == "column"
    scales = factor_scales_of(loadings)
    return scales is not None and scales.df is not None


def anchor_count(loadings: Loadings, factors: int) -> int:
    """Return how many of the first factors have a loading that is fixed at 1."""
    if pattern_of(loadings) == "unit-lower":
        return factors
    return 0 if loadings.anchors is None else len(loadings.anchors)


def pattern_of(loadings: Loadings) -> str:
    """Return the name of the restriction, which is `"mask"` for an array."""
    return loadings.restrict if isinstance(loadings.restrict, str) else "mask"


def restrictions_of(loadings: Loadings, assets: pd.Index, factors: int) -> Restrictions:
    """Return which loadings of these assets are restricted to 0, and which to 1."""
    pattern = pattern_of(loadings)
    zeros = _zeros_of_pattern(loadings, assets, factors).clone()
    anchors: tuple[int, ...] = ()
    if loadings.anchors is not None:
        anchors = _anchor_rows(loadings.anchors, assets, factors)
        for factor, row in enumerate(anchors):
            zeros[row] = torch.arange(factors, device="cpu") != factor
    elif pattern == "unit-lower":
        anchors = tuple(range(factors))
    return Restrictions(pattern, zeros, anchors)


def loadings_spec(
    loadings: Loadings, assets: pd.Index, size: Tensor, with_level: int
) -> ParameterSpec:
    """Return the prior or the fixed values of the loadings.

    `size`, (assets, factors), is each asset's sd over each factor's: a typical loading. The first
    `with_level` factors have a level of their own, and the loadings carry the scale of the rest.
    """
    scales = factor_scales_of(loadings)
    if scales is not None:
        return _factor_scales_spec(scales, size, with_level)
    prior = by_name(loadings, "prior", assets)
    if isinstance(prior, NormalGamma):
        unit = size if prior.d is None else torch.ones_like(size)
        return Shrinkage(a=prior.a, c=prior.c, d=prior.d or 1.0, by=prior.by, unit=unit)
    return resolve("loadings", prior, tuple(size.shape))


def _factor_scales_spec(prior: FactorScales, size: Tensor, with_level: int) -> ParameterSpec:
    """Return the spec of a `FactorScales`, which is a plain normal if it has no scale to learn."""
    if prior.df is not None and with_level < size.shape[1]:
        shape = prior.df / 2
        return ScaledColumns(shape=shape, rate=shape * prior.scale**2, first=with_level, unit=size)
    sd = size.clone()
    sd[:, with_level:] *= prior.scale
    return resolve("loadings", Normal(0 * sd, sd, validate_args=False), tuple(size.shape))


def _zeros_of_pattern(loadings: Loadings, assets: pd.Index, factors: int) -> Tensor:
    """Return where `restrict` sets the loadings to 0, (assets, factors)."""
    shape = (len(assets), factors)
    if isinstance(loadings.restrict, Tensor):
        mask = by_name(loadings, "restrict", assets).cpu()
        if mask.shape != shape:
            raise ValueError(
                f"restrict has shape {tuple(mask.shape)}, but (assets, factors) is {shape}"
            )
        return mask
    if loadings.restrict == "unit-lower" and factors > len(assets):
        raise ValueError(
            f"restrict='unit-lower' needs an asset to lead each factor, but there are "
            f"{factors} factors and {len(assets)} assets"
        )
    if loadings.restrict in ("lower", "unit-lower"):
        return torch.ones(shape, dtype=torch.bool, device="cpu").triu(1)
    return torch.zeros(shape, dtype=torch.bool, device="cpu")


def _anchor_rows(anchors: pd.Index, assets: pd.Index, factors: int) -> tuple[int, ...]:
    if unknown := [name for name in anchors if name not in assets]:
        raise ValueError(
            f"the anchors {first_few(unknown)} are not columns of the returns. Join them first"
        )
    if len(anchors) > factors:
        raise ValueError(f"there are {len(anchors)} anchors, but factors={factors}")
    return tuple(assets.get_indexer(anchors).tolist())


def _checked_anchors(anchors: Sequence[Any] | None, restrict: Any) -> pd.Index | None:
    if anchors is None:
        return None
    if not pd.api.types.is_list_like(anchors):
        raise TypeError(f"anchors must be a list of the returns' columns, not {anchors!r}")
    names = pd.Index(list(anchors), tupleize_cols=False)
    if names.has_duplicates:
        raise ValueError(f"anchors repeats {first_few(names[names.duplicated()])}")
    if isinstance(restrict, str) and restrict != "none":
        raise ValueError(f"anchors go with restrict='none' or an array, not {restrict!r}")
    return names


def _checked_mask(restrict: Any) -> Tensor:
    mask = np.array(restrict.tolist() if isinstance(restrict, Tensor) else restrict)
    if (mask.size and mask.dtype != bool) or mask.ndim != 2:
        raise TypeError(
            "restrict must be 'none', 'lower', 'unit-lower', 'auto', or a boolean "
            "(assets, factors) array that is True where a loading is 0"
        )
    return torch.from_numpy(mask.astype(bool, order="C"))
