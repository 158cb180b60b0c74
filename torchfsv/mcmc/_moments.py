"""Running moments of each day's quantities, which need no memory for every draw's paths."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchfsv.distributions import SkewTErrors
from torchfsv.inference import LARGEST_VARIANCE
from torchfsv.mcmc._alignment import Relabelling
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._snapshots import factors_of
from torchfsv.models import FACTOR, RESIDUAL, Role
from torchfsv.ops.internal import ProcessRows

# The rows of each of `RunningSums.sums`.
_DEVIATIONS = 0
_SQUARES = 1


class RunningSums:
    """Sums of each quantity's deviations from its first value, so that no digits cancel."""

    def __init__(self) -> None:
        self.origins: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}
        """Each has a row for the deviations, and one for their squares if an sd is wanted."""

    def add(self, name: str, x: Tensor, with_sd: bool = True) -> None:
        """Add a batch of values, (batch, ...)."""
        if name not in self.origins:
            powers = 2 if with_sd else 1
            self.origins[name] = x[0].clone()
            self.sums[name] = x.new_zeros(powers, *x.shape[1:], dtype=torch.float64)
        deviation = x - self.origins[name]
        sums = self.sums[name]
        sums[_DEVIATIONS].add_(deviation.sum(0))
        if with_sd:
            sums[_SQUARES].add_(deviation.square_().sum(0))

    def mean_and_sd(self, name: str, count: int) -> tuple[Tensor, Tensor | None]:
        """Return the mean of the `count` values so far, and their sd if it was wanted."""
        averages = self.sums[name].cpu() / count
        mean = self.origins[name].cpu() + averages[_DEVIATIONS]
        if len(averages) == 1:
            return mean, None
        return mean, (averages[_SQUARES] - averages[_DEVIATIONS] ** 2).clamp(min=0).sqrt()


class PathMoments:
    """The posterior moments by day that a `Solution` holds. Sums are in standardised units."""

    def __init__(self, inputs: SweepInputs, matrices: bool) -> None:
        self._inputs = inputs
        self._matrices = matrices
        self.running = RunningSums()

    def add(
        self,
        paths: Mapping[str, Tensor],
        parameters: Tensor,
        loadings: Tensor,
        relabelling: Relabelling,
    ) -> Tensor:
        """Add one sweep of every chain, and return its factors' variances, which are not aligned.

        Args:
            paths: those of a `SweepSnapshot`.
            parameters: (chains, parameters, components).
            loadings: (chains, assets, factors).
            relabelling: (chains, 1, factors).
        """
        inputs = self._inputs
        add = self.running.add
        own_variance, own_factor_variance = paths["h"].exp().tensor_split([inputs.assets], 2)
        variance = self._times_offsets(RESIDUAL, own_variance, paths)
        factor_variance = self._times_offsets(FACTOR, own_factor_variance, paths)
        systematic = _systematic_variance(loadings, factor_variance)
        total = systematic + variance

        for offset in inputs.groups.offsets:
            add(offset.key("h"), paths[offset.role.name])
        add("variance", variance, with_sd=False)
        add("systematic_variance", systematic, with_sd=False)
        add(RESIDUAL.key("h"), paths["h"][..., : inputs.assets])
        add("residual", paths["z"][..., : inputs.assets] * own_variance.rsqrt())
        add("volatility", total.sqrt())
        add("communality", systematic / total)
        add(FACTOR.key("h"), relabelling.apply(paths["h"][..., inputs.assets :], signed=False))
        add("factor", relabelling.apply(factors_of(inputs, paths)))
        if inputs.factors:
            add("comovement", _comovement(paths, parameters, loadings, variance, factor_variance))
        if self._matrices:
            self._add_matrices(loadings, variance, factor_variance, total)
        return factor_variance

    def results(self, count: int) -> dict[str, Tensor]:
        """Return the moments of the `count` paths so far, in the user's units."""
        inputs = self._inputs
        units = self._units()
        paths = {}
        for name in self.running.sums:
            mean, sd = self.running.mean_and_sd(name, count)
            unit = units.get(name, 1)
            if sd is None:
                paths[name] = mean * unit
            else:
                paths[f"{name}_mean"] = mean * unit
                paths[f"{name}_sd"] = sd * unit
        for group in inputs.groups.components:
            paths[group.key("h_mean")] += inputs.log_unit[group.columns]

        missing = inputs.values.isnan()
        for name in ("residual_mean", "residual_sd"):
            paths[name] = paths[name].masked_fill(missing, torch.nan)
        paths["variance"] = self._capped_variance(paths).where(missing, paths["variance"])
        return paths

    def _times_offsets(self, role: Role, variance: Tensor, paths: Mapping[str, Tensor]) -> Tensor:
        """Turn a role's exp(h) into its whole variance, by exp(offset) for each of its offsets."""
        for offset in self._inputs.groups.offsets_of(role):
            variance = variance * paths[offset.role.name].exp()
        return variance

    def _add_matrices(
        self, loadings: Tensor, variance: Tensor, factor_variance: Tensor, total: Tensor
    ) -> None:
        """Add each day's covariance, B diag(factor_variance) B' + diag(variance), and correlation.

        The chains take turns, since each has days × assets² numbers.
        """
        for chain in range(len(loadings)):
            covariance = loadings[chain] * factor_variance[chain, :, None] @ loadings[chain].T
            covariance += variance[chain].diag_embed()
            self.running.add("covariance", covariance[None])
            sd = total[chain].sqrt()
            self.running.add("correlation", (covariance / sd[:, None] / sd[..., None])[None])

    def _units(self) -> dict[str, Tensor]:
        """Return the factors that give the user's units, for the quantities that need one."""
        scale, factor_scale = self._inputs.size.tensor_split([self._inputs.assets])
        return {
            "variance": scale**2,
            "systematic_variance": scale**2,
            "volatility": scale,
            "factor": factor_scale,
            "covariance": scale.outer(scale),
        }

    def _capped_variance(self, paths: Mapping[str, Tensor]) -> Tensor:
        """Return the mean of the residuals' variance, held below a multiple of exp(mean h).

        Years from a series' returns, one draw would decide that mean. `cap_variance_draws` needs
        the draws, which are not kept, so this puts its limit on their mean.
        """
        mean_h = self._inputs.groups.with_offsets(RESIDUAL, lambda x: paths[x.key("h_mean")])
        return paths["variance"].minimum(LARGEST_VARIANCE * mean_h.exp())


