"""Draws of a panic model's parameters, and what follows from them and a cloud of particles.

A particle has two parts. `h`, (draws, particles, 2 factors), holds the log-variances of the factors
and then of the panic factors. `regime_probs`, (draws, particles, regimes), holds the probability
of each regime given them. The particles have equal weights. The kernel packs both parts into a
`cloud`, (draws, 2 factors + regimes, particles).
"""

import torch
from torch import Generator, Tensor

from torchfsv._utils import require_memory
from torchfsv.distributions import Noise, Process, standard_uniform
from torchfsv.inference import cap_variance_draws, spaced_parameters
from torchfsv.models import FACTOR, PANIC, RESIDUAL, members_of
from torchfsv.ops.internal import PanicRun, condition_factors, panic_filter, selectors_of

CLOUD_ROLES = (FACTOR, PANIC)
"""The roles whose log-variances make up `h`, in order. The residuals' variances are constant."""

_CONDITIONED_PARTICLES = 1024
"""The factors' means come from about this many particles, over all draws."""


def draw_regimes(regime_probs: Tensor, generator: Noise) -> Tensor:
    """Draw a regime, (...), from each vector of probabilities, (..., regimes)."""
    uniform = standard_uniform((*regime_probs.shape[:-1], 1), generator)
    return (regime_probs[..., :-1].cumsum(-1) < uniform).sum(-1)


