"""The rows of the sweep's packed arrays, and its other enumerations.

Each class mirrors the `enum` of the same name in csrc/core/mcmc. Checkpoints store the arrays, so a
change of order needs a new format version. `ProcessRows` names the rows of `parameters`.
"""

from enum import IntEnum


class PriorTerm(IntEnum):
    """The second axis of `priors`, which is (parameters, terms, processes).

    With s = (v - centre) sharpness, the log density of a value v between the bounds is a weighted
    sum. Each row from `SQUARE` on is the weight of one term. Equal bounds fix the parameter.
    """

    LOWER = 0
    UPPER = 1
    CENTRE = 2
    SHARPNESS = 3
    SQUARE = 4  # s²
    LOG_ONE_PLUS_SQUARE = 5  # log(1 + s²)
    LINEAR = 6  # v
    LOG_ONE_PLUS = 7  # log(1 + v)
    LOG_ONE_MINUS = 8  # log(1 - v)
    LOG = 9  # log v
    LOG_SQUARED = 10  # (log v)²
    INVERSE = 11  # 1 / v
    INVERSE_SQUARE = 12  # 1 / v²


class Setting(IntEnum):
    """The rows of `settings`, which is (settings, processes)."""

    UNIT = 0
    """Added to mu, it gives the mu that the prior is on."""
    MU_CENTRE = 1
    """The mean of a Gaussian like mu's prior, under which mu is integrated out."""
    MU_VARIANCE = 2
    """That Gaussian's variance, or 0 if mu is fixed."""
    INITIAL_VARIANCE = 3
    """The variance of h on the day before the first. It is negative for a stationary start."""


class SelectionRow(IntEnum):
    """The second axis of `selection`, which is (`SELECTABLE`, rows, components)."""

    GROUP = 0
    """It is 0 without a spike. Components with the same number share their odds of inclusion."""
    INCLUDED = 1
    """With the next row, the Beta prior of the inclusion probability. Both are 0 if it is fixed."""
    EXCLUDED = 2
    SLAB_CENTRE = 3
    """With the next row, a Gaussian like the slab."""
    SLAB_SD = 4
    SLAB_LOG_DENSITY = 5
    """The slab's normalised log density at that centre."""
    LOG_ODDS = 6
    """The log odds of inclusion, which is the only row that a sweep draws."""


class Tuning(IntEnum):
    """The first row of each part of `tuning`, which is (rows, lanes).

    A random walk's part is a flattened square root of the covariance of its steps.
    """

    JOINT_WALK = 0
    """It moves phi, sigma and rho, with the paths integrated out."""
    TRANSPORT_WALK = 9
    """It moves the same parameters, with the paths following."""
    TAIL_WALK = 18
    """It moves nu and skew."""
    ACCEPTED = 22
    """This last row is the sum over sweeps of the path's acceptance probability."""


class PathMean(IntEnum):
    """The rows of `running_means` and of `reference`, which are (rows, days, lanes)."""

    MEAN_OF_H = 0
    MEAN_OF_PRECISION = 1  # of exp(-h)


class States(IntEnum):
    """The kernels that can draw the log-variances."""

    MIXTURE = 0
    MULTI_MOVE = 1
    PARTICLES = 2
