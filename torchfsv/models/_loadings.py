"""The prior and the restrictions of the factor loadings."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchfsv._checks import listed, one_of
from torchfsv.models._beliefs import Belief, Spec, describe, resolve, store


class Loadings(nn.Module):
    """The (assets, factors) matrix that maps factors to returns, in the returns' units.

    `prior` is a distribution for each free entry, or an array that fixes them. The default is a
    normal around 0 whose sd is the asset's. `restrict` is one of:

    - `"none"`: every entry is free;
    - `"lower"`: entries above the diagonal are 0, so the first assets lead the factors;
    - `"unit-lower"`: the diagonal is also 1, and each factor's `mu` is free in exchange;
    - `"auto"`: as `"lower"`, with leaders chosen by a static factor analysis;
    - a boolean (assets, factors) array that is True where an entry is restricted to 0. The rows
      of a DataFrame are matched to the assets by name.
    """

    prior: Distribution | Tensor | None
    restrict: str | Tensor

    def __init__(self, prior: Spec = None, restrict: Any = "none") -> None:
        super().__init__()
        store(self, "prior", prior, "loadings")
        self._mask_assets = restrict.index if isinstance(restrict, pd.DataFrame) else None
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
        return ", ".join([*describe(self, "prior"), f"restrict={self._pattern!r}"])

    @property
    def _pattern(self) -> str:
        return self.restrict if isinstance(self.restrict, str) else "mask"

    def _zeros(self, assets: pd.Index, factors: int) -> Tensor:
        """Where the loadings are 0. For `"auto"`, the data have yet to decide."""
        shape = (len(assets), factors)
        if isinstance(self.restrict, Tensor):
            if self.restrict.shape != shape:
                raise ValueError(
                    f"restrict has shape {tuple(self.restrict.shape)}, but (assets, factors) "
                    f"is {shape}"
                )
            if self._mask_assets is None:
                return self.restrict.cpu()
            if absent := [name for name in assets if name not in self._mask_assets]:
                raise ValueError(f"restrict has no row for {listed(absent)}")
            return self.restrict.cpu()[torch.tensor(self._mask_assets.get_indexer(assets))]
        if self.restrict == "unit-lower" and factors > len(assets):
            raise ValueError(
                f"restrict='unit-lower' needs an asset to lead each factor, but there are "
                f"{factors} factors and {len(assets)} assets"
            )
        above = torch.ones(shape, dtype=torch.bool).triu(1)
        return above & self.restrict.endswith("lower")

    def _belief(self, scale: Tensor, factors: int) -> Belief:
        prior = self.prior
        if prior is None:
            sd = scale[:, None] / (scale[:factors] if self._pattern == "unit-lower" else 1)
            prior = Normal(torch.zeros_like(sd), sd)
        return resolve("loadings", prior, (len(scale), factors))
