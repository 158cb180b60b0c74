"""Means of the returns. Each is linear, with its own coefficients for each asset."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal
from torch.nn.functional import pad

from torchfsv._utils import flag, whole_number
from torchfsv.distributions import cast_distribution
from torchfsv.models._specs import (
    JointNormal,
    ParameterSpec,
    PriorOrValue,
    by_name,
    describe,
    resolve,
    store,
)


@dataclass(frozen=True)
class Terms:
    """What a mean regresses on, in the order of its coefficients."""

    intercept: bool = False
    covariates: tuple[object, ...] = ()
    lags: int = 0

    @property
    def names(self) -> pd.Index:
        intercept = ["constant"] if self.intercept else []
        lags = [f"lag_{j + 1}" for j in range(self.lags)]
        return pd.Index([*intercept, *self.covariates, *lags], tupleize_cols=False)

    def shared(self, covariates: Tensor) -> Tensor:
        """Return the regressors that are the same for every asset, as (days, terms)."""
        used = covariates[:, : len(self.covariates)]  # a network's are not regressors
        return pad(used, (1 if self.intercept else 0, 0), value=1)


class Mean(nn.Module):
    """The base of the linear means."""

    prior: Distribution | Tensor | None

    def __init__(self, prior: PriorOrValue) -> None:
        super().__init__()
        if isinstance(prior, MultivariateNormal):
            self.prior = cast_distribution(prior, None)
        else:
            store(self, "prior", prior, name="the mean")

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "prior"))

    def _terms(self, covariates: pd.Index) -> Terms:
        raise NotImplementedError

    def _spec(
        self, assets: pd.Index, size: Tensor, terms: Terms, covariate_size: Tensor
    ) -> ParameterSpec:
        shape = (len(size), len(terms.names))
        if isinstance(self.prior, MultivariateNormal):
            return JointNormal.of(self.prior, shape)
        ratios = torch.cat([size.new_ones(1 if terms.intercept else 0), 10 / covariate_size])
        sd = pad(size[:, None] * ratios, (0, terms.lags), value=1)
        if self.prior is None:
            return resolve("the mean", Normal(0 * sd, sd, validate_args=False), shape)
        one_row_for_all = isinstance(self.prior, Tensor) and self.prior.dim() == 1
        row_names = terms.names if one_row_for_all else assets
        return resolve("the mean", by_name(self, "prior", row_names), shape)


class Constant(Mean):
    """One constant mean for each asset, in the returns' units.

    Args:
        prior: a distribution; or, to fix the mean, a number or one for each asset. The default is a
            normal around 0 whose sd is the series' root mean square.

    Raises:
        TypeError: if `prior` is neither a prior nor numbers.
        ValueError: if the prior is not a continuous distribution of one number.
    """

    def __init__(self, prior: PriorOrValue = None) -> None:
        if isinstance(prior, MultivariateNormal):
            raise ValueError("the prior on a constant mean must be a distribution of one number")
        super().__init__(prior)

    def _terms(self, covariates: pd.Index) -> Terms:
        return Terms(intercept=True)

    def _spec(
        self, assets: pd.Index, size: Tensor, terms: Terms, covariate_size: Tensor
    ) -> ParameterSpec:
        if self.prior is None:
            prior = Normal(torch.zeros_like(size), size)
        else:
            prior = by_name(self, "prior", assets)
        return resolve("the mean", prior, tuple(size.shape))


class AR(Mean):
    """An intercept, then each series' own last `p` values.

    A series is modelled from the day after its first `p` consecutive values.

    Args:
        p: how many lags; 0 leaves the intercept alone.
        prior: as for `Regression`. By default the intercept's is as for `Constant`, and each lag's
            is Normal(0, 1).

    Raises:
        TypeError: if `p` is not a whole number, or `prior` is neither a prior nor numbers.
        ValueError: if `p` is negative.
    """

    def __init__(self, p: int, prior: PriorOrValue = None) -> None:
        super().__init__(prior)
        self.p = whole_number("p", p, 0)

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "p", "prior"))

    def _terms(self, covariates: pd.Index) -> Terms:
        return Terms(intercept=True, lags=self.p)


class Regression(Mean):
    """A regression on the `covariates` given to `fit`.

    Args:
        prior: a `Normal` for each coefficient, a `MultivariateNormal` for an asset's coefficients
            together, or values that fix them. Arrays are (coefficients) or (assets, coefficients).
            The default is a normal around 0 whose sd is ten times the series' size over the
            covariate's.
        intercept: whether a constant comes before the covariates.

    Raises:
        TypeError: if `intercept` is not a boolean, or `prior` is neither a prior nor numbers.
    """

    def __init__(self, prior: PriorOrValue = None, *, intercept: bool = False) -> None:
        super().__init__(prior)
        self.intercept = flag("intercept", intercept)

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "prior", "intercept"))

    def _terms(self, covariates: pd.Index) -> Terms:
        if covariates.empty:
            raise ValueError("a Regression mean needs covariates=..., a table of days × covariates")
        if self.intercept and "constant" in covariates:
            raise ValueError("the covariates already have a column 'constant': drop the intercept")
        return Terms(self.intercept, tuple(covariates))


def terms_of(mean: Mean, covariates: pd.Index) -> Terms:
    """Return what the mean regresses on, given the names of the covariates."""
    return mean._terms(covariates)


def lags_of(mean: nn.Module | None) -> int:
    """Return how many of a series' own past values a model's mean regresses on."""
    return mean.p if isinstance(mean, AR) else 0


def coefficients_spec(
    mean: Mean, assets: pd.Index, terms: Terms, *, size: Tensor, covariate_size: Tensor
) -> ParameterSpec:
    """Return the prior or the fixed values of the mean's coefficients.

    The default prior follows `size`, each series' root mean square, and `covariate_size`, each
    covariate's.
    """
    return mean._spec(assets, size, terms, covariate_size)


def checked_mean(mean: object) -> nn.Module | None:
    """Return a user's argument `mean`, if it is a linear mean, a network or `None`."""
    if mean is not None and not isinstance(mean, nn.Module):
        raise TypeError(
            f"mean must be None, Constant(), AR(p), Regression() or an nn.Module, not {mean!r}"
        )
    return mean
