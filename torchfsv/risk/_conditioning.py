"""Normal scenarios, given the sum y of some assets' returns over the horizon."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import standard_normal
from torchfsv.risk._scenarios import Scenarios

# Matching the moments of the noise changes its law a little, unless there are far more draws than
# variables.
_DRAWS_PER_MATCHED_VARIABLE = 20


class DrawnDay(NamedTuple):
    """A day's values, given y. Each is (repeats, draws, ...)."""

    factors: Tensor
    residuals: Tensor
    """Of the given assets."""


class GivenSum:
    """The law of y in each of the `scenarios`, which hold the given assets alone and one repeat."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._days = list(scenarios.summed_days())
        self._draws = scenarios.shape[1]
        self._level = scenarios.summed_mean()
        self.mean = self._level
        """(draws, assets)"""
        self.covariance = self._level.new_zeros(())
        """(draws, assets, assets)"""
        for day, response in self._days:
            loadings = response[..., None] * day.loadings
            systematic = (loadings * day.factors.variance[0, :, None]) @ loadings.mT
            specific = response.square() * day.residuals.variance[0]
            self.mean = self.mean + response * day.mean()[0]
            self.covariance = self.covariance + systematic + specific.diag_embed()

    def draw(self, y: Tensor, repeats: int, generator: Generator) -> list[DrawnDay]:
        """Draw each day's factors and residuals, so that the returns sum to y.

        Each is drawn freely, and then gains its covariance with the sum times S^-1 (y - the sum),
        where S is the sum's covariance. That is exact for normals (Matheron's rule).
        """
        first, _ = self._days[0]
        assets, factors = first.loadings.shape[1:]
        noise = _matched_noise(
            repeats, self._draws, len(self._days) * (factors + assets), generator
        )
        free = []
        gap = y - self._level
        for (day, response), z in zip(self._days, noise.split(factors + assets, 2), strict=True):
            drawn = DrawnDay(
                factors=day.factors.mean + day.factors.variance.sqrt() * z[..., :factors],
                residuals=day.residuals.mean + day.residuals.variance.sqrt() * z[..., factors:],
            )
            gap = gap - response * day.combine(*drawn)
            free.append(drawn)
        pull = torch.linalg.solve(self.covariance, gap.permute(1, 2, 0)).permute(2, 0, 1)
        for (day, response), drawn in zip(self._days, free, strict=True):
            drawn.factors.add_(day.factors.variance * day.to_factors(response * pull))
            drawn.residuals.add_(day.residuals.variance * response * pull)
        return free


def _matched_noise(repeats: int, draws: int, size: int, generator: Generator) -> Tensor:
    """Return standard normals, (repeats, draws, size).

    An even number of repeats come in pairs of opposite sign, with a covariance of exactly I. So
    they add no noise to a mean, nor to a covariance if the variances are known.
    """
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    if repeats % 2:
        return standard_normal(like.new_empty(repeats, draws, size), generator)
    half = standard_normal(like.new_empty(repeats // 2 * draws, size), generator)
    if len(half) >= _DRAWS_PER_MATCHED_VARIABLE * size:
        upper = torch.linalg.cholesky(half.T @ half / len(half), upper=True)
        half = torch.linalg.solve_triangular(upper, half, upper=True, left=False)
    return torch.cat([half, -half]).view(repeats, draws, size)