class PanicDraws:
    """Draws of all the parameters of a `PanicFSV`. Each gets a filter of its own."""

    def __init__(self, draws: dict[str, Tensor], max_panic: int) -> None:
        """`draws` are (draws, ...), by their public names."""
        self.draws = draws
        self.stay = draws["stay"]
        self.loadings = draws["loadings"]
        self.count, self.assets, self.factors = self.loadings.shape
        self.members = members_of(self.assets, max_panic)
        """(regimes, max_panic): the assets that panic in each regime, padded with `assets`."""
        self.residual_variance = draws["mu"].exp()
        """(draws, assets): of the residuals."""
        self.mean = (self.loadings * draws["premium"][:, None]).sum(2)
        """(draws, assets): of the returns."""

        mean_and_precision = torch.stack([self.mean, self.residual_variance.reciprocal()], 2)
        self.asset_table = torch.cat([mean_and_precision, self.loadings], 2)
        """(draws, assets, 2 + factors): each asset's mean, residual precision and loadings."""
        names = ("mu", "phi", "sigma")
        columns = [draws[role.key(name)] for name in names for role in CLOUD_ROLES]
        self.process_table = torch.cat(columns, 1).view(self.count, len(names), -1)
        """(draws, 3, 2 factors): mu, phi and sigma of `h`."""

    @property
    def process(self) -> Process:
        """The process of `h`. Its parameters are (draws, 1, 2 factors)."""
        mu, phi, sigma = self.process_table.split(1, 1)
        return Process(mu, phi, sigma)

    def filter(self, y: Tensor, cloud: Tensor | int, key: int) -> PanicRun:
        """Filter the returns `y`, (days, assets), in their dtype and on their device.

        `cloud` is that of the day before, or the number of particles for a stationary start.
        """
        if isinstance(cloud, int):
            self._require_memory(y, particles=cloud)
        else:
            self._require_memory(y, particles=cloud.shape[2])
            cloud = cloud.to(y)
        return panic_filter(
            y,
            self.members.to(y, non_blocking=True),
            self.asset_table.to(y, non_blocking=True),
            self.process_table.to(y, non_blocking=True),
            self.stay.to(y, non_blocking=True),
            cloud,
            key,
        )

    def unpack(self, cloud: Tensor) -> tuple[Tensor, Tensor]:
        """Return a cloud's `h` and `regime_probs`."""
        processes = 2 * self.factors
        return cloud[:, :processes].mT, cloud[:, processes:].mT

    def panicking(self, regimes: Tensor) -> Tensor:
        """Return 1 for the assets that panic in these regimes and 0 for the rest, (..., assets)."""
        selectors = selectors_of(self.members[regimes.long().flatten()], self.assets)
        return selectors.view(*regimes.shape, -1)

    def covariance(self, variance: Tensor, regime_probs: Tensor) -> Tensor:
        """Return the covariance of the returns, (assets, assets), as the mean over all particles.

        `variance` is exp(h), or its expectation on a later day. With v for factor k and w for its
        panic factor, entry (i, j) is

            sum over k of B_ik B_jk (v_k + w_k P(both i and j panic)),

        plus the residual variance on the diagonal.
        """
        systematic = self.factor_covariances(variance, regime_probs).sum(0)
        return systematic + self.residual_variance.mean(0).diag()

    def factor_covariances(self, variance: Tensor, regime_probs: Tensor) -> Tensor:
        """Return each factor's and each panic factor's part of `covariance`.

        The result is (2 factors, assets, assets).
        """
        capped = cap_variance_draws(variance.flatten(0, 1)).view_as(variance)
        calm, panic = capped.chunk(2, 2)
        panic_by_regime = panic.mT @ regime_probs / regime_probs.shape[1]
        columns = self.loadings.mT
        products = columns[..., None] * columns[..., None, :]
        of_calm = calm.mean(1)[..., None, None] * products
        return torch.cat([of_calm.mean(0), (self._sum_by_pair(panic_by_regime) * products).mean(0)])

    def panic_probabilities(self, regime_probs: Tensor) -> Tensor:
        """Return the probability of any panic and then of each asset being in one, (1 + assets)."""
        by_regime = regime_probs.mean((0, 1))
        # The last entry collects the padding of `members`.
        by_asset = by_regime.new_zeros(self.assets + 1)
        for member in self.members.long().T:
            by_asset.index_add_(0, member, by_regime)
        # In the first regime no asset panics.
        any_panic = by_regime[1:].sum(0, keepdim=True)
        return torch.cat([any_panic, by_asset[:-1]]).clamp(max=1)

    def day_row(
        self, y: Tensor, h: Tensor, regime_probs: Tensor, generator: Generator
    ) -> dict[str, Tensor]:
        """Return a day's row of each of `Solution.paths`, from its returns and its particles."""
        row = {
            "variance": self.residual_variance.mean(0),
            "covariance": self.covariance(h.exp(), regime_probs),
        }
        log_variances = {RESIDUAL: self.draws["mu"]}
        log_variances.update(zip(CLOUD_ROLES, h.flatten(0, 1).chunk(2, 1), strict=True))
        for role, values in log_variances.items():
            row[role.key("h_mean")] = values.mean(0)
            row[role.key("h_sd")] = values.std(0, correction=0)
        row["residual_mean"], row["factor_mean"] = self._component_means(
            y, h, regime_probs, generator
        )
        row["panic_smoothed"] = self.panic_probabilities(regime_probs)
        return row

    def last_states(self, h: Tensor, regimes: Tensor) -> dict[str, Tensor]:
        """Return the last day's states, by their names in `Posterior.draws`."""
        parts = zip(CLOUD_ROLES, h.chunk(2, -1), strict=True)
        states = {role.key("h_last"): part for role, part in parts}
        states["panicking"] = self.panicking(regimes)
        return states

    def _require_memory(self, y: Tensor, particles: int) -> None:
        regimes = len(self.members)
        cloud_height = 2 * self.factors + regimes
        # Each draw has a cloud before and after. The rest is the kernel's working memory.
        per_particle = cloud_height * (2 * self.count + 4) + 8 * len(y) * self.factors
        require_memory(
            y.element_size() * particles * per_particle,
            f"Filtering {regimes:,} regimes with {self.count * particles:,} particles",
            "Lower particles or max_panic",
        )

    def _sum_by_pair(self, by_regime: Tensor) -> Tensor:
        """Sum (draws, factors, regimes) over the regimes in which two assets both panic.

        The result is (draws, factors, assets, assets).
        """
        members = self.members.long()
        # The last row and column collect the padding of `members`.
        side = self.assets + 1
        pairs = (members[:, :, None] * side + members[:, None]).flatten(1)
        sums = by_regime.new_zeros(self.count, self.factors, side**2)
        for pair in pairs.T:
            sums.index_add_(2, pair, by_regime)
        return sums.unflatten(2, (side, side))[..., :-1, :-1]

    def _component_means(
        self, y: Tensor, h: Tensor, regime_probs: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the means of a day's standardised residuals, (assets), and factors, (factors)."""
        stride = max(1, h.shape[:2].numel() // _CONDITIONED_PARTICLES)
        panicking = self.panicking(draw_regimes(regime_probs[:, ::stride], generator))
        _, means = condition_factors(y, panicking, self.asset_table[:, None], h[:, ::stride])
        factors, panic_factors = means.chunk(2, 2)
        calm_part = factors @ self.loadings.mT
        panic_part = panicking * (panic_factors @ self.loadings.mT)
        residuals = y - self.mean[:, None] - calm_part - panic_part
        standardised = residuals.mean(1) * (-self.draws["mu"] / 2).exp()
        return standardised.mean(0), factors.mean((0, 1))


def spaced_panic_draws(draws: dict[str, Tensor], max_panic: int, count: int) -> PanicDraws:
    """Return `count` evenly spaced draws of a fit's parameters. `draws` are (chain, draw, ...)."""
    parameters, _ = spaced_parameters(draws, count)
    return PanicDraws(parameters, max_panic)
