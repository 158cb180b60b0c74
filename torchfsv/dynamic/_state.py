"""The dynamic filter after a day, and its way through more days."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.data import count_idle_days, has_traded
from torchfsv.distributions import Noise, standard_normal
from torchfsv.dynamic._noise import SCORE_DRAWS, score_noise
from torchfsv.filtering import DayScores
from torchfsv.inference import Solution
from torchfsv.models import COMMON, DYNAMIC_PARAMETERS, FACTOR, RESIDUAL, Parts, dynamic_rows
from torchfsv.ops.internal import (
    DayCovariance,
    DynamicBelief,
    DynamicFigures,
    DynamicRows,
    DynamicRun,
    day_covariance,
    dynamic_filter,
    expected_variance,
    factor_response,
    undispatched,
)

_STATE_DRAWS = 256
_CELLS_PER_CALL = 2**16


@dataclass(frozen=True)
class DynamicState:
    """Tensors are float64 and on the CPU. The belief is in units of `scale`."""

    values: dict[str, Tensor]
    """The parameters, by their public names."""
    packed_rows: Tensor
    """The same, as the filter takes them."""
    scale: Tensor
    """(assets): each one's typical size, in the user's units."""
    packed_belief: Tensor
    day: int
    """How many days have been filtered, the fitted ones included."""
    trades: Tensor
    """(assets): on how many of those days each one traded."""

    @classmethod
    def at(cls, values: dict[str, Tensor], scale: Tensor, belief: Tensor) -> "DynamicState":
        """Return the state before the first day, with those parameters and that packed belief."""
        rows = dynamic_rows(values, DynamicBelief.unpack(belief).factors)
        return cls(values, torch.stack(rows), scale, belief, day=0, trades=torch.zeros_like(scale))

    @classmethod
    def after_fit(cls, solution: Solution) -> "DynamicState":
        """Return the state after a fit's last day."""
        values = {name: solution.draws[name][0, 0] for name in DYNAMIC_PARAMETERS}
        paths = solution.paths
        start = cls.at(values, paths["scale"], paths["first_belief"])
        return start.after(paths["returns"], paths["last_belief"])

    def after(self, returns: Tensor, belief: Tensor) -> "DynamicState":
        """Return the state after `returns`, (days, assets), which led to that packed belief."""
        trades = self.trades + torch.from_numpy(has_traded(returns.numpy()).sum(0))
        return replace(self, packed_belief=belief, day=self.day + len(returns), trades=trades)

    def of_assets(self, chosen: Tensor) -> "DynamicState":
        """Return the state of the assets at those places, with all the factors."""
        shared = torch.arange(len(self.scale), self.packed_rows.shape[1], device=self.scale.device)
        columns = torch.cat([chosen, shared])
        return replace(
            self,
            values={name: x[chosen] if x.dim() else x for name, x in self.values.items()},
            packed_rows=self.packed_rows[:, columns],
            scale=self.scale[chosen],
            packed_belief=self.packed_belief[:, columns],
            trades=self.trades[chosen],
        )

    @property
    def factors(self) -> int:
        return self.packed_rows.shape[1] - len(self.scale) - 1

    @cached_property
    def rows(self) -> DynamicRows:
        return DynamicRows(*self.packed_rows)

    @cached_property
    def belief(self) -> DynamicBelief:
        return DynamicBelief.unpack(self.packed_belief)

    def through_fit(
        self, returns: Tensor, device: torch.device
    ) -> tuple["DynamicState", dict[str, Any]]:
        """Filter a fit's days. Give the last state, and the `draws` and `paths` of a `Solution`."""
        state, paths = self.advance(returns, seed=None, device=device)
        paths |= {
            "scale": self.scale,
            "idle_days": torch.from_numpy(count_idle_days(returns.numpy())),
            "first_belief": self.packed_belief,
            "last_belief": state.packed_belief,
        }
        draws = {name: x[None, None].clone() for name, x in state.means().items()}
        return state, {"draws": draws, "paths": paths}

    def advance(
        self, returns: Tensor, seed: int | None, device: torch.device
    ) -> tuple["DynamicState", dict[str, Tensor]]:
        """Filter `returns`, (days, assets), and give the last state and each day's figures.

        The figures are in the user's units, and named as in `Solution.paths`. They have `scores`
        only if there is a `seed` for those.
        """
        length = max(1, _CELLS_PER_CALL // len(self.scale))
        if len(returns) <= length:
            state, figures = self._advance_at_once(returns, seed, device)
            return state, figures | {"returns": returns}
        # A long run goes in parts, so that the filter's own layout of the figures stays small.
        state = self
        figures = {}
        for start in range(0, len(returns), length):
            days = slice(start, start + length)
            state, part = state._advance_at_once(returns[days], seed, device)
            for name, x in part.items():
                if name not in figures:
                    figures[name] = x.new_empty(len(returns), x.shape[1])
                figures[name][days] = x
        return state, figures | {"returns": returns}

    @undispatched()
    def _advance_at_once(
        self, returns: Tensor, seed: int | None, device: torch.device
    ) -> tuple["DynamicState", dict[str, Tensor]]:
        days = range(self.day, self.day + len(returns))
        given = (returns / self.scale, self.packed_rows, self.packed_belief)
        noise = None if seed is None else score_noise(days, self.factors, seed).to(device)
        y, rows, belief = (x.to(device)[None] for x in given)
        with torch.no_grad():
            run = dynamic_filter(y, rows, belief, noise, report=True)
        figures = self._figures(returns, run)
        if seed is not None:
            scores = self.scores(returns, run.log_density[0].cpu(), run.effective_draws[0].cpu())
            figures["scores"] = torch.stack(scores, 1)
        return self.after(returns, run.last[0].cpu()), figures

    def scores(self, returns: Tensor, log_density: Tensor, effective_draws: Tensor) -> DayScores:
        """Turn the filter's densities into the user's units, and give their standard errors."""
        seen = ~returns.isnan()
        effective_draws = effective_draws.where(seen.any(-1), SCORE_DRAWS)
        relative_variance = (SCORE_DRAWS / effective_draws - 1).clamp(min=0)
        return DayScores(
            log_score=log_density - (seen * self.scale.log()).sum(-1),
            standard_error=(relative_variance / SCORE_DRAWS).sqrt(),
            effective_draws=effective_draws,
        )

    def _figures(self, returns: Tensor, run: DynamicRun) -> dict[str, Tensor]:
        found = DynamicFigures(*run.figures[0].cpu().unbind(1))
        assets = slice(len(self.scale))
        factors = slice(len(self.scale), -1)
        figures = self._by_role("h_mean", found.h_mean + self._log_units())
        figures |= self._by_role("h_sd", found.h_variance.sqrt())
        return figures | {
            "factor_mean": found.value[:, factors],
            "residual_mean": found.value[:, assets].masked_fill(returns.isnan(), torch.nan),
            "variance": found.specific_variance[:, assets] * self.scale.square(),
            "systematic_variance": found.systematic_variance[:, assets] * self.scale.square(),
        }

    def _by_role(self, quantity: str, values: Tensor) -> dict[str, Tensor]:
        """Split (..., columns) into each role's `quantity`."""
        parts = values.split([len(self.scale), self.factors, 1], -1)
        roles = (RESIDUAL, FACTOR, COMMON)
        return {role.key(quantity): x for role, x in zip(roles, parts, strict=True)}

    def _log_units(self) -> Tensor:
        """Return what takes each column's log-variance into the user's units."""
        return torch.cat([2 * self.scale.log(), self.scale.new_zeros(self.factors + 1)])

    def loadings(self, belief: DynamicBelief) -> Tensor:
        """Return the mean loadings on the independent factors, (..., assets, factors)."""
        direct = belief.loadings[..., : len(self.scale)].mT
        return self.scale[:, None] * (direct @ factor_response(belief))

    def covariance_parts(
        self, covariance: DayCovariance, belief: DynamicBelief | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return C, (1, assets, factors), and d, (assets), of the covariance C C' + diag(d).

        The loadings are those of `belief`, by default the last day's.
        """
        assets = len(self.scale)
        loadings = (belief or self.belief).loadings[:, :assets].T
        columns = self.scale[:, None] * (loadings @ covariance.root)
        return columns[None], self.scale.square() * covariance.specific[:assets]

    def day_parts(self, belief: DynamicBelief) -> tuple[Tensor, Tensor]:
        """Return `covariance_parts` on the day that `belief` is about."""
        covariance = day_covariance(belief, expected_variance(belief.parts, self.rows))
        return self.covariance_parts(covariance, belief)

    def means(self) -> dict[str, Tensor]:
        """Return the parameters, and the means of the last day's states, by their public names."""
        parts = self.belief.parts
        return self._named(parts.level, parts.mean, self.belief) | self.values

    def draws(self, seed: int) -> dict[str, Tensor]:
        """Return `Posterior.draws`: one chain of the last day's states, at the parameters."""
        generator = random_stream(seed, f"states {self.day}")
        belief = self.belief
        parts = draw_parts(belief, _STATE_DRAWS, generator)
        noise = standard_normal(belief.loadings.expand(_STATE_DRAWS, -1, -1), generator)
        drawn = belief._replace(loadings=belief.loadings + belief.loading_variance.sqrt() * noise)
        draws = self._named(parts.level, parts.own(), drawn)
        draws |= {name: x.expand(_STATE_DRAWS, *x.shape) for name, x in self.values.items()}
        return {name: x[None].contiguous() for name, x in draws.items()}

    def _named(self, level: Tensor, h: Tensor, belief: DynamicBelief) -> dict[str, Tensor]:
        states = {"mu": self._by_role("mu", level + self._log_units())["mu"]}
        states |= self._by_role("h_last", h + self._log_units())
        return states | {"loadings": self.loadings(belief)}


def draw_parts(belief: DynamicBelief, count: int, generator: Noise) -> Parts:
    """Draw the level, the slow part and the fast part, each (count, columns).

    This is Cholesky's factorisation by hand, since a part may have no variance.
    """
    parts = belief.parts
    first, second, third = standard_normal(parts.level.expand(3, count, -1), generator)
    tiny = torch.finfo(first.dtype).tiny
    level_sd = parts.level_level.clamp(min=tiny).sqrt()
    slow_on_first = parts.level_slow / level_sd
    fast_on_first = parts.level_fast / level_sd
    slow_sd = (parts.slow_slow - slow_on_first.square()).clamp(min=1e-12).sqrt()
    fast_on_second = (parts.slow_fast - slow_on_first * fast_on_first) / slow_sd
    explained = fast_on_first.square() + fast_on_second.square()
    fast_sd = (parts.fast_fast - explained).clamp(min=0).sqrt()
    return Parts(
        level=parts.level + level_sd * first,
        slow=parts.slow + slow_on_first * first + slow_sd * second,
        fast=parts.fast + fast_on_first * first + fast_on_second * second + fast_sd * third,
    )
