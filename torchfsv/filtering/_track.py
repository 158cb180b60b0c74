"""The days that a posterior has filtered since its fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._warnings import DegeneracyWarning, warn
from torchfsv.data._table import label
from torchfsv.distributions._process import capped
from torchfsv.filtering._days import new_days
from torchfsv.filtering._state import Day, State, chosen_sets, log_mean
from torchfsv.models._network import network_of, predict_after
from torchfsv.models._problem import Solution

_FEWEST_EFFECTIVE = 3


class Stretch(NamedTuple):
    dates: pd.Index
    rows: dict[str, Tensor]
    """By day. Most are named as in `Solution.paths`."""


@dataclass(frozen=True)
class Track:
    state: State
    stretches: tuple[Stretch, ...] = ()
    """Oldest and longest first. There are at most about log2(days) of them."""

    @property
    def dates(self) -> pd.Index:
        return self.stretches[0].dates.append([x.dates for x in self.stretches[1:]])

    def rows(self, name: str) -> Tensor:
        return torch.cat([x.rows[name] for x in self.stretches])

    def like(self, name: str, fitted: Tensor) -> Tensor:
        """The rows that continue a fit's path."""
        if name in self.stretches[0].rows:
            return self.rows(name)
        return fitted.new_full((self.state.day, *fitted.shape[1:]), torch.nan)

    def variance(self) -> Tensor:
        """(days, assets)"""
        squares = self.state.sets.loadings.square() / self.state.sets.count
        return torch.einsum("tsk,sik->ti", self.rows("set_variance"), squares) + self.rows(
            "variance"
        )

    def covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        for dates, rows in self.stretches:
            if day < len(dates):
                columns = self.state.sets.loadings * rows["set_variance"][day, :, None].sqrt()
                return columns, rows["variance"][day]
            day -= len(dates)
        raise IndexError(day)

    def extended(
        self,
        solution: Solution,
        new_returns: Any,
        covariates: Any,
        observed_factors: Any,
        particles: int | None,
        device: torch.device,
    ) -> "Track":
        labels, state, rows = solution.labels, self.state, []
        last = (self.stretches[-1].dates if self.stretches else labels["dates"])[-1:]
        given = new_returns, covariates, observed_factors
        dates, data = new_days(solution, last, _usual_size(state), *given)
        errors, x = data["returns"], data["covariates"]
        if (network := network_of(solution.model.mean)) is not None:
            past = data_so_far(solution, self, "covariates")
            errors, x = errors - predict_after(network, past, x, state.sets.assets), x[:, :0]
        x = pad(x, (len(labels["regressors"]) - state.lags.shape[2] - x.shape[1], 0), value=1)
        for y, regressors, observed in zip(errors, x, data["observed"], strict=True):
            day = state.advance(y, regressors, observed, solution.seed, particles, device)
            if len(observed):
                density = state.log_density(y - state.mean(regressors), 1, solution.seed)
                day = day._replace(log_density=density)
            state = day.state
            rows.append(_describe(day, y))
        found = {name: torch.stack([x[name] for x in rows]) for name in rows[0]}
        added = Stretch(dates, found | (data if solution.memory else {}))
        _check(added, particles is not None)

        stretches = [*self.stretches, added]
        while len(stretches) > 1 and len(stretches[-2].dates) < 2 * len(stretches[-1].dates):
            both = Track(state, tuple(stretches[-2:]))
            stretches[-2:] = [Stretch(both.dates, {name: both.rows(name) for name in added.rows})]
        return Track(state, tuple(stretches))

    def tensors(self) -> dict[str, Tensor]:
        state = self.state
        tensors = {f"rows/{name}": self.rows(name) for name in self.stretches[0].rows}
        tensors |= {"last": state.last, "next": state.next, "lags": state.lags}
        return tensors | (
            {} if state.particles is None else {"particles": state.particles.double()}
        )

    @classmethod
    def restored(cls, solution: Solution, dates: pd.Index, tensors: dict[str, Tensor]) -> "Track":
        """The inverse of `tensors`."""
        sets = chosen_sets(solution, len(tensors["lags"]))[0]
        rows = {name[5:]: x for name, x in tensors.items() if name.startswith("rows/")}
        last, ahead, shape = tensors["last"], tensors["next"], (2, *sets.parameters.shape[1:])
        if {last.shape, ahead.shape} != {shape} or {len(x) for x in rows.values()} != {len(dates)}:
            raise ValueError("the filter's arrays do not match the fit")
        state = State(sets, last, ahead, tensors["lags"], len(dates), tensors.get("particles"))
        return cls(state, (Stretch(dates, rows),))


def data_so_far(solution: Solution, track: Track | None, name: str) -> Tensor:
    """The `returns`, `covariates` or `observed` of a variational fit and of the days after it."""
    assert solution.memory is not None
    later = [x.rows[name] for x in track.stretches] if track else []
    return torch.cat([solution.memory.tensors[name], *later])


def _usual_size(state: State) -> Tensor:
    sets, variance = state.sets, (state.next[0] + state.sets.log_unit).mean(1).exp()
    common = sets.loadings[0].square() @ variance[sets.assets : sets.components]
    return (common + variance[: sets.assets]).sqrt()


def _describe(day: Day, returns: Tensor) -> dict[str, Tensor]:
    """In the user's units."""
    sets, (mean, variance) = day.state.sets, day.state.last
    assets, factors = sets.groups[""], slice(sets.assets, sets.components)
    h = mean + sets.log_unit
    spread = (variance.mean(1) + h.var(1, correction=0)).sqrt()
    rows: dict[str, Tensor] = {}
    for prefix, part in sets.groups.items():
        rows |= {prefix + "h_mean": h[part].mean(1), prefix + "h_sd": spread[part]}

    def with_common(x: Tensor) -> Tensor:
        return x[assets] + x[sets.components :].sum(0)

    if (particles := day.state.particles) is None:
        expected = (h + variance / 2)[factors].exp()
        own = with_common(h + variance / 2).exp()
    else:
        cloud = particles[0].transpose(0, 1)
        expected = cloud[factors].exp().mean(2) * sets.log_unit[factors].exp()
        own = with_common(cloud).exp().mean(2) * with_common(sets.log_unit).exp()
    residuals = day.values[assets] * with_common(variance / 8 - mean / 2).exp()
    return rows | {
        "variance": capped(own.T).mean(0),
        "set_variance": expected.T,
        "factor_mean": (day.values * sets.size)[factors].mean(1),
        "residual_mean": residuals.mean(1).masked_fill(returns.isnan(), torch.nan),
        "scores": torch.stack([*log_mean(day.log_density), day.effective_draws.mean()]),
    }


def _check(added: Stretch, exact: bool) -> None:
    size = added.rows["scores"][:, 2]
    if count := int((size < _FEWEST_EFFECTIVE).sum()):
        remedy = (
            "Raise particles, or use method='filter'"
            if exact
            else "Heavy tails or fewer factors help"
        )
        warn(
            f"the filter degenerates on {count:,} of {len(size):,} days, most of all on "
            f"{label(added.dates[int(size.argmin())])}, with {size.min():.1f} effective draws. "
            f"{remedy}",
            DegeneracyWarning,
        )
