"""Sets of a panic model's parameters, and what follows from them and a cloud of states.

A cloud is `h`, (sets, particles, 2 factors), the log-variances of the factors and then of the panic
factors; and `odds`, (sets, particles, regimes). Its particles have equal weights.
"""

import torch
from torch import Generator, Tensor

from torchfsv._utils import require_memory
from torchfsv.distributions import Process
from torchfsv.inference import cap_variance_draws, spaced_parameters
from torchfsv.models import members_of
from torchfsv.ops.internal import PanicRun, condition_factors, panic_filter, selectors_of

PREFIXES = ("factor_", "panic_")
# The factors' means come from this many draws of the state.
_CONDITIONED = 1024


def draw_regimes(odds: Tensor, generator: Generator) -> Tensor:
    below = odds[..., :-1].cumsum(-1) < torch.rand(*odds.shape[:-1], 1, generator=generator)
    return below.sum(-1)


class PanicDraws:
    def __init__(self, draws: dict[str, Tensor], max_panic: int) -> None:
        """`draws` are (sets, ...), by their public names."""
        self.draws, self.loadings, self.stay = draws, draws["loadings"], draws["stay"]
        self.count, self.assets, self.factors = self.loadings.shape
        self.members, self.variance = members_of(self.assets, max_panic), draws["mu"].exp()
        self.mean = (self.loadings * draws["premium"][:, None]).sum(2)
        own = torch.stack([self.mean, self.variance.reciprocal()], 2)
        self.rows = torch.cat([own, self.loadings], 2)
        both = [draws[prefix + name] for name in ("mu", "phi", "sigma") for prefix in PREFIXES]
        self.table = torch.cat(both, 1).view(self.count, 3, -1)

    @property
    def process(self) -> Process:
        """(sets, 1, 2 factors)"""
        return Process(*self.table.split(1, 1))

    def filter(self, y: Tensor, cloud: Tensor | int, key: int) -> PanicRun:
        """In the dtype and on the device of `y`, (days, assets). See `panic_filter`."""
        particles = cloud if isinstance(cloud, int) else cloud.shape[2]
        height = 2 * self.factors + len(self.members)
        require_memory(
            y.element_size()
            * particles
            * (height * (2 * self.count + 4) + 8 * len(y) * self.factors),
            f"Filtering {len(self.members):,} regimes with {self.count * particles:,} particles",
            "Lower particles or max_panic",
        )
        tables = (x.to(y) for x in (self.members, self.rows, self.table, self.stay))
        members, rows, table, stay = tables
        start = cloud if isinstance(cloud, int) else cloud.to(y)
        return panic_filter(y, members, rows, table, stay, start, key)

    def unpack(self, cloud: Tensor) -> tuple[Tensor, Tensor]:
        """`h` and `odds`, from the filter's layout."""
        return cloud[:, : 2 * self.factors].mT, cloud[:, 2 * self.factors :].mT

    def struck(self, regimes: Tensor) -> Tensor:
        """(..., assets): 1 for the assets that panic in these regimes."""
        rows = selectors_of(self.members[regimes.long().flatten()], self.assets)
        return rows.view(*regimes.shape, -1)

    def covariance(self, variance: Tensor, odds: Tensor) -> Tensor:
        """(assets, assets): the mean over a cloud, whose `variance` stands for exp(h)."""
        calm, panic = cap_variance_draws(variance.flatten(0, 1)).view_as(variance).chunk(2, 2)
        places, size = self.members.long(), self.assets + 1
        pairs = (places[:, :, None] * size + places[:, None]).flatten(1)
        weights = panic.mT @ odds / odds.shape[1]
        together = weights.new_zeros(self.count, self.factors, size**2)
        for column in pairs.T:
            together.index_add_(2, column, weights)
        together = (
            together.unflatten(2, (size, size))[..., :-1, :-1] + calm.mean(1)[..., None, None]
        )
        columns = self.loadings.mT
        total = (together * columns[..., None] * columns[..., None, :]).sum(1).mean(0)
        return total + self.variance.mean(0).diag()

    def probabilities(self, odds: Tensor) -> Tensor:
        """(1 + assets): of any panic, then of each asset being in one."""
        mean = odds.mean((0, 1))
        each = mean.new_zeros(self.assets + 1)
        for column in self.members.long().T:
            each.index_add_(0, column, mean)
        return torch.cat([mean[1:].sum(0, keepdim=True), each[:-1]]).clamp(max=1)

    def describe(
        self, y: Tensor, h: Tensor, odds: Tensor, generator: Generator
    ) -> dict[str, Tensor]:
        """A day's row of each of `Solution.paths`, from its returns and its cloud."""
        mu = self.draws["mu"]
        rows = {"variance": self.variance.mean(0), "covariance": self.covariance(h.exp(), odds)}
        for prefix, x in zip(("", *PREFIXES), (mu, *h.flatten(0, 1).chunk(2, 1)), strict=True):
            rows |= {prefix + "h_mean": x.mean(0), prefix + "h_sd": x.std(0, correction=0)}
        some = slice(None, None, max(1, h.shape[:2].numel() // _CONDITIONED))
        struck = self.struck(draw_regimes(odds[:, some], generator))
        f, g = condition_factors(y, struck, self.rows[:, None], h[:, some])[1].chunk(2, 2)
        errors = y - self.mean[:, None] - f @ self.loadings.mT - struck * (g @ self.loadings.mT)
        rows["residual_mean"] = (errors.mean(1) * (-mu / 2).exp()).mean(0)
        return rows | {"factor_mean": f.mean((0, 1)), "panic_smoothed": self.probabilities(odds)}

    def states(self, h: Tensor, regimes: Tensor) -> dict[str, Tensor]:
        """The last day's states, by their names in `Posterior.draws`."""
        named = {x + "h_last": part for x, part in zip(PREFIXES, h.chunk(2, -1), strict=True)}
        return named | {"panicking": self.struck(regimes)}


def spaced_panic_draws(draws: dict[str, Tensor], max_panic: int, count: int) -> PanicDraws:
    """Evenly spaced parameters of a fit, whose `draws` are (chain, draw, ...)."""
    return PanicDraws(spaced_parameters(draws, count)[0], max_panic)
