"""The panel filters, after the fit of an `SV` or a `FactorSV`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.filtering._history import DayBlock, FilterHistory, Row, data_so_far
from torchfsv.filtering._state import FilterState, FilterStep, chosen_sets, first_state, log_mean
from torchfsv.inference import Solution, cap_variance_draws
from torchfsv.models import network_of, predict_after


class FactorHistory(FilterHistory[FilterState]):
    @classmethod
    def first(cls, solution: Solution) -> "FactorHistory":
        return cls(first_state(solution))

    @classmethod
    def _restored(
        cls, solution: Solution, days: DayBlock, tensors: dict[str, Tensor]
    ) -> "FactorHistory":
        sets = chosen_sets(solution, len(tensors["lags"]))[0]
        last, ahead, shape = tensors["last"], tensors["next"], (2, *sets.parameters.shape[1:])
        if {last.shape, ahead.shape} != {shape}:
            raise ValueError("the filter's arrays do not match the fit")
        state = FilterState(
            sets, last, ahead, tensors["lags"], len(days.dates), tensors.get("particles")
        )
        return cls(state, (days,))

    def variance(self) -> Tensor:
        squares = self.state.sets.loadings.square() / self.state.sets.count
        common = torch.einsum("tsk,sik->ti", self.rows("set_variance"), squares)
        return common + self.rows("variance")

    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]:
        return self.state.sets.loadings * row["set_variance"][:, None].sqrt(), row["variance"]

    def _state_tensors(self) -> dict[str, Tensor]:
        state = self.state
        cloud = {} if state.particles is None else {"particles": state.particles.double()}
        return {"last": state.last, "next": state.next, "lags": state.lags} | cloud

    def _usual_size(self) -> Tensor:
        sets = self.state.sets
        variance = (self.state.next[0] + sets.log_unit).mean(1).exp()
        common = sets.loadings[0].square() @ variance[sets.assets : sets.components]
        return (common + variance[: sets.assets]).sqrt()

    def _filtered(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[FilterState, list[Row]]:
        labels, state, rows = solution.labels, self.state, []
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
        return state, rows

    def _remedy(self, exact: bool) -> str:
        if exact:
            return "Raise particles, or use method='filter'"
        return "Heavy tails or fewer factors help"


def _describe(day: FilterStep, returns: Tensor) -> dict[str, Tensor]:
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
        "variance": cap_variance_draws(own.T, sd=with_common(variance).sqrt().T).mean(0),
        "set_variance": expected.T,
        "factor_mean": (day.values * sets.size)[factors].mean(1),
        "residual_mean": residuals.mean(1).masked_fill(returns.isnan(), torch.nan),
        "scores": torch.stack([*log_mean(day.log_density), day.effective_draws.mean()]),
    }
