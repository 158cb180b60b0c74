"""Monte Carlo estimates of a density, as logs."""

import math
from typing import NamedTuple

from torch import Tensor


class Estimate(NamedTuple):
    """Log densities with their Monte Carlo errors, from `Forecast.log_prob`."""

    value: Tensor
    standard_error: Tensor


def log_mean(logs: Tensor) -> Estimate:
    """Return the log of the mean of n independent draws w, given log w on the first axis.

    By the delta method, its standard error is sd(w) / (mean(w) sqrt(n)).
    """
    count = len(logs)
    value = logs.logsumexp(0) - math.log(count)
    return Estimate(value, (logs - value).exp().std(0) / math.sqrt(count))
