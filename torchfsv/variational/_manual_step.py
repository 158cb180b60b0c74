"""A step with the manual gradient, in a form that a CUDA graph could hold."""

from torchfsv.inference import Adam
from torchfsv.variational._manual_gradient import Gradient, ManualGradient
from torchfsv.variational._overflow import OverflowGuard
from torchfsv.variational._sites import SiteRates, SitesApproximation


class ManualStep:
    """A step is `prepare` and then `advance`. Neither waits for the device.

    `prepare` writes all that differs from step to step into fixed arrays. So for given betas,
    `advance` always makes the same launches with the same numbers, and changes nothing on the host.
    Whatever outlasts it is updated in place.
    """

    def __init__(self, approximation: SitesApproximation, adam: Adam, guard: OverflowGuard) -> None:
        self._approximation = approximation
        self._adam = adam
        self._guard = guard
        self._gradient = ManualGradient(approximation, adam.parameters)
        self._adam_rate = adam.new_rate()
        self._packed_site_rates = approximation.shift.new_zeros(len(SiteRates._fields))
        self._site_rates = SiteRates(*self._packed_site_rates)

    def prepare(self, adam_rate: float) -> None:
        """Write the step's noise, Adam's rate, and the sites' rates."""
        self._gradient.draw_noise()
        self._adam_rate.fill_(adam_rate)
        self._approximation.write_rates(self._site_rates)

    def advance(self, betas: tuple[float, float]) -> Gradient:
        """Return the gradient, after moving the sites and the parameters if the draw is kept."""
        gradient = self._gradient.evaluate()
        self._guard.judge(gradient.elbo, gradient.norm)
        is_kept = self._guard.is_kept
        self._packed_site_rates.mul_(is_kept)  # a rate of 0 leaves the sites alone
        self._gradient.move_sites(self._site_rates)
        self._adam.ascend(gradient.by_parameter, self._adam_rate, betas, is_kept)
        return gradient
