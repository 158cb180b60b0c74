"""The panic model as a target of PMMH."""

from typing import cast

import torch
from torch import Tensor

from torchfsv._utils import random_stream, require_memory, stream_key
from torchfsv.distributions import NormalErrors
from torchfsv.filtering import CLOUD_ROLES, PanicDraws, spaced_panic_draws
from torchfsv.inference import Problem, analyse_factors
from torchfsv.models import FACTOR, PANIC, RESIDUAL, PanicFSV, members_of
from torchfsv.ops.internal import FilterScores, panic_filter, predict_regimes
from torchfsv.pmmh._space import Guess, Values
from torchfsv.pmmh._target import Target, to_host

# The filter that `update` goes on with. It has as many parameter draws as its cloud has room for.
_UPDATE_PARTICLES = 256
_FEWEST_UPDATE_DRAWS = 4
_MOST_UPDATE_DRAWS = 64
_LARGEST_CLOUD = 2**24

_SMALLEST_FLOAT32_SHARE = 3e-3
"""float32 has too few digits if a residual has less than this share of its asset's variance."""
_BYTES_PER_COVARIANCE_ENTRY = 16


class PanicTarget(Target):
    """The whole model is one block, and its filter integrates the regimes out.

    A trajectory is each day's log-variances of the factors and of the panic factors, and then the
    last day's regime. Its end is the last day's log-variances and that regime.
    """

    roles = (RESIDUAL, *CLOUD_ROLES)
    laws = (NormalErrors,)

    def __init__(self, problem: Problem, device: torch.device) -> None:
        super().__init__(problem, device)
        days, assets = self._returns.shape
        self._max_panic = cast(PanicFSV, problem.model).max_panic
        self._regimes = len(members_of(assets, self._max_panic))
        self._factor_scale = problem.structure.factor_scale
        processes = len(CLOUD_ROLES) * len(self._factor_scale)
        self.blocks = 1
        self.trajectory_size = days * processes + 1
        self.end_size = processes + 1
        self.working_size = days * self._regimes + 2 * processes * assets**2
        require_memory(
            _BYTES_PER_COVARIANCE_ENTRY * days * assets**2,
            f"Keeping {days:,} covariance matrices of {assets:,} assets",
            "Use fewer assets, or a FactorSV",
        )

        standardised = (self._returns - self._returns.nanmean(0)) / problem.scale
        self._analysis = analyse_factors(standardised, problem.structure, problem.scale)
        float32_suffices = self._analysis.variance.min() > _SMALLEST_FLOAT32_SHARE
        dtype = torch.float32 if float32_suffices else torch.float64
        self._kernel_returns = self._returns.to(device, dtype)

    def guesses(self) -> dict[str, Guess]:
        """Guess the levels and loadings by a static factor analysis, and the rest by rule."""
        scale = self._problem.scale
        analysis = self._analysis
        # The analysis has factors of variance 1. In the model, factor k has the loading 1 on its
        # leader, asset k, so the leader's loading becomes the factor's sd, with its sign.
        loadings = analysis.loadings * scale[:, None]
        leading = loadings.diagonal()
        signed_sd = leading.abs().maximum(0.1 * self._factor_scale).copysign(leading)
        loadings_sd = 1.5 * analysis.sd * scale[:, None] / signed_sd.abs()
        factor_level = signed_sd.square().log()
        residual_level = (analysis.variance * scale**2).log()
        leaders = slice(len(leading))
        premium_sd = self._factor_scale / self._days_seen[leaders].sqrt()
        guesses = {
            "mu": Guess(residual_level - 0.2, sd=(3 / self._days_seen).sqrt()),
            "loadings": Guess(loadings / signed_sd, sd=loadings_sd),
            "premium": Guess(self._returns.nanmean(0)[leaders], sd=premium_sd),
            "stay": Guess(0.8, sd=0.1),
            FACTOR.key("mu"): Guess(factor_level - 0.2, sd=0.3),
            PANIC.key("mu"): Guess(factor_level - 0.5, sd=0.5),
        }
        for role in CLOUD_ROLES:
            guesses[role.key("phi")] = Guess(0.8, sd=0.1)
            guesses[role.key("sigma")] = Guess(0.4, sd=0.15)
        return guesses

    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        # With factors in their leaders' units, their determinants stay within float32's range.
        unit = self._factor_scale
        log_unit = unit.square().log()
        scaled = dict(values)
        scaled["loadings"] = values["loadings"] * unit
        scaled["premium"] = values["premium"] / unit
        for role in CLOUD_ROLES:
            scaled[role.key("mu")] = values[role.key("mu")] - log_unit

        run = PanicDraws(scaled, self._max_panic).filter(self._kernel_returns, particles, key)
        log_likelihood = FilterScores(*run.daily).log_density.sum(0, dtype=torch.float64)
        path, regime, log_likelihood = to_host(run.path, run.regime, log_likelihood)
        h = path + log_unit.repeat(len(CLOUD_ROLES)).float()
        trajectories = torch.cat([h.transpose(0, 1).flatten(1), regime[:, None]], 1)
        return log_likelihood[:, None], trajectories.float()[:, None]

    def last_states(self, values: Values, ends: Tensor) -> Values:
        h, regime = _split_trajectories(ends)
        states = PanicDraws(values, self._max_panic).last_states(h, regime)
        return {"h_last": values["mu"].clone(), **states}

    def paths(
        self, values: Values, trajectories: Tensor, draws: dict[str, Tensor], seed: int
    ) -> dict[str, Tensor]:
        parameters = PanicDraws(values, self._max_panic)
        flat_h, _ = _split_trajectories(trajectories)
        h = flat_h.unflatten(1, (len(self._returns), -1)).transpose(0, 1)
        return self._smoothed_paths(parameters, h, seed) | self._filtered_paths(draws, seed)

    def _smoothed_paths(self, parameters: PanicDraws, h: Tensor, seed: int) -> dict[str, Tensor]:
        """Return the daily moments given all the returns. `h` is (days, draws, 2 factors)."""
        generator = random_stream(seed, "paths")
        filtered = self._filter_regimes(parameters, h)
        stay = parameters.stay[:, None]
        regime_probs = filtered[-1]
        rows = []
        for day in reversed(range(len(h))):
            y = self._returns[day]
            rows.append(parameters.day_row(y, h[day, :, None], regime_probs[:, None], generator))
            if day > 0:
                regime_probs = _smooth_regimes(filtered[day - 1], regime_probs, stay)
        rows.reverse()
        return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}

    def _filter_regimes(self, parameters: PanicDraws, h: Tensor) -> list[Tensor]:
        """Return each day's filtered probabilities of the regimes given `h`, (draws, regimes).

        They come from a filter of one particle, which a process with no shocks holds at `h`.
        """
        regime_probs = h.new_full((parameters.count, self._regimes), 1 / self._regimes)
        filtered = []
        for y, today in zip(self._returns, h, strict=True):
            zero = 0 * today
            held_process = torch.stack([today, zero, zero], 1)  # mu, phi and sigma
            cloud = torch.cat([today, regime_probs], 1)[..., None]
            run = panic_filter(
                y[None],
                parameters.members,
                parameters.asset_table,
                held_process,
                parameters.stay,
                cloud,
                key=0,
            )
            _, particle_probs = parameters.unpack(run.cloud)
            regime_probs = particle_probs.squeeze(1)
            filtered.append(regime_probs)
        return filtered

    def _filtered_paths(self, draws: dict[str, Tensor], seed: int) -> dict[str, Tensor]:
        """Return the probabilities of panic given no later day, and the cloud for `update`."""
        room = _LARGEST_CLOUD // (_UPDATE_PARTICLES * self._regimes)
        count = min(_MOST_UPDATE_DRAWS, max(_FEWEST_UPDATE_DRAWS, room))
        parameters = spaced_panic_draws(draws, self._max_panic, count)
        start: Tensor | int = _UPDATE_PARTICLES
        rows = []
        for day, y in enumerate(self._returns):
            cloud = parameters.filter(y[None], start, stream_key(seed, f"fitted day {day}")).cloud
            _, regime_probs = parameters.unpack(cloud)
            rows.append(parameters.panic_probabilities(regime_probs))
            start = cloud
        return {"panic_filtered": torch.stack(rows), "cloud": cloud}


def _split_trajectories(trajectories: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flat log-variances and the last regime, of trajectories or of their ends."""
    only_block = trajectories.squeeze(1)
    return only_block[:, :-1], only_block[:, -1]


def _smooth_regimes(filtered: Tensor, smoothed_next: Tensor, stay: Tensor) -> Tensor:
    """Return a day's smoothed probabilities of the regimes, (draws, regimes).

    With the transition matrix P,

        smoothed ∝ filtered * P (smoothed_next / P' filtered).

    P is symmetric, so the prediction step also carries the evidence back.
    """
    evidence = smoothed_next / predict_regimes(filtered, stay)
    smoothed = filtered * predict_regimes(evidence / evidence.sum(1, keepdim=True), stay)
    return smoothed / smoothed.sum(1, keepdim=True)
