"""Parameter sets, in the layout and the units of the filters' kernels."""

import math
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.distributions import skew_t_scaling
from torchfsv.models import PREFIXES
from torchfsv.ops.internal import GAUSSIAN_NU, PROCESS_PARAMETERS


class ParameterDraws:
    """Each set is a whole draw of the parameters, and gets a filter of its own.

    The processes are the residuals, the factors and any common log-variance. Each is measured in
    units of its typical level.
    """

    def __init__(self, draws: dict[str, Tensor], observed: int) -> None:
        """`draws` are (sets, ...), by their public names."""
        self.draws, self.observed, mu = draws, observed, draws["mu"]
        self.count, self.assets = mu.shape
        self.loadings = draws.get("loadings", mu.new_zeros(*mu.shape, 0))
        self.coefficients = draws.get("coefficients", self.loadings[..., :0])
        self.factors = self.loadings.shape[2]
        self.components = self.assets + self.factors
        self.common_volatility_assets = self.assets * ("common_mu" in draws)
        sizes = {
            prefix: draws[prefix + "mu"].shape[1] for prefix in PREFIXES if prefix + "mu" in draws
        }
        ends = accumulate(sizes.values())
        self.groups = {x: slice(end - sizes[x], end) for x, end in zip(sizes, ends, strict=True)}

        rows = [self.gather(draws, x, GAUSSIAN_NU if x == "nu" else 0) for x in PROCESS_PARAMETERS]
        self.log_unit = rows[0].median(1, keepdim=True).values
        """(processes, 1)"""
        self.parameters = torch.stack([rows[0] - self.log_unit, *rows[1:]])
        self.size = (self.log_unit[: self.components] / 2).exp()
        own = -torch.eye(self.factors, dtype=mu.dtype)[..., None].expand(-1, -1, self.count)
        design = torch.cat([self.loadings.permute(1, 2, 0), own])
        self.design = design * self.size[self.assets :] / self.size[..., None]
        """(components, factors, sets)"""
        self.log_constant = _log_density_at_zero(*self.parameters[[3, 5], : self.components])

    def gather(self, draws: dict[str, Tensor], name: str, default: float = 0) -> Tensor:
        """(processes, sets), from the draws of that name under each prefix."""
        parts = (
            draws[prefix + name]
            if prefix + name in draws
            else torch.full_like(draws[prefix + "mu"], default)
            for prefix in self.groups
        )
        return torch.cat(list(parts), 1).T

    def scatter(self, name: str, values: Tensor) -> dict[str, Tensor]:
        """The inverse of `gather`."""
        return {prefix + name: values[part].T for prefix, part in self.groups.items()}

    def day(self, errors: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """The kernels' returns and design, from (sets, assets) returns less their means."""
        y = pad(errors.T, (0, 0, 0, self.factors)) / self.size
        if observed is None or not self.observed:
            return y, self.design
        known = observed / self.size[self.assets : self.assets + self.observed, 0]
        y = y - torch.einsum("iks,k->is", self.design[:, : self.observed], known)
        return y, self.design[:, self.observed :]


def _log_density_at_zero(nu: Tensor, skew: Tensor) -> Tensor:
    """The terms in nu and skew alone, which the fast kernel leaves out."""
    heavy = nu < GAUSSIAN_NU / 10
    nu = nu.where(heavy, 10)
    student = ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (math.pi * (nu - 2)).log() / 2
    return (student - skew_t_scaling(nu, skew)[0].log()).where(heavy, -math.log(2 * math.pi) / 2)