def _systematic_variance(loadings: Tensor, factor_variance: Tensor) -> Tensor:
    """Return each asset's variance due to the factors, sum_k B_ik² v_k: (chains, days, assets)."""
    return factor_variance @ loadings.square().mT


def _comovement(
    paths: Mapping[str, Tensor],
    parameters: Tensor,
    loadings: Tensor,
    variance: Tensor,
    factor_variance: Tensor,
) -> Tensor:
    """Return (chains, days, 4): `_average_dependence` given h, then also given the mixing."""
    given_h = _average_dependence(loadings, variance, factor_variance)
    if "mixing" not in paths:
        return torch.cat([given_h, given_h], 2)
    rows = ProcessRows(*parameters.split(1, 1))
    _, ratio = SkewTErrors(rows.nu, rows.skew).given_mixing(0 * paths["h"], paths["mixing"])
    ratio = ratio.where(~paths["z"].isnan(), 1)
    of_residuals, of_factors = ratio.tensor_split([variance.shape[2]], 2)
    given_mixing = _average_dependence(
        loadings, variance * of_residuals, factor_variance * of_factors
    )
    return torch.cat([given_h, given_mixing], 2)


def _average_dependence(loadings: Tensor, variance: Tensor, factor_variance: Tensor) -> Tensor:
    """Return (chains, days, 2): the assets' mean communality, and their mean correlation.

    With s_i for an asset's sd, the correlations of all pairs sum to sum_k v_k (sum_i B_ik / s_i)²
    less the communalities. So no matrix of assets² is needed.
    """
    assets = variance.shape[2]
    systematic = _systematic_variance(loadings, factor_variance)
    inverse_sd = (systematic + variance).rsqrt_()
    communalities = systematic.mul_(inverse_sd).mul_(inverse_sd).sum(2)
    correlations = ((inverse_sd @ loadings).square() * factor_variance).sum(2) - communalities
    pairs = max(1, assets * (assets - 1))
    return torch.stack([communalities / assets, correlations / pairs], 2)
