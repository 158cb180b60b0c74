"""The range of the bias statistic when the forecasts are right."""

import math

import numpy as np

# The share of windows beyond a 5% quantile then has a Monte Carlo error of 0.35%.
_WINDOWS = 4000


def bias_quantiles(
    standardised: np.ndarray, *, window: int, horizon: int, levels: list[float]
) -> np.ndarray:
    """Return the quantiles at `levels` of the sd of `window` returns that were forecast rightly.

    They are simulated, always from the same seed. Each return is the sum of `horizon` independent
    daily shocks over sqrt(horizon), and shares all but one of them with the next. The shocks are as
    heavy-tailed as those behind `standardised`, the (days,) returns over their forecast sd.
    """
    # A sum of h independent shocks has 1 / h of their excess kurtosis.
    daily_excess_kurtosis = horizon * _excess_kurtosis(standardised)
    shocks = _unit_shocks(daily_excess_kurtosis, shape=(_WINDOWS, window + horizon))
    totals = shocks.cumsum(axis=1)
    returns = (totals[:, horizon:] - totals[:, :-horizon]) / math.sqrt(horizon)
    return np.quantile(returns.std(axis=1, ddof=1), levels)


def _excess_kurtosis(values: np.ndarray) -> float:
    """Return the fourth central moment over the squared variance, less 3, or 0 for a constant."""
    squares = (values - values.mean()) ** 2
    if not squares.any():
        return 0.0
    return float(np.mean(squares**2) / np.mean(squares) ** 2 - 3)


def _unit_shocks(excess_kurtosis: float, shape: tuple[int, int]) -> np.ndarray:
    """Draw Student's t with variance 1 and this excess kurtosis, or normals if it is not positive.

    The degrees of freedom, 4 + 6 / excess kurtosis, stay above 4. So the outliers of a wrong
    forecast cannot widen its own band without limit.
    """
    generator = np.random.default_rng(0)
    if excess_kurtosis <= 0:
        return generator.standard_normal(shape)
    nu = 4 + 6 / excess_kurtosis
    return generator.standard_t(nu, shape) * math.sqrt((nu - 2) / nu)
