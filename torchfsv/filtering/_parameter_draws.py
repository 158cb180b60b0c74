"""Draws of a factor model's parameters, in the layout and the units of the filters' kernels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.distributions import (
    NormalErrors,
    Process,
    SkewTErrors,
    StudentErrors,
    skew_t_scaling,
    student_log_constant,
)
from torchfsv.models import COMMON, FACTOR, RESIDUAL, ProcessGroups, Role
from torchfsv.ops.internal import GAUSSIAN_NU, PROCESS_PARAMETERS, ProcessRows

# The kernels are written for the skew t, of which the other two laws are special cases.
_LAWS = (NormalErrors, StudentErrors, SkewTErrors)
_ANY_VALID_NU = 10


class ParameterDraws:
    """Draws of all the parameters of an `SV` or a `FactorSV`. Each gets a filter of its own.

    The kernels take the draws on the last axis. They also measure each process in units of its
    typical level, so that any unit of the returns keeps its digits. In these *kernel units*, a
    log-variance is less by `log_unit`, and a residual or a factor is divided by `unit`.
    """

    def __init__(self, draws: dict[str, Tensor], groups: ProcessGroups, observed: int) -> None:
        """`draws` are (draws, ...), by public name. The first `observed` factors are data."""
        groups.require_supported("the filter", roles=(RESIDUAL, FACTOR, COMMON), laws=_LAWS)
        self.common_volatility_assets = groups[RESIDUAL].size if COMMON in groups else 0

        self.draws = draws
        self.groups = groups
        self.observed = observed
        mu = draws["mu"]
        self.count, self.assets = mu.shape
        self.loadings = draws.get("loadings", mu.new_zeros(*mu.shape, 0))
        """(draws, assets, factors), in the user's units."""
        self.coefficients = draws.get("coefficients", self.loadings[..., :0])
        """(draws, assets, regressors), in the user's units. Those of the lags come last."""
        self.factors = self.loadings.shape[2]
        self.components = groups.component_count
        self.factor_rows = slice(self.assets, self.components)
        """Where the factors lie on an axis of components or of processes."""

        given = ProcessRows(*(self.gather(draws, name) for name in PROCESS_PARAMETERS))
        self.log_unit = given.mu.median(1, keepdim=True).values
        """(processes, 1): the median of mu."""
        self.unit = (self.log_unit[: self.components] / 2).exp()
        """(components, 1)"""
        self.table = torch.stack(given._replace(mu=given.mu - self.log_unit))
        """(6, processes, draws): packed `ProcessRows`, in kernel units."""
        rows = ProcessRows(*self.table)
        self.process = Process(rows.mu, rows.phi, rows.sigma)
        """The autoregression of the log-variances, in kernel units. It omits the errors' law."""
        self.log_constant = _log_constant(rows.nu[: self.components], rows.skew[: self.components])
        """(components, draws)"""
        self.augmented_loadings = self._augment_loadings()
        """(components, factors, draws), in kernel units."""

    def gather(self, draws: dict[str, Tensor], quantity: str) -> Tensor:
        """Join every group's draws of `quantity` into (processes, draws)."""
        return self.groups.gather(draws, quantity).T

    def scatter(self, quantity: str, values: Tensor) -> dict[str, Tensor]:
        """Split (processes, draws) into each group's draws of `quantity`, by its public name."""
        return self.groups.scatter(quantity, values.T)

    def with_offsets(self, role: Role, values: Tensor) -> Tensor:
        """Return a role's rows of `values`, (processes, ...), plus those of the role's offsets.

        A role that the model lacks has no rows.
        """
        if role not in self.groups:
            return values[:0]
        return self.groups.with_offsets(role, lambda group: values[group.columns])

    def kernel_inputs(self, errors: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return a day's returns, (components, draws), and augmented loadings for the kernels.

        `errors`, (draws, assets), are the returns less their means. If the values of the `observed`
        factors are given, their part is taken off the returns and their columns are dropped.
        """
        y = pad(errors.T, (0, 0, 0, self.factors)) / self.unit
        loadings = self.augmented_loadings
        if observed is None or not self.observed:
            return y, loadings
        known = observed / self.unit[self.assets : self.assets + self.observed, 0]
        y = y - torch.einsum("iks,k->is", loadings[:, : self.observed], known)
        return y, loadings[:, self.observed :]

    def _augment_loadings(self) -> Tensor:
        """Return A = [B; -I], so that the residuals and the factors together are [y; 0] - A f."""
        identity = torch.eye(self.factors, dtype=self.table.dtype, device=self.table.device)
        below = -identity[..., None].expand(-1, -1, self.count)
        augmented = torch.cat([self.loadings.permute(1, 2, 0), below])
        return augmented * self.unit[self.factor_rows] / self.unit[..., None]


def _log_constant(nu: Tensor, skew: Tensor) -> Tensor:
    """Return the terms of the errors' log density in nu and skew alone.

    The fast kernel leaves them out.
    """
    is_student = nu < GAUSSIAN_NU / 10
    nu = nu.where(is_student, _ANY_VALID_NU)
    scale, _ = skew_t_scaling(nu, skew)
    return (student_log_constant(nu) - scale.log()).where(is_student, -math.log(2 * math.pi) / 2)
