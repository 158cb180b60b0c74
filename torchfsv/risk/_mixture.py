"""The lower tail of a mixture of normals, and how it changes with the components."""

import math
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri


def as_level(level: object) -> float:
    """Check the probability of a tail."""
    if not isinstance(level, Real) or not 0 < float(level) <= 0.5:
        raise ValueError(
            f"level is the probability of the tail, above 0 and at most 0.5, not {level!r}. "
            "For 99% confidence, pass 0.01"
        )
    return float(level)


class Slopes(NamedTuple):
    """The derivatives of a figure of a mixture, with an entry for each component."""

    mean: Tensor
    variance: Tensor


class NormalMixture(NamedTuple):
    """An equal mixture of normals, with one for each element of `mean` and `sd`."""

    mean: Tensor
    sd: Tensor

    def quantile(self, level: float) -> float:
        """Return the x at which the average of Phi((x - mean) / sd) is `level`."""
        from scipy.optimize import brentq  # SciPy is slow to import

        def excess(x: float) -> float:
            return float(ndtr((x - self.mean) / self.sd).mean()) - level

        # The mixture's quantile lies between the least and the greatest of its components'.
        quantiles = self.mean + self.sd * ndtri(self.mean.new_tensor(level))
        margin = float(self.sd.median())
        lower = float(quantiles.min()) - margin
        upper = float(quantiles.max()) + margin
        return brentq(excess, lower, upper, xtol=1e-13 * margin, maxiter=500)

    def tail_mean(self, level: float) -> float:
        """Return the mean below the quantile q.

        With z = (q - mean) / sd, it is the average of mean Phi(z) - sd phi(z), over `level`.
        """
        z = self._standardised_quantile(level)
        return float((self.mean * ndtr(z) - self.sd * _density(z)).mean()) / level

    def quantile_slopes(self, level: float) -> Slopes:
        """Return the derivatives of `quantile`. A component counts by its density there."""
        z = self._standardised_quantile(level)
        share = torch.softmax(-z.square() / 2 - self.sd.log(), 0)
        return Slopes(mean=share, variance=share * z / (2 * self.sd))

    def tail_mean_slopes(self, level: float) -> Slopes:
        """Return the derivatives of `tail_mean`. The quantile's own move has no effect on it."""
        z = self._standardised_quantile(level)
        tail_mass = level * len(z)
        return Slopes(mean=ndtr(z) / tail_mass, variance=-_density(z) / (2 * self.sd * tail_mass))

    def _standardised_quantile(self, level: float) -> Tensor:
        return (self.quantile(level) - self.mean) / self.sd


def _density(z: Tensor) -> Tensor:
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
