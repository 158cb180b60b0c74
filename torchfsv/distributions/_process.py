"""The one SV process, batched over a last axis: a series, a factor or a residual.

    z_t     = exp(h_t / 2) e_t                      e_t follows an `ErrorLaw`
    h_{t+1} = mu + phi (h_t - mu) + sigma eta_t     eta_t is standard normal

Under leverage, eta_t has the correlation rho with the Gaussian part of e_t.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Generator, Tensor

from torchfsv.distributions._domain import REAL, Domain
from torchfsv.distributions._error_laws import ErrorLaw, NormalErrors
from torchfsv.distributions._noise import Noise, standard_normal

_CORRELATION = Domain(-1, 1, rescales_beta=True)


def process_domains(stationary: bool) -> dict[str, Domain]:
    """Return the domains of the parameters that do not belong to the errors' law."""
    return {
        "mu": REAL,
        "phi": _CORRELATION if stationary else Domain(rescales_beta=True),
        "sigma": Domain(lower=0, includes_lower=True),
        "sigma2": Domain(lower=0, includes_lower=True, squared=True),
        "rho": _CORRELATION,
    }


class ConditionalReturn(NamedTuple):
    """A day's z is Gaussian, given its mixing variable and the next day's log-variance."""

    mean: Tensor
    variance: Tensor
    next_h: Tensor

    def draw(self, generator: Generator) -> Tensor:
        """Draw z."""
        return self.mean + self.variance.sqrt() * standard_normal(self.variance, generator)

    def with_offset(self, offset: Tensor) -> "ConditionalReturn":
        """Return the law of z exp(offset / 2), whose log-variance is higher by `offset`."""
        mean = self.mean * (offset / 2).exp()
        return ConditionalReturn(mean, self.variance * offset.exp(), self.next_h)


@dataclass(frozen=True)
class Process:
    """The process at given values of its parameters, which all have one shape."""

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    errors: ErrorLaw = field(default_factory=NormalErrors)
    rho: Tensor | None = None
    """`None` without leverage."""

    def first_variance(self, initial_variance: float | None = None) -> Tensor:
        """Return the variance of the first day's h.

        It is the stationary sigma² / (1 - phi²), or phi² v + sigma² if h has the
        `initial_variance` v on the day before.
        """
        if initial_variance is None:
            return self.sigma**2 / (1 - self.phi**2)
        return self.phi**2 * initial_variance + self.sigma**2

    def start(self, generator: Generator, initial_variance: float | None = None) -> Tensor:
        """Draw the first day's h."""
        sd = self.first_variance(initial_variance).sqrt()
        return self.mu + sd * standard_normal(self.mu, generator)

    def next_mean(self, h: Tensor) -> Tensor:
        """Return the expected log-variance of the next day, mu + phi (h - mu)."""
        return self.mu + self.phi * (h - self.mu)

    def advance(self, h: Tensor, eta: Tensor) -> Tensor:
        """Return the next day's log-variance, given its standard normal shock `eta`."""
        return self.next_mean(h) + self.sigma * eta

    def predict(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Carry a Gaussian belief about h one day ahead, with that day's z unknown.

        The new mean is mu + phi (mean - mu), and the new variance is phi² variance + sigma².
        """
        return self.next_mean(mean), self.phi**2 * variance + self.sigma**2

    def draw_day(self, h: Tensor, generator: Noise) -> ConditionalReturn:
        """Draw a day's shock eta and mixing variable, given the day's log-variance h.

        Under leverage, eta moves the mean of z by its sd times rho eta, and leaves the share
        1 - rho² of its variance.
        """
        eta = standard_normal(h, generator)
        mean, variance = self.errors.draw_moments(h, generator)
        if self.rho is not None:
            mean = mean + variance.sqrt() * self.rho * eta
            variance = variance * (1 - self.rho**2)
        return ConditionalReturn(mean, variance, self.advance(h, eta))

    def expected_variance(self, h: Tensor, steps: int, sd: Tensor | float = 0) -> Tensor:
        """Return E exp(h) `steps` days after a day whose log-variance is N(h, sd²).

        That day's z is unknown. The later h is Gaussian, with the mean mu + phi^steps (h - mu) and
        the variance sigma² (1 + phi² + ... + phi^(2 steps - 2)) + (phi^steps sd)².
        """
        decay = self.phi**steps
        geometric_sum = ((1 - decay**2) / (1 - self.phi**2)).where(self.phi.abs() != 1, steps)
        mean = self.mu + decay * (h - self.mu)
        variance = self.sigma**2 * geometric_sum + (decay * sd) ** 2
        return (mean + variance / 2).exp()
