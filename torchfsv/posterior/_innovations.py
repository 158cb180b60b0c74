"""The residuals and the factors of the days ahead: their expected variances, and simulations."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfsv.distributions import ConditionalReturn, Noise, Process, standard_normal
from torchfsv.inference import cap_variance_draws
from torchfsv.models import (
    COMMON,
    FACTOR,
    OFFSET_ROLES,
    RESIDUAL,
    ProcessGroup,
    ProcessGroups,
    Role,
)

_SMALLEST_SQUARED_NORM = 1e-300


class SimulatedComponents(NamedTuple):
    """A day's residuals or factors, with any offsets. Tensors are (repeats, draws, processes)."""

    log_variance: Tensor
    conditional: ConditionalReturn
    """Their Gaussian law, given all that was simulated."""


class SimulatedDay(NamedTuple):
    """One day of `Innovations.simulate`."""

    residuals: SimulatedComponents
    factors: SimulatedComponents


class Innovations:
    """The returns less their conditional mean, u + B f, under draws of a factor model.

    Each group starts from the first of these that the draws hold:
    - `h_next` with `h_next_sd`, a filter's Gaussian belief about the next day;
    - `h_next` alone, a draw of the next day;
    - `h_last`, a draw of the last day.
    """

    def __init__(self, draws: dict[str, Tensor], groups: ProcessGroups) -> None:
        """`draws` are (draws, ...), by their public names."""
        groups.require_supported(
            "a forecast",
            roles=(RESIDUAL, FACTOR, *OFFSET_ROLES),
            laws=[group.law for group in groups],  # every law simulates itself
        )
        mu = draws["mu"]
        self.count = len(mu)
        self.loadings = draws.get("loadings", mu.new_zeros(*mu.shape, 0))
        """(draws, assets, factors)"""

        # With an empty group of factors in place, a model without any needs no code of its own.
        if FACTOR not in groups:
            no_factors = ProcessGroup(FACTOR, pd.Index([]))
            groups = ProcessGroups([*groups.components, no_factors, *groups.offsets])
        quantities = (*groups[FACTOR].parameters, "h_last")
        self._draws = {FACTOR.key(name): mu[:, :0] for name in quantities} | draws
        self._groups = groups

    @property
    def starts_from_beliefs(self) -> bool:
        """Whether a draw holds a distribution of the log-variances, and not one value."""
        return RESIDUAL.key("h_next_sd") in self._draws

    def expected_variance(self, role: Role, step: int) -> Tensor:
        """Return E exp(h) of the residuals or the factors at a step, (draws, processes).

        The processes are independent, so an offset multiplies it by its own E exp(h).
        """
        variance = self._own_expected_variance(self._groups[role], step)
        for offset in self._groups.offsets_of(role):
            variance = variance * self._own_expected_variance(offset, step)
        return variance

    def simulate(self, repeats: int, generator: Noise) -> Iterator[SimulatedDay]:
        """Yield step 1, step 2 and so on without end, `repeats` times for each draw."""
        draws = self._draws
        processes = {group.role: group.process(draws) for group in self._groups}
        h = {
            role: _draw_first_log_variance(role, process, draws, repeats, generator)
            for role, process in processes.items()
        }
        if COMMON not in self._groups:
            # The stream has a key here for the common volatility, even in a model without one.
            standard_normal(torch.empty(0, dtype=torch.float64, device="cpu"), generator)
        while True:
            days = {role: _draw_day(processes[role], h[role], generator) for role in processes}
            yield SimulatedDay(
                residuals=self._with_offsets(RESIDUAL, h, days[RESIDUAL]),
                factors=self._with_offsets(FACTOR, h, days[FACTOR]),
            )
            h = {role: day.next_h for role, day in days.items()}

    def _own_expected_variance(self, group: ProcessGroup, step: int) -> Tensor:
        """Return a group's E exp(h) without offsets, capped so that no draw decides the mean."""
        if group.key("h_next") in self._draws:
            start = self._draws[group.key("h_next")]
            days_ahead = step - 1
        else:
            start = self._draws[group.key("h_last")]
            days_ahead = step
        start_sd = self._draws.get(group.key("h_next_sd"), 0)
        process = group.process(self._draws)
        variance = process.expected_variance(start, days_ahead, start_sd)

        size: Tensor | float = 1
        if group.role == FACTOR:
            # A factor's variance means something only together with the size of its loadings.
            size = self.loadings.square().sum(1).clamp(min=_SMALLEST_SQUARED_NORM)
        return cap_variance_draws(variance, size, sd=process.phi.abs() ** days_ahead * start_sd)

    def _with_offsets(
        self, role: Role, h: dict[Role, Tensor], day: ConditionalReturn
    ) -> SimulatedComponents:
        for offset in self._groups.offsets_of(role):
            day = day.with_offset(h[offset.role])
        log_variance = self._groups.with_offsets(role, lambda group: h[group.role])
        return SimulatedComponents(log_variance, day)


def _draw_first_log_variance(
    role: Role, process: Process, draws: dict[str, Tensor], repeats: int, generator: Noise
) -> Tensor:
    """Draw a group's log-variances at step 1, (repeats, draws, processes)."""
    if role.key("h_next") not in draws:
        h_last = draws[role.key("h_last")].expand(repeats, -1, -1)
        return process.advance(h_last, standard_normal(h_last, generator))
    h_next = draws[role.key("h_next")].expand(repeats, -1, -1)
    if role.key("h_next_sd") not in draws:
        return h_next
    return h_next + draws[role.key("h_next_sd")] * standard_normal(h_next, generator)


def _draw_day(process: Process, h: Tensor, generator: Noise) -> ConditionalReturn:
    """Return `process.draw_day`. An empty group takes nothing from the generator."""
    if h.numel() == 0:
        return ConditionalReturn(mean=h, variance=h, next_h=h)
    return process.draw_day(h, generator)
