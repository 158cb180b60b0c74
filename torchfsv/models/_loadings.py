"""The prior and the restrictions of the factor loadings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchfsv._utils import first_few, one_of, positive_number
from torchfsv.models._specs import (
    ParameterSpec,
    PriorOrValue,
    Shrinkage,
    by_name,
    describe,
    remember_rows,
    resolve,
    store,
)


class NormalGamma(nn.Module):
    """The normal-gamma shrinkage prior (Griffin and Brown, 2010), for `Loadings(prior)`.

        loading ~ Normal(0, variance v)    v ~ Gamma(a, rate a g / 2)    g ~ Gamma(c, rate d)

    A smaller `a` shrinks harder. Each `"row"` (asset) or `"column"` (factor) shares one g. `d` is
    in the squared units of the loadings. Without it, d is 1 and the prior is on each loading over
    its asset's sd, so that units do not matter.
    """

    def __init__(
        self, a: float = 0.1, c: float = 1.0, d: float | None = None, by: str = "row"
    ) -> None:
        super().__init__()
        self.a, self.c = positive_number("a", a), positive_number("c", c)
        self.d = None if d is None else positive_number("d", d)
        self.by = one_of("by", by, ("row", "column"))

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "a", "c", "d", "by"))


class Loadings(nn.Module):
    """The (assets, factors) matrix that maps factors to returns, in the returns' units.

    `prior` is a distribution for each free entry, a `NormalGamma`, or an array that fixes them.
    The default is a normal around 0 whose sd is the asset's. `restrict` is one of:

    - `"none"`: every entry is free;
    - `"lower"`: entries above the diagonal are 0, so the first assets lead the factors;
    - `"unit-lower"`: the diagonal is also 1, and each factor's `mu` is free in exchange;
    - `"auto"`: as `"lower"`, with leaders chosen by a static factor analysis;
    - a boolean (assets, factors) array that is True where an entry is restricted to 0. The rows
      of a DataFrame are matched to the assets by name.

    `anchors` names columns of the returns, such as Fama and French's factors, that define the first
    factors: each loads 1 on its own factor and 0 on all others, and that factor's `mu` is free. It
    goes with `"none"` or an array.
    """

    prior: Distribution | NormalGamma | Tensor | None
    restrict: str | Tensor

    def __init__(
        self,
        prior: PriorOrValue | NormalGamma = None,
        restrict: Any = "none",
        *,
        anchors: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        if anchors is not None and not pd.api.types.is_list_like(anchors):
            raise TypeError(f"anchors must be a list of the returns' columns, not {anchors!r}")
        self.anchors = None if anchors is None else pd.Index(list(anchors), tupleize_cols=False)
        if self.anchors is not None and self.anchors.has_duplicates:
            raise ValueError(
                f"anchors repeats {first_few(self.anchors[self.anchors.duplicated()])}"
            )
        if anchors is not None and isinstance(restrict, str) and restrict != "none":
            raise ValueError(f"anchors go with restrict='none' or an array, not {restrict!r}")
        if isinstance(prior, NormalGamma):
            self.prior = prior
        else:
            store(self, "prior", prior, "loadings")
        remember_rows(self, "restrict", restrict)
        if isinstance(restrict, str):
            self.restrict = one_of("restrict", restrict, ("none", "lower", "unit-lower", "auto"))
            if restrict == "auto" and isinstance(self.prior, Tensor):
                raise ValueError("restrict='auto' has nothing to choose when loadings are fixed")
            return
        mask = np.array(restrict.tolist() if isinstance(restrict, Tensor) else restrict)
        if (mask.size and mask.dtype != bool) or mask.ndim != 2:
            raise TypeError(
                "restrict must be 'none', 'lower', 'unit-lower', 'auto', or a boolean "
                "(assets, factors) array that is True where a loading is 0"
            )
        self.register_buffer("restrict", torch.from_numpy(mask.astype(bool, order="C")))

    def extra_repr(self) -> str:
        restrict = f"restrict={self._pattern!r}"
        return ", ".join([*describe(self, "prior"), restrict, *describe(self, "anchors")])

    @property
    def _pattern(self) -> str:
        return self.restrict if isinstance(self.restrict, str) else "mask"

    def _anchors(self, assets: pd.Index, factors: int) -> tuple[int, ...]:
        """The rows of the loadings that are fixed at 1, for each of the first factors."""
        if self.anchors is None:
            return tuple(range(factors if self._pattern == "unit-lower" else 0))
        if unknown := [name for name in self.anchors if name not in assets]:
            raise ValueError(
                f"the anchors {first_few(unknown)} are not columns of the returns. Join them first"
            )
        if len(self.anchors) > factors:
            raise ValueError(f"there are {len(self.anchors)} anchors, but factors={factors}")
        return tuple(assets.get_indexer(self.anchors).tolist())

    def _zeros(self, assets: pd.Index, factors: int) -> Tensor:
        """Where the loadings are 0. For `"auto"`, the data have yet to decide."""
        zeros = self._restricted(assets, factors).clone()
        for k, row in enumerate(() if self.anchors is None else self._anchors(assets, factors)):
            zeros[row] = torch.arange(factors) != k
        return zeros

    def _restricted(self, assets: pd.Index, factors: int) -> Tensor:
        shape = (len(assets), factors)
        if isinstance(self.restrict, Tensor):
            mask = by_name(self, "restrict", assets).cpu()
            if mask.shape != shape:
                raise ValueError(
                    f"restrict has shape {tuple(mask.shape)}, but (assets, factors) is {shape}"
                )
            return mask
        if self.restrict == "unit-lower" and factors > len(assets):
            raise ValueError(
                f"restrict='unit-lower' needs an asset to lead each factor, but there are "
                f"{factors} factors and {len(assets)} assets"
            )
        above = torch.ones(shape, dtype=torch.bool).triu(1)
        return above & self.restrict.endswith("lower")

    def _belief(self, assets: pd.Index, size: Tensor) -> ParameterSpec:
        """`size`, (assets, factors), is each asset's sd over each factor's."""
        prior = (
            Normal(0 * size, size, validate_args=False)
            if self.prior is None
            else by_name(self, "prior", assets)
        )
        if isinstance(prior, NormalGamma):
            unit = size if prior.d is None else torch.ones_like(size)
            return Shrinkage(prior.a, prior.c, prior.d or 1.0, prior.by, unit)
        return resolve("loadings", prior, tuple(size.shape))
