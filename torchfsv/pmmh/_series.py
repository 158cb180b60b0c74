"""Independent series, an `SV`, as a target of PMMH."""

import torch
from torch import Tensor

from torchfsv._utils import require_memory
from torchfsv.distributions import NormalErrors, SkewTErrors, StudentErrors
from torchfsv.inference import Problem, StandardisedRegression, cap_variance_draws
from torchfsv.models import RESIDUAL
from torchfsv.ops.internal import (
    PROCESS_PARAMETERS,
    DailyRows,
    concurrent_teams,
    filter_series,
    fit_proposal,
)
from torchfsv.pmmh._space import Guess, Values
from torchfsv.pmmh._target import Target, to_host

# The peak memory for each day: of each filter, and of each particle that is at work.
_BYTES_PER_FILTER = 64
_BYTES_PER_PARTICLE = 8
# The parameters that `_scaled_errors` reads.
_OF_ERRORS = ("mu", "coefficients")


class SeriesTarget(Target):
    """Each series is a block, and its filter has the EIS proposal.

    A trajectory is h - mu on every day and on the day after the last. Its end is the last two.
    """

    roles = (RESIDUAL,)
    laws = (NormalErrors, StudentErrors, SkewTErrors)

    def __init__(self, problem: Problem, device: torch.device) -> None:
        super().__init__(problem, device)
        self._groups = problem.structure.groups
        self._regressors = problem.structure.terms.shared(problem.covariates)
        self._returns_on_device = self._returns.to(device)
        self._regressors_on_device = self._regressors.to(device)
        days, series = self._returns.shape
        self.blocks = series
        self.trajectory_size = days + 1
        self.end_size = 2
        self.working_size = 4 * days * series

    def guesses(self) -> dict[str, Guess]:
        """Guess mu and the coefficients by least squares, and the rest as is usual for stocks."""
        regression = StandardisedRegression(self._problem)
        coefficients, residuals, _ = regression.least_squares()
        residual_sd = residuals.square().nanmean(0).sqrt() * self._problem.scale
        regressor_size = self._regressors.square().mean(0).sqrt()
        standard_error = (residual_sd / self._days_seen.sqrt())[:, None] / regressor_size
        return {
            # The mean of a log-variance is somewhat below the log of the mean variance.
            "mu": Guess(2 * residual_sd.log() - 0.3, sd=0.3),
            "phi": Guess(0.92, sd=0.04),
            "sigma": Guess(0.25, sd=0.07),
            "nu": Guess(10.0, sd=4.0),
            "rho": Guess(0.0, sd=0.2),
            "skew": Guess(0.0, sd=0.3),
            "coefficients": Guess(coefficients * regression.unit, sd=standard_error),
        }

    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        """Fit an EIS proposal to each series under each draw, and filter with it in float32."""
        mu = values["mu"]
        self._require_memory(filters=mu.numel(), particles=particles)

        # In units of exp(mu / 2), any unit of the returns keeps its digits.
        of_errors = {name: self._send(values[name]) for name in _OF_ERRORS if name in values}
        errors = _scaled_errors(self._returns_on_device, self._regressors_on_device, of_errors)
        y = errors.transpose(0, 1).flatten(1).float()
        centred = values | {"mu": 0 * mu}
        rows = [self._groups.gather(centred, name) for name in PROCESS_PARAMETERS]
        parameters = self._send(torch.stack(rows).flatten(1).float())
        initial_variance = self._send(self._groups.initial_variances().repeat(len(mu)).float())

        tilts = fit_proposal(y, parameters, initial_variance)
        daily, path = filter_series(
            y, parameters, initial_variance, tilts, particles, key, traced=True
        )
        scaled_total = DailyRows(*daily).log_density.sum(0, dtype=torch.float64)
        path, scaled_total = to_host(path, scaled_total)
        log_likelihood = scaled_total.view_as(mu) - self._days_seen * mu / 2
        return log_likelihood, path.T.unflatten(0, mu.shape)

    def last_states(self, values: Values, ends: Tensor) -> Values:
        h_last, h_next = (values["mu"][..., None] + ends).unbind(2)
        states = {"h_last": h_last}
        if self._groups[RESIDUAL].leverage:
            states["h_next"] = h_next
        return states

    def paths(
        self, values: Values, trajectories: Tensor, draws: dict[str, Tensor], seed: int
    ) -> dict[str, Tensor]:
        """Return the daily moments of h, the volatility and the standardised residuals."""
        deviation = trajectories[..., :-1].mT
        h = values["mu"][:, None] + deviation
        errors = _scaled_errors(self._returns, self._regressors, values)
        daily_draws = {
            "h": h,
            "volatility": (h / 2).exp(),
            "residual": errors * (-deviation / 2).exp(),
        }
        paths = {}
        for name, x in daily_draws.items():
            paths[f"{name}_mean"] = x.mean(0)
            paths[f"{name}_sd"] = x.std(0, correction=0)
        paths["variance"] = cap_variance_draws(h.exp()).mean(0)
        return paths

    def _send(self, x: Tensor) -> Tensor:
        return x.to(self._device, non_blocking=True)

    def _require_memory(self, filters: int, particles: int) -> None:
        particles_at_work = particles * min(filters, concurrent_teams(self._device))
        per_day = _BYTES_PER_FILTER * filters + _BYTES_PER_PARTICLE * particles_at_work
        require_memory(
            self.trajectory_size * per_day,
            f"Running {filters:,} filters of {particles:,} particles",
            "Lower particles, filters or chains",
        )


def _scaled_errors(returns: Tensor, regressors: Tensor, values: Values) -> Tensor:
    """Return the returns less their means, over exp(mu / 2): (draws, days, series)."""
    errors = returns
    if "coefficients" in values:
        errors = errors - regressors @ values["coefficients"].mT
    return errors * (-values["mu"][:, None] / 2).exp()
