"""Means of the returns. Each is linear, with its own coefficients for each asset."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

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
        lags = [f"lag_{j + 1}" for j in range(self.lags)]
        return pd.Index(
            [*["constant"] * self.intercept, *self.covariates, *lags], tupleize_cols=False
        )

    def shared(self, covariates: Tensor) -> Tensor:
        """(days, terms): the regressors that are the same for every asset."""
        used = covariates[:, : len(self.covariates)]  # a network's are not regressors
        return torch.nn.functional.pad(used, (int(self.intercept), 0), value=1)


class Mean(nn.Module):
    prior: Distribution | Tensor | None

    def __init__(self, prior: PriorOrValue) -> None:
        super().__init__()
        if isinstance(prior, MultivariateNormal):
            self.prior = cast_distribution(prior, None)
        else:
            store(self, "prior", prior, "the mean")

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "prior"))

    def _terms(self, covariates: pd.Index) -> Terms:
        raise NotImplementedError

    def _belief(
        self, assets: pd.Index, size: Tensor, terms: Terms, covariate_size: Tensor
    ) -> ParameterSpec:
        """`size` is each series' root mean square, and `covariate_size` each covariate's."""
        shape = (len(size), len(terms.names))
        if isinstance(self.prior, MultivariateNormal):
            return JointNormal.of(self.prior, shape)
        ratios = torch.cat([size.new_ones(int(terms.intercept)), 10 / covariate_size])
        sd = torch.nn.functional.pad(size[:, None] * ratios, (0, terms.lags), value=1)
        if self.prior is None:
            return resolve("the mean", Normal(0 * sd, sd, validate_args=False), shape)
        one_row = isinstance(self.prior, Tensor) and self.prior.dim() == 1
        return resolve(
            "the mean", by_name(self, "prior", terms.names if one_row else assets), shape
        )


class Constant(Mean):
    """One constant mean for each asset, in the returns' units.

    `prior` is a distribution, or a number or one for each asset to fix it. The default is a normal
    around 0 whose sd is the series' root mean square.
    """

    def __init__(self, prior: PriorOrValue = None) -> None:
        if isinstance(prior, MultivariateNormal):
            raise ValueError("the prior on a constant mean must be a distribution of one number")
        super().__init__(prior)

    def _terms(self, covariates: pd.Index) -> Terms:
        return Terms(intercept=True)

    def _belief(
        self, assets: pd.Index, size: Tensor, terms: Terms, covariate_size: Tensor
    ) -> ParameterSpec:
        prior = (
            Normal(torch.zeros_like(size), size)
            if self.prior is None
            else by_name(self, "prior", assets)
        )
        return resolve("the mean", prior, tuple(size.shape))


class AR(Mean):
    """An intercept, then each series' own last `p` values.

    A series is modelled from the day after its first `p` consecutive values. `prior` is as for
    `Regression`. By default the intercept's is as for `Constant`, and each lag's is Normal(0, 1).
    """

    def __init__(self, p: int, prior: PriorOrValue = None) -> None:
        super().__init__(prior)
        self.p = whole_number("p", p, 0)

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "p", "prior"))

    def _terms(self, covariates: pd.Index) -> Terms:
        return Terms(intercept=True, lags=self.p)


class Regression(Mean):
    """A regression on the `covariates` given to `fit`, after a constant if `intercept` is set.

    `prior` is a `Normal` for each coefficient, a `MultivariateNormal` for an asset's coefficients
    together, or values that fix them; arrays are (coefficients) or (assets, coefficients). The
    default is a normal around 0 whose sd is ten times the series' size over the covariate's.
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


def checked_mean(mean: object) -> nn.Module | None:
    if mean is not None and not isinstance(mean, nn.Module):
        raise TypeError(
            f"mean must be None, Constant(), AR(p), Regression() or an nn.Module, not {mean!r}"
        )
    return mean
