"""The rows of the filters' packed arrays, in the order of the kernels' enums."""

from typing import NamedTuple

from torch import Tensor


class FilterScores(NamedTuple):
    """How well a filter explains a day. The panel filters and the panic filter have these rows."""

    log_density: Tensor
    """The estimate of the log density of the day's returns, given the earlier days'."""
    effective_size: Tensor
    """The effective number of draws or particles behind that estimate."""


class FilteredRows(NamedTuple):
    """The fast filter's Gaussian beliefs about each log-variance, after a day."""

    last_mean: Tensor
    last_variance: Tensor
    next_mean: Tensor
    """The mean of the next day's log-variance."""
    next_variance: Tensor
    value: Tensor
    """The mean of the component itself: the residual or the factor."""


class DailyRows(NamedTuple):
    """What the particle filter of one series gives for each day, with x = h - mu."""

    log_density: Tensor
    effective_size: Tensor
    mean_of_x: Tensor
    variance_of_x: Tensor
    mean_of_exp_x: Tensor


class TiltRows(NamedTuple):
    """Each day's tilt of a proposal: exp(slope (x - centre) - curvature (x - centre)² / 2)."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor
