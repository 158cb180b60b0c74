"""Every name that `Posterior.draws` can hold, with its axes and what it belongs to."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from torch import Tensor

from torchfsv.models._dynamic_parameters import DYNAMIC_PARAMETERS
from torchfsv.models._groups import FACTOR, OFFSET_ROLES, PANIC, RESIDUAL, ROLES, Role
from torchfsv.ops.internal import PROCESS_PARAMETERS

SELECTABLE = ("rho", "skew")
"""The parameters that may have a `SpikeSlab` prior."""


class LabelledDraws(NamedTuple):
    """The draws of a vector, such as `phi` or one column of the loadings."""

    title: str
    labels: pd.Index
    values: Tensor
    """(chain, draw, labels)"""


@dataclass(frozen=True)
class Variable:
    """One entry of a fit's draws."""

    name: str
    axes: tuple[str, ...]
    """The axes of one draw. Each but `lags` is an entry of `Solution.labels`."""
    role: Role | None = None
    """The role of the processes that it describes, if any."""
    quantity: str = ""
    """With a role, the name without its prefix."""
    is_state: bool = False
    """Whether it belongs to certain days. If not, it is a parameter."""
    summarised: bool = True
    """Whether `Posterior.summary` has rows for it."""

    def vectors(self, values: Tensor, labels: Mapping[str, pd.Index]) -> Iterator[LabelledDraws]:
        """Split draws, (chain, draw, ...), into vectors: a matrix gives one for each column."""
        if not self.axes:
            yield LabelledDraws(self.name, pd.Index(["all"]), values[..., None])
        elif len(self.axes) == 1:
            yield LabelledDraws(self.name, labels[self.axes[0]], values)
        else:
            rows, columns = self.axes
            for place, column in enumerate(labels[columns]):
                yield LabelledDraws(f"{self.name}[{column}]", labels[rows], values[..., place])


def inclusion_key(name: str) -> str:
    """Return the name of the probability that the parameter `name` is not 0."""
    return f"{name}_inclusion"


def _process_variables(role: Role) -> Iterator[Variable]:
    for name in PROCESS_PARAMETERS:
        always_zero = name == "mu" and role.adds_to is not None
        yield Variable(role.key(name), (role.axis,), role, name, summarised=not always_zero)
    for name in role.states:
        axes = ("kept_dates", role.axis) if name == "h" else (role.axis,)
        yield Variable(role.key(name), axes, role, name, is_state=True, summarised=name == "h_last")


def _in_order() -> Iterator[Variable]:
    yield from _process_variables(RESIDUAL)
    yield Variable("panicking", ("assets",), is_state=True)
    yield Variable("coefficients", ("assets", "regressors"))
    yield from _process_variables(FACTOR)
    yield from _process_variables(PANIC)
    yield Variable("premium", ("factors",))
    yield Variable("loadings", ("assets", "factors"))
    for role in OFFSET_ROLES:
        yield from _process_variables(role)
    for role in ROLES:
        yield from (Variable(inclusion_key(role.key(name)), ()) for name in SELECTABLE)
    yield Variable("stay", ())
    for name, parameter in DYNAMIC_PARAMETERS.items():
        if name not in PROCESS_PARAMETERS:
            yield Variable(name, ("assets",) if parameter.by_asset else ())
    yield Variable("factors", ("kept_dates", "factors"), is_state=True, summarised=False)
    yield Variable("lags", ("assets", "lags"), is_state=True, summarised=False)


VARIABLES = {variable.name: variable for variable in _in_order()}
"""By name, in the order of a summary's rows."""

STATES = frozenset(name for name, variable in VARIABLES.items() if variable.is_state)
"""The names of the draws that are not parameters."""
