"""The variances of the days that a fit saw, from what each engine keeps of them."""

from functools import cached_property

import torch
from torch import Tensor

from torchfsv.filtering import dense_parts
from torchfsv.inference import Solution, cap_variance_draws


def loadings_of(draws: dict[str, Tensor]) -> Tensor:
    """(draws, assets, factors)"""
    return draws.get("loadings", draws["mu"][..., None][..., :0]).flatten(0, 1)


def parts_of(draws: dict[str, Tensor], place: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """Draws of the loadings and of the factors' and the residuals' variances, on the last day or on
    a kept one."""
    name = "h_last" if place is None else "h"
    both = (
        draws.get(f"factor_{name}", draws[name][..., :0]),
        draws[name] + draws.get(f"common_{name}", 0),
    )
    factors, own = ((h if place is None else h[:, :, place]).flatten(0, 1).exp() for h in both)
    loadings = loadings_of(draws)
    if "panicking" in draws:
        loadings = torch.cat([loadings, draws["panicking"].flatten(0, 1)[..., None] * loadings], 2)
        factors = torch.cat([factors, draws["panic_h_last"].flatten(0, 1).exp()], 1)
    return loadings, factors, own


class FittedDays:
    def __init__(self, solution: Solution) -> None:
        self._draws, self._paths, self._labels = solution.draws, solution.paths, solution.labels
        self.days = len(solution.labels["dates"])

    @cached_property
    def kept(self) -> dict[int, int | None]:
        """The days whose states were drawn, each with its place among the kept dates."""
        dates = self._labels["dates"]
        days = dates.get_indexer(self._labels.get("kept_dates", dates[:0])).tolist()
        return {self.days - 1: None} | {day: place for place, day in enumerate(days)}

    def path(self, name: str) -> Tensor:
        return self._paths.get(name, self._paths["variance"][:, :0])

    def variance(self) -> Tensor:
        """(days, assets): the diagonals of the covariances."""
        paths = self._paths
        if "covariance" in paths:
            return paths["covariance"].diagonal(0, 1, 2)
        if "systematic_variance" not in paths:
            squares = loadings_of(self._draws).square().mean(0)
            return self.path("factor_variance") @ squares.T + paths["variance"]
        variance = paths["systematic_variance"] + paths["variance"]
        for day in self.kept:
            columns, own = self.covariance_parts(day)
            variance[day] = columns.square().sum(2).mean(0) + own
        return variance

    def covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        """As `_matrices.covariance` takes them."""
        paths, loadings = self._paths, loadings_of(self._draws)
        if "covariance" in paths:
            return dense_parts(paths["covariance"][day])
        if "systematic_variance" not in paths:
            return loadings * self.path("factor_variance")[day].sqrt(), paths["variance"][day]
        if day in self.kept:
            loadings, factors, own = parts_of(self._draws, self.kept[day])
            own = cap_variance_draws(own).where(paths["residual_mean"][day].isnan(), own)
            return loadings * factors.sqrt()[:, None], own.mean(0)
        # The snapshots give the correlations, and the running moments the more precise variances.
        columns = paths["snapshot_loadings"] * paths["snapshot_variance"][:, day, None].sqrt()
        ratio = paths["systematic_variance"][day] / columns.square().sum(2).mean(0)
        return columns * ratio.nan_to_num(0, 0).sqrt()[:, None], paths["variance"][day]
