"""The panic model as a target of PMMH."""

import torch
from torch import Tensor

from torchfsv._utils import random_stream, require_memory, stream_key
from torchfsv.filtering import PREFIXES, PanicDraws, spaced_panic_draws
from torchfsv.inference import Problem, analyse_factors
from torchfsv.models import members_of
from torchfsv.ops.internal import panic_filter, predict_regimes
from torchfsv.pmmh._space import Guess
from torchfsv.pmmh._targets import Target, Values

# The filter that `update` goes on with: its particles, and the most sets and numbers in its cloud.
_PARTICLES, _SETS, _CLOUD = 256, 64, 2**24


class PanicTarget(Target):
    """A state is each day's log-variances, then the last day's regime."""

    def __init__(self, problem: Problem, max_panic: int, device: torch.device) -> None:
        self._problem, self._max_panic = problem, max_panic
        self._y = y = torch.tensor(problem.panel.values)
        (days, assets), self._unit = y.shape, problem.structure.factor_scale
        self._regimes, width = len(members_of(assets, max_panic)), 2 * len(self._unit)
        self.blocks, self.length, self.tail = 1, days * width + 1, width + 1
        self.cells = days * self._regimes + 2 * width * assets**2
        require_memory(
            16 * days * assets**2,
            f"Keeping {days:,} covariance matrices of {assets:,} assets",
            "Use fewer assets, or a FactorSV",
        )
        self._static = analyse_factors(
            (y - y.nanmean(0)) / problem.scale, problem.structure, problem.scale
        )
        # float32 has too few digits for an asset that the factors explain almost wholly.
        dtype = torch.float32 if self._static.variance.min() > 3e-3 else torch.float64
        self._returns = y.to(device, dtype)

    def guesses(self) -> dict[str, Guess]:
        scale, static, days = self._problem.scale, self._static, (~self._y.isnan()).sum(0)
        columns = static.loadings * scale[:, None]
        size = columns.diagonal().abs().maximum(0.1 * self._unit).copysign(columns.diagonal())
        level, leaders = size.square().log(), slice(len(size))
        found: dict[str, Guess] = {
            "mu": ((static.variance * scale**2).log() - 0.2, (3 / days).sqrt()),
            "loadings": (columns / size, 1.5 * static.sd * scale[:, None] / size.abs()),
            "premium": (self._y.nanmean(0)[leaders], self._unit / days[leaders].sqrt()),
            "stay": (0.8, 0.1),
            "factor_mu": (level - 0.2, 0.3),
            "panic_mu": (level - 0.5, 0.5),
        }
        for prefix in PREFIXES:
            found |= {prefix + "phi": (0.8, 0.1), prefix + "sigma": (0.4, 0.15)}
        return found

    def estimate(self, values: Values, particles: int, key: int) -> tuple[Tensor, Tensor]:
        # With factors in their leaders' units, their determinants stay within float32's range.
        unit, level = self._unit, self._unit.square().log()
        scaled = {"loadings": values["loadings"] * unit, "premium": values["premium"] / unit}
        scaled |= {x + "mu": values[x + "mu"] - level for x in PREFIXES}
        run = PanicDraws(values | scaled, self._max_panic).filter(self._returns, particles, key)
        path = run.path.cpu() + level.repeat(2).float()
        state = torch.cat([path.transpose(0, 1).flatten(1), run.regime.cpu()[:, None]], 1)
        return run.daily[0].sum(0, dtype=torch.float64).cpu()[:, None], state.float()[:, None]

    def last_states(self, values: Values, tails: Tensor) -> Values:
        sets = PanicDraws(values, self._max_panic)
        return {"h_last": values["mu"].clone()} | sets.states(tails[:, 0, :-1], tails[:, 0, -1])

    def paths(self, values: Values, states: Tensor, draws: Values, seed: int) -> dict[str, Tensor]:
        sets, generator, rows = (
            PanicDraws(values, self._max_panic),
            random_stream(seed, "paths"),
            [],
        )
        h = states[:, 0, :-1].unflatten(1, (len(self._y), -1)).transpose(0, 1)
        stay, filtered = sets.stay[:, None], self._given_paths(sets, h)
        odds = filtered[-1]
        for day in reversed(range(len(h))):
            rows.append(sets.describe(self._y[day], h[day, :, None], odds[:, None], generator))
            # The transition matrix is symmetric, so it also carries the evidence back.
            evidence = odds / predict_regimes(filtered[day - 1], stay)
            odds = filtered[day - 1] * predict_regimes(
                evidence / evidence.sum(1, keepdim=True), stay
            )
            odds = odds / odds.sum(1, keepdim=True)
        found = {name: torch.stack([x[name] for x in reversed(rows)]) for name in rows[0]}
        return found | self._filtered(draws, seed)

    def _given_paths(self, sets: PanicDraws, h: Tensor) -> list[Tensor]:
        """Each day's filtered odds: from a filter of one particle, whose process holds it at h."""
        odds, found = h.new_full((sets.count, self._regimes), 1 / self._regimes), []
        for y, now in zip(self._y, h, strict=True):
            held, cloud = torch.stack([now, 0 * now, 0 * now], 1), torch.cat([now, odds], 1)
            run = panic_filter(
                y[None], sets.members, sets.rows, held, sets.stay, cloud[..., None], 0
            )
            found.append(odds := sets.unpack(run.cloud)[1][:, 0])
        return found

    def _filtered(self, draws: Values, seed: int) -> dict[str, Tensor]:
        count = min(_SETS, max(4, _CLOUD // (_PARTICLES * self._regimes)))
        sets, rows = spaced_panic_draws(draws, self._max_panic, count), []
        cloud = sets.filter(self._y[:1], _PARTICLES, stream_key(seed, "fitted day 0")).cloud
        for day, y in enumerate(self._y):
            if day:
                cloud = sets.filter(y[None], cloud, stream_key(seed, f"fitted day {day}")).cloud
            rows.append(sets.probabilities(sets.unpack(cloud)[1]))
        return {"panic_filtered": torch.stack(rows), "cloud": cloud}
