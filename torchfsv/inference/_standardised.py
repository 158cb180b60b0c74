"""A problem as a standardised regression of each asset on the factors, the covariates and lags."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import DataError
from torchfsv.data import label
from torchfsv.distributions import Prior
from torchfsv.inference._problem import Problem
from torchfsv.models import PANIC, JointNormal, ParameterSpec

# The most variance that unknown lags may add to a day, as a share of its own.
_TOLERATED_DOUBT = 0.1


def forward_fill(values: Tensor) -> Tensor:
    """Each gap holds the last value before it, or 0."""
    days = torch.arange(len(values))[:, None]
    return values.gather(0, (days * ~values.isnan()).cummax(0).values).nan_to_num()


def rough_rows(belief: ParameterSpec, unit: Tensor) -> JointNormal:
    """A normal with a prior's moments, on the (assets, columns) values over `unit`."""
    if isinstance(belief, JointNormal):
        return JointNormal(belief.mean / unit, belief.precision * unit[:, :, None] * unit[:, None])
    mean, sd = torch.zeros_like(unit), torch.full_like(unit, math.inf)
    if isinstance(belief, Prior):
        mean, sd = (x.expand(belief.shape).reshape(unit.shape) for x in belief.rough_moments())
    return JointNormal(mean / unit, (unit / sd).square().diag_embed())


class StandardisedRegression:
    """A row of coefficients is the loadings, then the mean's."""

    def __init__(self, problem: Problem) -> None:
        if PANIC in problem.structure.groups:
            raise ValueError("a PanicFSV works only through fit(..., method='mcmc'), which is PMMH")
        self.problem, self.structure = problem, problem.structure
        structure, scale = problem.structure, problem.scale
        self.assets, self.factors = structure.zeros.shape
        self.observed, self.lags = len(structure.observed), structure.terms.lags

        self.values = scale.new_tensor(problem.panel.values) / scale
        self.modelled = self._modelled_cells()
        covariates = structure.terms.shared(problem.covariates)
        sizes = covariates[: problem.scaling_days].square().mean(0).sqrt()
        for names, zero in (
            (structure.terms.names, sizes),
            (structure.observed, structure.factor_scale),
        ):
            for column in (zero == 0).nonzero()[:1]:
                raise DataError(f"the regressor {label(names[int(column)])} is 0 on every day")
        known = torch.cat([pad(problem.observed, (0, self.factors - self.observed)), covariates], 1)
        sizes = torch.cat([structure.factor_scale, sizes])
        self.regressors = known / sizes
        """(days, shared), with 0 for the latent factors."""
        self.unit = pad(scale[:, None] / sizes, (0, self.lags), value=1)
        """(assets, width): turns a coefficient into the user's."""
        self.size = torch.cat([scale, structure.factor_scale])
        """(components): turns a residual or a factor into the user's."""
        self.known = torch.ones(self.unit.shape[1], dtype=torch.bool)
        """(width): the regressors that are data."""
        self.known[self.observed : self.factors] = False

        self.parts = {"loadings": slice(0, self.factors), "coefficients": slice(self.factors, None)}
        self.free, self.fixed = torch.ones_like(self.unit, dtype=torch.bool), 0 * self.unit
        self.prior_mean, self.prior_precision = 0 * self.unit, (0 * self.unit).diag_embed()
        for name, part in self.parts.items():
            if name in structure.specs:
                belief, unit = structure.specs[name], self.unit[:, part]
                prior = rough_rows(belief, unit)
                self.prior_mean[:, part] = prior.mean
                self.prior_precision[:, part, part] = prior.precision
                self.free[:, part] = not isinstance(belief, Tensor)
                self.fixed[:, part] = structure.with_fixed(name, 0 * unit) / unit
        self.free[:, : self.factors] &= ~(structure.zeros | structure.ones)

    @property
    def prior_shift(self) -> Tensor:
        return (self.prior_precision * self.prior_mean[:, None]).sum(2)

    def least_squares(self) -> tuple[Tensor, Tensor, Tensor]:
        """On the known regressors and the settled days.

        The coefficients, (assets, width); the residuals, (days, assets); and the products of each
        asset's regressors, (assets, width, width).
        """
        y, seen = forward_fill(self.values), self.modelled & ~self.values.isnan()
        coefficients, residuals, products = self.fixed.clone(), y.clone(), 0 * self.prior_precision
        settled, shift = (
            seen & (torch.arange(len(y)) < self.problem.scaling_days)[:, None],
            self.prior_shift,
        )
        for i in range(self.assets if self.known.any() else 0):
            lags = [pad(y[:, i], (lag, 0))[: len(y), None] for lag in range(1, self.lags + 1)]
            x, free = torch.cat([self.regressors, *lags], 1), self.free[i] & self.known
            used, target = x[settled[:, i]][:, free], (y[:, i] - x @ coefficients[i])[settled[:, i]]
            gram = used.T @ used
            products[i].masked_scatter_(free[:, None] & free, gram)
            coefficients[i, free] = torch.linalg.solve(
                gram + self.prior_precision[i][free][:, free], used.T @ target + shift[i, free]
            )
            residuals[:, i] -= x @ coefficients[i]
        return coefficients, residuals.masked_fill(~seen, torch.nan), products

    def without_gaps(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """For engines that do not draw missing lags: the values to model, and their lags.

        A missing lag stands at its expected value. Where that leaves much doubt, as with prices,
        the day only serves as a lag. The lags are (lags, days + 1, assets), newest first.
        """
        missing, slopes = self.values.isnan(), coefficients[:, self.regressors.shape[1] :].flip(1).T
        history = pad(self.values.nan_to_num(), (0, 0, self.lags, 0))
        sd, doubt = torch.zeros_like(history), torch.zeros_like(self.values)
        near = pad(missing.any(1), (self.lags, 0)).unfold(0, self.lags + 1, 1).any(1)
        for t in near.nonzero()[:, 0].tolist() if self.lags else ():
            past, today = slice(t, t + self.lags), t + self.lags
            doubt[t] = (slopes.abs() * sd[past]).sum(0).square()
            mean = coefficients[:, : -self.lags] @ self.regressors[t] + (
                slopes * history[past]
            ).sum(0)
            drawn = missing[t] & self.modelled[t]
            history[today] = mean.where(drawn, history[today])
            sd[today] = (1 + doubt[t]).sqrt().clamp(max=1e6) * drawn
        lags = history.unfold(0, len(missing) + 1, 1).mT.flip(0) if self.lags else history[:0, None]
        return self.values.where(self.modelled & (doubt <= _TOLERATED_DOUBT), torch.nan), lags

    def _modelled_cells(self) -> Tensor:
        """With lags, every day after a series' first full set of them, even if it is missing."""
        seen = ~self.values.isnan()
        if not self.lags:
            return seen
        ready = pad(seen, (0, 0, self.lags, 0)).unfold(0, self.lags, 1).all(2)[:-1]
        modelled = ready.cumsum(0) > 0
        for column in (~(modelled & seen).any(0)).nonzero()[:1]:
            raise DataError(
                f"column {label(self.problem.panel.assets[int(column)])} has no value after "
                f"{self.lags} in a row, which AR({self.lags}) needs"
            )
        return modelled
