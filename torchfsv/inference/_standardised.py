"""A problem as a standardised regression of each asset on the factors, the covariates and lags."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import DataError
from torchfsv.data import label
from torchfsv.distributions import Prior
from torchfsv.inference._problem import Problem
from torchfsv.models import PANIC, JointNormal, ParameterSpec, ScaledColumns

# The most variance that unknown lags may add to a day, as a share of its own.
_TOLERATED_LAG_VARIANCE = 0.1


def forward_fill(values: Tensor) -> Tensor:
    """Return (days, series) in which each gap holds the last value before it, or else 0."""
    days = torch.arange(len(values), device=values.device)[:, None]
    last_seen = days.where(~values.isnan(), 0).cummax(0).values
    return values.gather(0, last_seen).nan_to_num()


class LeastSquares(NamedTuple):
    """Each asset's regression on the regressors that are data."""

    coefficients: Tensor
    """(assets, width)"""
    residuals: Tensor
    """(days, assets), with NaN where the return is not modelled."""
    products: Tensor
    """(assets, width, width): X'X of each asset's free regressors."""


class StandardisedRegression:
    """y_it / sd_i = coefficients_i' (f_t, covariates_t, lags_it) + u_it.

    Each regressor is divided by its typical size. A row of coefficients, whose length is called the
    width, is the loadings and then the mean's coefficients.
    """

    def __init__(self, problem: Problem) -> None:
        if PANIC in problem.structure.groups:  # its loadings differ from day to day
            raise ValueError("a PanicFSV works only through fit(..., method='mcmc'), which is PMMH")
        self.problem = problem
        self.structure = problem.structure
        self.assets, self.factors = self.structure.zeros.shape
        self.observed = len(self.structure.observed)
        self.lags = self.structure.terms.lags
        self.parts = {"loadings": slice(0, self.factors), "coefficients": slice(self.factors, None)}
        """Where each parameter lies in a row of coefficients."""

        self.values = problem.scale.new_tensor(problem.panel.values) / problem.scale
        """(days, assets): the standardised returns."""
        self.modelled = self._modelled_cells()
        """(days, assets): the returns that the model explains, and does not only use as lags."""
        self.size = torch.cat([problem.scale, self.structure.factor_scale])
        """(components): turns a residual or a factor into the user's units."""
        self._set_regressors()
        self._set_priors()

    @property
    def prior_shift(self) -> Tensor:
        """(assets, width): the prior's precision times its mean."""
        return (self.prior_precision * self.prior_mean[:, None]).sum(2)

    def least_squares(self) -> LeastSquares:
        """Regress on the known regressors over the scaling days, with the prior as a penalty.

        Each asset's free coefficients are (X'X + P)⁻¹ (X'y + P m), for the prior N(m, P⁻¹).
        """
        y = forward_fill(self.values)
        seen = self.modelled & ~self.values.isnan()
        result = LeastSquares(self.fixed.clone(), y.clone(), 0 * self.prior_precision)
        if self.known.any():
            days = torch.arange(len(y), device=y.device)
            usable = seen & (days < self.problem.scaling_days)[:, None]
            shift = self.prior_shift
            for asset in range(self.assets):
                self._regress(asset, y[:, asset], usable[:, asset], shift[asset], result)
        return result._replace(residuals=result.residuals.masked_fill(~seen, torch.nan))

    def without_gaps(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values to model and their lags, for engines that do not draw missing lags.

        A missing lag stands at its expected value. Where that leaves much doubt, as with prices,
        the day only serves as a lag. The values are (days, assets), and the lags are
        (lags, days + 1, assets), newest first.
        """
        history = pad(self.values.nan_to_num(), (0, 0, self.lags, 0))
        if not self.lags:
            return self.values.where(self.modelled, torch.nan), history[:0, None]
        lag_variance = self._impute_lags(history, coefficients)
        usable = self.modelled & (lag_variance <= _TOLERATED_LAG_VARIANCE)
        lags = history.unfold(0, len(self.values) + 1, 1).mT.flip(0)
        return self.values.where(usable, torch.nan), lags

    def _modelled_cells(self) -> Tensor:
        """With lags, every day after a series' first full set of them counts, even if missing."""
        seen = ~self.values.isnan()
        if not self.lags:
            return seen
        has_all_lags = pad(seen, (0, 0, self.lags, 0)).unfold(0, self.lags, 1).all(2)[:-1]
        modelled = has_all_lags.cumsum(0) > 0
        unusable = (~(modelled & seen).any(0)).nonzero()
        if len(unusable):
            raise DataError(
                f"column {label(self.problem.panel.assets[int(unusable[0])])} has no value after "
                f"{self.lags} in a row, which AR({self.lags}) needs"
            )
        return modelled

    def _set_regressors(self) -> None:
        """Divide each regressor that the assets share by its typical size."""
        problem = self.problem
        structure = self.structure
        covariates = structure.terms.shared(problem.covariates)
        covariate_size = covariates[: problem.scaling_days].square().mean(0).sqrt()
        _refuse_zero_regressors(structure.terms.names, covariate_size)
        _refuse_zero_regressors(structure.observed, structure.factor_scale)
        factors = pad(problem.observed, (0, self.factors - self.observed))
        sizes = torch.cat([structure.factor_scale, covariate_size])
        self.regressors = torch.cat([factors, covariates], 1) / sizes
        """(days, width less the lags), with 0 for the latent factors."""
        self.unit = pad(problem.scale[:, None] / sizes, (0, self.lags), value=1)
        """(assets, width): turns a coefficient into the user's units."""
        self.known = torch.ones(self.unit.shape[1], dtype=torch.bool, device=self.unit.device)
        """(width): the regressors that are data."""
        self.known[self.observed : self.factors] = False

    def _set_priors(self) -> None:
        """Give each asset's coefficients a Gaussian prior, or fixed values, in these units."""
        structure = self.structure
        self.free = torch.ones_like(self.unit, dtype=torch.bool)
        """(assets, width): the coefficients that are neither fixed nor restricted."""
        self.fixed = 0 * self.unit
        """(assets, width): the values of the others."""
        self.prior_mean = 0 * self.unit
        self.prior_precision = (0 * self.unit).diag_embed()
        for name, part in self.parts.items():
            if name not in structure.specs:
                continue
            spec = structure.specs[name]
            unit = self.unit[:, part]
            prior = _matching_normal(spec, unit)
            self.prior_mean[:, part] = prior.mean
            self.prior_precision[:, part, part] = prior.precision
            self.free[:, part] = not isinstance(spec, Tensor)
            self.fixed[:, part] = structure.with_fixed(name, 0 * unit) / unit
        self.free[:, : self.factors] &= ~(structure.zeros | structure.ones)

    def _regress(
        self, asset: int, y: Tensor, days: Tensor, prior_shift: Tensor, result: LeastSquares
    ) -> None:
        """Fill in one asset's part of `result`, from its returns `y` on the chosen `days`."""
        lags = [pad(y, (lag, 0))[: len(y), None] for lag in range(1, self.lags + 1)]
        x = torch.cat([self.regressors, *lags], 1)
        free = self.free[asset] & self.known
        coefficients = result.coefficients[asset]
        used = x[days][:, free]
        target = (y - x @ coefficients)[days]
        gram = used.T @ used
        precision = gram + self.prior_precision[asset][free][:, free]
        coefficients[free] = torch.linalg.solve(precision, used.T @ target + prior_shift[free])
        result.products[asset].masked_scatter_(free[:, None] & free, gram)
        result.residuals[:, asset] -= x @ coefficients

    def _impute_lags(self, history: Tensor, coefficients: Tensor) -> Tensor:
        """Put expected values in the gaps of `history`, which starts `lags` days early.

        Return a bound on the variance that those values add to each day, (days, assets).
        """
        missing = self.values.isnan()
        slopes = coefficients[:, : -self.lags]
        oldest_first = coefficients[:, -self.lags :].flip(1).T
        sd = torch.zeros_like(history)
        added_variance = torch.zeros_like(self.values)
        near_gap = pad(missing.any(1), (self.lags, 0)).unfold(0, self.lags + 1, 1).any(1)
        for day in near_gap.nonzero()[:, 0].tolist():
            today = day + self.lags
            past = slice(day, today)
            added_variance[day] = (oldest_first.abs() * sd[past]).sum(0).square()
            mean = slopes @ self.regressors[day] + (oldest_first * history[past]).sum(0)
            imputed = missing[day] & self.modelled[day]
            history[today] = mean.where(imputed, history[today])
            sd[today] = (1 + added_variance[day]).sqrt().clamp(max=1e6).where(imputed, 0)
        return added_variance


def _refuse_zero_regressors(names: Sequence[object], sizes: Tensor) -> None:
    zero = (sizes == 0).nonzero()
    if len(zero):
        raise DataError(f"the regressor {label(names[int(zero[0])])} is 0 on every day")


def _matching_normal(spec: ParameterSpec, unit: Tensor) -> JointNormal:
    """Return a normal with a prior's moments, on the (assets, columns) values over `unit`.

    It is flat if the parameter is fixed or has a shrinkage prior. A factor's scale counts as 1.
    """
    if isinstance(spec, JointNormal):
        return JointNormal(spec.mean / unit, spec.precision * unit[:, :, None] * unit[:, None])
    mean = torch.zeros_like(unit)
    sd = torch.full_like(unit, math.inf)
    if isinstance(spec, ScaledColumns):
        sd = spec.unit
    if isinstance(spec, Prior):
        mean, sd = (x.expand(spec.shape).reshape(unit.shape) for x in spec.rough_moments())
    return JointNormal(mean / unit, (unit / sd).square().diag_embed())
