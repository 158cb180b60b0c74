"""The groups of SV processes in a model: its residuals, its factors, and any others.

A `Role` says what a kind of process is for, and a `ProcessGroup` is one model's processes in one
role. The other layers loop over a model's groups, and ask them for names, labels and columns.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from torchfsv.distributions import ErrorLaw, NormalErrors, Process
from torchfsv.ops.internal import ABSENT_VALUES, PROCESS_PARAMETERS, STATIONARY_START


@dataclass(frozen=True)
class Role:
    """What a group of processes does in a model."""

    name: str
    prefix: str
    """What the public names of its quantities start with, as in `factor_phi`."""
    axis: str
    """The entry of `Solution.labels` that names its processes."""
    adds_to: "Role | None" = None
    """If set, the role is an offset: one process with mean 0 and no returns of its own, whose
    log-variance is added to that of every process in the other role."""
    states: tuple[str, ...] = ("h_last", "h_next", "h")
    """The log-variances that draws may hold: the last day's, the next day's, and the kept days'."""

    def key(self, quantity: str) -> str:
        """Return the name of this role's `quantity` in a fit's draws and paths."""
        return self.prefix + quantity


RESIDUAL = Role("residual", "", "assets")
FACTOR = Role("factor", "factor_", "factors")
PANIC = Role("panic", "panic_", "factors", states=("h_last",))
COMMON = Role("common", "common_", "common", adds_to=RESIDUAL)

ROLES = (RESIDUAL, FACTOR, PANIC, COMMON)
OFFSET_ROLES = tuple(role for role in ROLES if role.adds_to is not None)


@dataclass(frozen=True, eq=False)
class ProcessGroup:
    """A model's processes in one role. It may be empty, as the factors of `FactorSV(0)` are."""

    role: Role
    labels: pd.Index
    """A name for each process."""
    law: type[ErrorLaw] = NormalErrors
    leverage: bool = False
    initial_variance: float | None = None
    """The variance of h on the day before the first. `None` means a stationary start."""
    first_column: int = 0

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> slice:
        """Where the group lies on an axis that has all of the model's processes."""
        return slice(self.first_column, self.first_column + self.size)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters that each process has, without the prefix, in the kernels' order."""
        present = {"mu", "phi", "sigma", *self.law.parameters}
        if self.leverage:
            present.add("rho")
        return tuple(name for name in PROCESS_PARAMETERS if name in present)

    def key(self, quantity: str) -> str:
        """Return the name of this group's `quantity` in a fit's draws and paths."""
        return self.role.key(quantity)

    def process(self, values: Mapping[str, Tensor]) -> Process:
        """Return the group's process at `values`, which are named as in `Posterior.draws`."""
        own = {name: values[self.key(name)] for name in self.parameters}
        errors = self.law(**{name: own[name] for name in self.law.parameters})
        return Process(own["mu"], own["phi"], own["sigma"], errors, own.get("rho"))


class ProcessGroups:
    """All the groups of a model, side by side on one axis of processes.

    The components come first. They are the processes that have returns of their own: the residuals,
    then the factors. The offsets follow.
    """

    def __init__(self, groups: Iterable[ProcessGroup]) -> None:
        self._by_role: dict[Role, ProcessGroup] = {}
        self.size = 0
        """How many processes there are."""
        for group in groups:
            self._by_role[group.role] = replace(group, first_column=self.size)
            self.size += group.size
        self.components = tuple(group for group in self if group.role.adds_to is None)
        self.offsets = tuple(group for group in self if group.role.adds_to is not None)
        self.component_count = sum(group.size for group in self.components)

    def __iter__(self) -> Iterator[ProcessGroup]:
        return iter(self._by_role.values())

    def __contains__(self, role: Role) -> bool:
        return role in self._by_role

    def __getitem__(self, role: Role) -> ProcessGroup:
        return self._by_role[role]

    def has(self, parameter: str) -> bool:
        """Return whether any group has the parameter, even a group that is empty."""
        return any(parameter in group.parameters for group in self)

    def offsets_of(self, role: Role) -> list[ProcessGroup]:
        """Return the groups whose log-variance is added to that of `role`."""
        return [group for group in self.offsets if group.role.adds_to == role]

    def with_offsets(self, role: Role, value_of: Callable[[ProcessGroup], Tensor]) -> Tensor:
        """Return the whole log-variance of a role's processes: their own, plus each offset.

        `value_of` gives a group's log-variances, or anything else that adds as they do. An offset's
        one value must broadcast over the role's.
        """
        total = value_of(self[role])
        for offset in self.offsets_of(role):
            total = total + value_of(offset)
        return total

    def by_component(self, h: Tensor) -> Tensor:
        """Turn log-variances, (..., processes), into whole ones, (..., components)."""
        if not self.offsets:
            return h

        def own(group: ProcessGroup) -> Tensor:
            return h[..., group.columns]

        return torch.cat([self.with_offsets(group.role, own) for group in self.components], -1)

    def by_process(self, slopes: Tensor) -> Tensor:
        """Turn slopes in the whole log-variances into slopes in each process's own.

        This is the adjoint of `by_component`: an offset gets the sum over what it is added to.
        """
        if not self.offsets:
            return slopes
        sums = [
            slopes[..., group.columns].sum(-1, keepdim=True)
            for offset in self.offsets
            for group in self.components
            if group.role == offset.role.adds_to
        ]
        return torch.cat([slopes, *sums], -1)

    def gather(self, values: Mapping[str, Tensor], quantity: str) -> Tensor:
        """Join every group's `quantity` into (..., processes).

        A group that lacks it gets the value that the kernels read as absent, or else 0.
        """
        parts = []
        for group in self:
            part = values.get(group.key(quantity))
            if part is None:
                part = torch.full_like(values[group.key("mu")], ABSENT_VALUES.get(quantity, 0))
            parts.append(part)
        return torch.cat(parts, -1)

    def scatter(self, quantity: str, values: Tensor) -> dict[str, Tensor]:
        """Split (..., processes) into each group's `quantity`, by its public name."""
        return {group.key(quantity): values[..., group.columns] for group in self}

    def initial_variances(self) -> Tensor:
        """Return each process's `initial_variance`, or `STATIONARY_START`, in float64."""
        variances = torch.full((self.size,), STATIONARY_START, dtype=torch.float64, device="cpu")
        for group in self:
            if group.initial_variance is not None:
                variances[group.columns] = group.initial_variance
        return variances

    def require_supported(
        self, user: str, roles: Collection[Role], laws: Collection[type[ErrorLaw]]
    ) -> None:
        """Refuse a role or a law that `user`, such as "MCMC", has no kernel for."""
        for group in self:
            if group.role not in roles:
                raise ValueError(f"{user} does not support the {group.role.name} process")
            if group.law not in laws:
                raise ValueError(f"{user} does not support {group.law.name} tails")
