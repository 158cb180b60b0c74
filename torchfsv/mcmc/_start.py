"""Where the chains start: the default, overwritten by whatever the user gives."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import first_few
from torchfsv.inference import Solution
from torchfsv.mcmc._default_start import Start, default_start
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.models import VARIABLES, ProcessGroup, fixed_values
from torchfsv.ops.internal import PROCESS_ROW, ProcessRows


def starting_point(inputs: SweepInputs, chains: int, seed: int, given: Any) -> Start:
    """Return the start that `MCMC(start=given)` asks for, and settle `restrict="auto"`."""
    start = default_start(inputs, chains, seed)
    if isinstance(given, Solution):
        by_chain = _values_of_solution(inputs, given, chains)
    elif given is None or isinstance(given, Mapping):
        by_chain = [dict(given or {})] * chains
    else:
        raise TypeError(f"start must be a Posterior or a dict, not {type(given).__name__}")
    for chain, values in enumerate(by_chain):
        _ChainStart(inputs, start, chain).overwrite(values)
    return start


def _values_of_solution(
    inputs: SweepInputs, solution: Solution, chains: int
) -> list[dict[str, Tensor]]:
    """Return evenly spaced draws of the parameters that both models have, and the mean paths."""
    labels = inputs.problem.labels
    if not solution.labels["assets"].equals(labels["assets"]):
        raise ValueError("start was fitted to other assets, or to the same in another order")
    factors = len(solution.labels["factors"])
    if factors != inputs.factors:
        raise ValueError(f"start has {factors} factors, not {inputs.factors}")

    paths = {}
    if solution.labels["dates"].equals(labels["dates"]):
        for group in inputs.groups:
            if group.key("h_mean") in solution.paths:
                paths[group.key("h")] = solution.paths[group.key("h_mean")]

    shared = [name for name in inputs.structure.specs if name in solution.draws]
    if "coefficients" in shared and not solution.labels["regressors"].equals(labels["regressors"]):
        shared.remove("coefficients")
    pooled = {name: solution.draws[name].flatten(0, 1) for name in shared}
    picks = torch.linspace(len(pooled["mu"]) - 1, 0, chains, device="cpu").long()
    return [{name: x[pick] for name, x in pooled.items()} | paths for pick in picks]


class _ChainStart:
    """A view of one chain's part of a `Start`, which takes values in the user's units."""

    def __init__(self, inputs: SweepInputs, start: Start, chain: int) -> None:
        self._inputs = inputs
        self._parameters = start.parameters[chain]
        self._coefficients = start.coefficients[chain]
        self._h = start.h[chain]

    def overwrite(self, values: Mapping[str, Any]) -> None:
        """Take `values`. Fixed parameters and restricted loadings stay as the model has them."""
        structure = self._inputs.structure
        self._refuse_unknown_names(values)
        for name in structure.specs:
            if name not in values:
                continue
            value = structure.checked_value(name, values[name])
            if name in self._inputs.parts:
                self._set_coefficients(self._inputs.parts[name], value)
            else:
                self._set_parameter(name, value)
        for group in structure.groups:
            if group.key("h") in values:
                self._set_path(group, values[group.key("h")])
        # A process without shocks stays at its level.
        rows = ProcessRows(*self._parameters)
        self._h[:] = self._h.where(rows.sigma > 0, rows.mu)

    def _refuse_unknown_names(self, values: Mapping[str, Any]) -> None:
        structure = self._inputs.structure
        unknown = structure.unknown_names(set(values))
        if unknown:
            known = [*structure.specs, *(group.key("h") for group in structure.groups)]
            raise ValueError(
                f"start names {first_few(unknown)}, but the model has {', '.join(known)}"
            )

    def _set_coefficients(self, part: slice, value: Tensor) -> None:
        inputs = self._inputs
        standardised = value / inputs.unit[:, part]
        self._coefficients[:, part] = standardised.where(
            inputs.free[:, part], inputs.fixed[:, part]
        )

    def _set_parameter(self, name: str, value: Tensor) -> None:
        """Set a parameter of one group. A new mu takes the paths along with it."""
        inputs = self._inputs
        variable = VARIABLES[name]
        assert variable.role is not None
        row = PROCESS_ROW[variable.quantity]
        columns = inputs.groups[variable.role].columns
        lower = inputs.coordinates.lower[row, columns]
        upper = inputs.coordinates.upper[row, columns]

        free = lower < upper
        outside = free & ((value <= lower) | (value >= upper))
        if name in inputs.structure.inclusion:
            outside &= value != 0  # the spike
        if outside.any():
            raise ValueError(f"the start of {name} lies outside its prior's support")

        value = value.where(free, lower)
        if variable.quantity == "mu":
            value = value - inputs.process_log_unit[columns]
            self._h[:, columns] += value - self._parameters[row, columns]
        self._parameters[row, columns] = value

    def _set_path(self, group: ProcessGroup, value: object) -> None:
        name = group.key("h")
        path = fixed_values(name, value)
        if path.dim() == 1 and group.size == 1:
            path = path[:, None]
        shape = (self._inputs.days, group.size)
        if path.shape not in ((), shape):
            raise ValueError(f"the start of {name} must have shape {shape}")
        self._h[:, group.columns] = path - self._inputs.process_log_unit[group.columns]
