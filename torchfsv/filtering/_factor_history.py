"""The panel filters, after the fit of an `SV` or a `FactorSV`."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.filtering._history import Row, WeightedHistory, data_so_far, stack_rows
from torchfsv.filtering._rows import Clouds, GaussianBelief, pack_day_scores
from torchfsv.filtering._start import first_state, spaced_draws
from torchfsv.filtering._state import FilterState, FilterStep
from torchfsv.inference import Solution, cap_variance_draws
from torchfsv.models import FACTOR, RESIDUAL, Role, network_of, predict_after

_FACTOR_VARIANCE = "set_variance"
"""The row with the factors' expected variances under each parameter draw, (draws, factors)."""


class FactorHistory(WeightedHistory[FilterState]):
    """The history of the fast or the exact filter. Either can go on from the other's state."""

    @classmethod
    def after_fit(cls, solution: Solution) -> "FactorHistory":
        return cls(first_state(solution))

    def variance(self) -> Tensor:
        parameters = self.state.parameters
        weights = parameters.loadings.square() / parameters.count
        systematic = torch.einsum("tsk,sik->ti", self.rows(_FACTOR_VARIANCE), weights)
        return systematic + self.rows("variance")

    @classmethod
    def _restore_state(
        cls, solution: Solution, tensors: dict[str, Tensor], days: int
    ) -> FilterState:
        parameters, _ = spaced_draws(solution, len(tensors["lags"]))
        belief_shape = (len(GaussianBelief._fields), *parameters.table.shape[1:])
        if {tensors["last"].shape, tensors["next"].shape} != {belief_shape}:
            raise ValueError("the filter's arrays do not match the fit")
        return FilterState(
            parameters,
            last=tensors["last"],
            next=tensors["next"],
            lags=tensors["lags"],
            day=days,
            particles=tensors.get("particles"),
        )

    def _state_tensors(self) -> dict[str, Tensor]:
        state = self.state
        tensors = {"last": state.last, "next": state.next, "lags": state.lags}
        if state.particles is not None:
            tensors["particles"] = state.particles.double()
        return tensors

    def _covariance_parts(self, row: Row) -> tuple[Tensor, Tensor]:
        columns = self.state.parameters.loadings * row[_FACTOR_VARIANCE][:, None].sqrt()
        return columns, row["variance"]

    def _rough_volatility(self) -> Tensor:
        parameters = self.state.parameters
        h = GaussianBelief(*self.state.next).mean + parameters.log_unit
        variance = h.mean(1).exp()
        systematic = parameters.loadings[0].square() @ variance[parameters.factor_rows]
        return (systematic + variance[: parameters.assets]).sqrt()

    def _filter_days(
        self,
        solution: Solution,
        data: dict[str, Tensor],
        particles: int | None,
        device: torch.device,
    ) -> tuple[FilterState, Row]:
        """Use the exact filter if `particles` are given, and else the fast one."""
        returns, shared_regressors = self._linear_data(solution, data)
        seed = solution.seed
        state = self.state
        rows = []
        for y, regressors, observed in zip(
            returns, shared_regressors, data["observed"], strict=True
        ):
            step = state.advance(
                y, regressors, observed, seed=seed, particles=particles, device=device
            )
            if len(observed):
                # The score is that of the returns alone, as a forecast would give it.
                errors = y - state.mean(regressors)
                step = step._replace(log_density=state.log_density(errors, step=1, seed=seed))
            state = step.state
            rows.append(_day_row(step, y))
        return state, stack_rows(rows)

    def _linear_data(self, solution: Solution, data: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the returns less any network's mean, and the regressors that all assets share."""
        returns = data["returns"]
        covariates = data["covariates"]
        network = network_of(solution.model.mean)
        if network is not None:
            past = data_so_far(solution, self, "covariates")
            returns = returns - predict_after(
                network, past, covariates, self.state.parameters.assets
            )
            covariates = covariates[:, :0]
        lags = self.state.lags.shape[2]
        intercepts = len(solution.labels["regressors"]) - lags - covariates.shape[1]
        return returns, pad(covariates, (intercepts, 0), value=1)

    def _remedy(self, exact: bool) -> str:
        if exact:
            return "Raise particles, or use method='filter'"
        return "Heavy tails or fewer factors help"


def _day_row(step: FilterStep, returns: Tensor) -> Row:
    """Return the figures of the day that was just filtered, averaged over the parameter draws."""
    parameters = step.state.parameters
    belief = GaussianBelief(*step.state.last)
    h = belief.mean + parameters.log_unit

    row: Row = {}
    # The variance of h is the mean of its variance given the parameters, plus that of its mean.
    h_sd = (belief.variance.mean(1) + h.var(1, correction=0)).sqrt()
    for group in parameters.groups:
        row[group.key("h_mean")] = h[group.columns].mean(1)
        row[group.key("h_sd")] = h_sd[group.columns]

    residual_variance, factor_variance = _expected_variances(step.state, h, belief.variance)
    residual_h_sd = parameters.with_offsets(RESIDUAL, belief.variance).sqrt()
    row["variance"] = cap_variance_draws(residual_variance.T, sd=residual_h_sd.T).mean(0)
    row[_FACTOR_VARIANCE] = factor_variance.T
    row["factor_mean"] = (step.component_means * parameters.unit)[parameters.factor_rows].mean(1)

    # A residual is standardised by E exp(-h / 2) = exp(variance / 8 - mean / 2).
    inverse_sd = parameters.with_offsets(RESIDUAL, belief.variance / 8 - belief.mean / 2).exp()
    standardised = step.component_means[: parameters.assets] * inverse_sd
    row["residual_mean"] = standardised.mean(1).masked_fill(returns.isnan(), torch.nan)
    row["scores"] = pack_day_scores(step.log_density, step.effective_draws)
    return row


def _expected_variances(
    state: FilterState, h_mean: Tensor, h_variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the last day's E exp(h), with any offsets: (assets, draws) and (factors, draws).

    It is the mean over the particles if there are any, and else exp(h_mean + h_variance / 2). The
    moments are (processes, draws). All are in the user's units.
    """
    parameters = state.parameters
    if state.particles is None:
        exponent = h_mean + h_variance / 2

        def expected(role: Role) -> Tensor:
            return parameters.with_offsets(role, exponent).exp()

    else:
        cloud = Clouds(*state.particles).last.transpose(0, 1)

        def expected(role: Role) -> Tensor:
            in_kernel_units = parameters.with_offsets(role, cloud).exp().mean(2)
            return in_kernel_units * parameters.with_offsets(role, parameters.log_unit).exp()

    return expected(RESIDUAL), expected(FACTOR)
