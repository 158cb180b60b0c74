"""A prior on a log-variance's spread, its stationary sd, in place of one on its shocks' sd.

    spread = sigma / sqrt(1 - phi²) ~ HalfNormal(scale)

The long-run variance grows as exp(spread² / 2). Independent priors of phi and sigma give the spread
a heavy tail, and a forecast from a short sample, or from one with a crisis, follows that tail.
Engines keep sigma ~ HalfNormal(scale) in their tables, and add `log_correction` to it.
"""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class SpreadPrior:
    """The processes whose `sigma` has this prior, and its scale.

    The methods take phi times `covered`. At phi = 0 the spread is sigma, so a process that is not
    covered keeps the prior in the tables.
    """

    covered: Tensor
    """(processes): 1 where it applies, and 0 elsewhere."""
    scale: float

    def sigma_multiple(self, phi: Tensor) -> Tensor:
        """Return sqrt(1 - phi²), which turns a draw from the tables' prior into one of sigma."""
        return _renewal(phi).sqrt()

    def log_correction(self, phi: Tensor, sigma: Tensor) -> Tensor:
        """Return log p(sigma | phi) less the half-normal's log density of sigma, by entry.

        It is -(log(1 - phi²) + (phi sigma / scale)² / (1 - phi²)) / 2.
        """
        renewal = _renewal(phi)
        return (renewal.log() + (phi * sigma / self.scale).square() / renewal) / -2

    def slopes(self, phi: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Return the derivatives of `log_correction` in phi and in sigma."""
        renewal = _renewal(phi)
        gain = phi / renewal
        in_phi = gain * (1 - (sigma / self.scale).square() / renewal)
        in_sigma = gain * phi * sigma / -(self.scale**2)
        return in_phi, in_sigma


def _renewal(phi: Tensor) -> Tensor:
    """Return 1 - phi², the share of the log-variance's stationary variance that is new each day."""
    return (1 - phi) * (1 + phi)
