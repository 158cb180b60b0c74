"""A prior on a log-variance's spread, its stationary sd, in place of one on its shocks' sd.

    spread = sigma / sqrt(1 - phi²) ~ HalfNormal(scale)

The long-run variance grows as exp(spread² / 2). Independent priors of phi and sigma give the spread
a heavy tail, so a forecast from a short or a crisis-ridden sample would follow that tail. Engines
keep sigma ~ HalfNormal(scale) in their tables, and add `log_correction` for the processes here.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class SpreadPrior:
    """The factors whose `sigma` has this prior, by position, and its scale."""

    factors: tuple[int, ...]
    scale: float

    def sigma_multiple(self, phi: Tensor) -> Tensor:
        """Return what turns each factor's draw from the tables' prior into its sigma.

        That is sqrt(1 - phi²) for `factors`, and 1 for the others. Both are (..., all factors).
        """
        multiple = torch.ones_like(phi)
        multiple[..., self.factors] = _renewal(phi[..., self.factors]).sqrt()
        return multiple

    def log_correction(self, phi: Tensor, sigma: Tensor) -> Tensor:
        """Return log p(sigma | phi) less the half-normal's log density of sigma, by entry.

        It is -(log(1 - phi²) + (phi sigma / scale)² / (1 - phi²)) / 2. The arguments hold the
        values of `factors` alone.
        """
        renewal = _renewal(phi)
        return (renewal.log() + (phi * sigma / self.scale).square() / renewal) / -2

    def slopes(self, phi: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Return the derivatives of `log_correction` in phi and in sigma."""
        gain = phi / _renewal(phi)
        in_phi = gain * (1 - (sigma / self.scale).square() / _renewal(phi))
        in_sigma = gain * phi * sigma / -(self.scale**2)
        return in_phi, in_sigma


def _renewal(phi: Tensor) -> Tensor:
    """Return 1 - phi², the share of the log-variance's stationary variance that is new each day."""
    return (1 - phi) * (1 + phi)
