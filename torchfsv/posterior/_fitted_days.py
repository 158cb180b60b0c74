"""The covariances of the days that a fit saw, from what its engine kept of them."""

from abc import ABC, abstractmethod
from functools import cached_property

from torch import Tensor

from torchfsv.filtering import dense_parts
from torchfsv.inference import Solution, cap_variance_draws
from torchfsv.posterior._drawn_days import factor_parts, loadings_of
from torchfsv.risk import CovarianceParts, variances


class FittedDays(ABC):
    """A solution's paths. Each subclass reads one way of keeping the daily covariances."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.days = len(solution.labels["dates"])

    @cached_property
    def kept(self) -> dict[int, int | None]:
        """The days whose states were drawn, each with its place among the kept dates.

        The last day is always drawn. Its place is `None` unless it is also a kept date.
        """
        labels = self._solution.labels
        dates = labels["dates"]
        kept_days = dates.get_indexer(labels.get("kept_dates", dates[:0])).tolist()
        return {self.days - 1: None} | {day: place for place, day in enumerate(kept_days)}

    def path(self, name: str) -> Tensor:
        """Return one of `Solution.paths`, or (days, 0) if the fit lacks it."""
        paths = self._solution.paths
        return paths[name] if name in paths else paths["variance"][:, :0]

    @abstractmethod
    def variance(self) -> Tensor:
        """Return the diagonal of each day's covariance, (days, assets)."""

    @abstractmethod
    def covariance_parts(self, day: int) -> CovarianceParts:
        """Return the posterior mean of a day's covariance."""


def fitted_days(solution: Solution) -> FittedDays:
    """Return the reader for the paths that the solution holds."""
    if "covariance" in solution.paths:
        return _WholeMatrices(solution)
    if "systematic_variance" in solution.paths:
        return _Snapshots(solution)
    return _MeanVariances(solution)


class _WholeMatrices(FittedDays):
    """Each day's matrix is kept whole, which suits only a few assets."""

    def variance(self) -> Tensor:
        return self.path("covariance").diagonal(dim1=1, dim2=2)

    def covariance_parts(self, day: int) -> CovarianceParts:
        return dense_parts(self.path("covariance")[day])


class _MeanVariances(FittedDays):
    """Only the mean variances are kept: v of the factors, and u of the residuals.

    They are taken to be independent of the loadings B, so that a day's covariance is the mean of
    B diag(v) B' over the draws of B, plus diag(u).
    """

    def variance(self) -> Tensor:
        squared_loadings = loadings_of(self._solution.draws).square().mean(0)
        return self.path("factor_variance") @ squared_loadings.T + self.path("variance")

    def covariance_parts(self, day: int) -> CovarianceParts:
        columns = loadings_of(self._solution.draws) * self.path("factor_variance")[day].sqrt()
        return columns, self.path("variance")[day]


class _Snapshots(FittedDays):
    """Each asset's mean variances are kept, with a few joint draws of the loadings and the paths.

    A day whose states were drawn uses those draws instead, so that it agrees with them.
    """

    def variance(self) -> Tensor:
        variance = self.path("systematic_variance") + self.path("variance")
        for day in self.kept:
            variance[day] = variances(self._from_draws(day))
        return variance

    def covariance_parts(self, day: int) -> CovarianceParts:
        return self._from_draws(day) if day in self.kept else self._from_snapshots(day)

    def _from_draws(self, day: int) -> CovarianceParts:
        parts = factor_parts(self._solution.draws, self._solution.groups, self.kept[day])
        columns = parts.loadings * parts.factor_variance.sqrt()[:, None]
        # With no return to hold it down, one draw of a variance could decide the mean.
        missing = self.path("residual_mean")[day].isnan()
        capped = cap_variance_draws(parts.residual_variance)
        return columns, capped.where(missing, parts.residual_variance).mean(0)

    def _from_snapshots(self, day: int) -> CovarianceParts:
        # The snapshots give the correlations, and the running moments the more precise variances.
        factor_sd = self.path("snapshot_variance")[:, day, None].sqrt()
        columns = self.path("snapshot_loadings") * factor_sd
        ratio = self.path("systematic_variance")[day] / columns.square().sum(2).mean(0)
        rescaled = columns * ratio.nan_to_num(nan=0, posinf=0).sqrt()[:, None]
        return rescaled, self.path("variance")[day]
