"""The distribution of a fit's last log-variances given its parameters, by a ridge regression."""

import torch
from torch import Tensor

from torchfsv.filtering._rows import GaussianBelief

PREDICTORS = ("mu", "phi", "sigma")
RESPONSES = ("h_last", "h_next")

_RELATIVE_RIDGE = 1e-6
_ABSOLUTE_RIDGE = 1e-12
_FEWEST_DEGREES_OF_FREEDOM = 8


def regress_states(table: Tensor, chain: Tensor, *, chains: int, per_chain: int) -> GaussianBelief:
    """Return a Gaussian for each process's states, given each of some draws of its parameters.

    Let X be the predictors and Y the responses of the n draws in the sample, both less their
    chain's means. For each process,

        slopes   = (X'X + diag(1e-6 diag(X'X) + 1e-12))⁻¹ X'Y
        mean     = the chain's mean of y + (x - the chain's mean of x) slopes
        variance = diag(Y'Y - slopes' X'Y) / (n - chains - predictors)

    The ridge lets a parameter be fixed. A sample with too few degrees of freedom is not used: each
    draw then keeps its own states, with no variance.

    Args:
        table: (processes, rows, columns), whose columns are `PREDICTORS` and then `RESPONSES`. The
            first rows are the sample: `per_chain` draws of each of the `chains` in turn. The other
            rows are the draws to predict for.
        chain: (rows), the chain that each row comes from.

    Returns:
        The mean and the variance, each (processes, draws to predict for, responses).
    """
    sample_size = chains * per_chain
    sample = slice(None, sample_size)
    targets = slice(sample_size, None)
    x = slice(None, len(PREDICTORS))
    y = slice(len(PREDICTORS), None)

    degrees_of_freedom = sample_size - chains - len(PREDICTORS)
    if degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM:
        own_states = table[:, targets, y]
        return GaussianBelief(own_states, torch.zeros_like(own_states))

    chain_means = table[:, sample].unflatten(1, (chains, per_chain)).mean(2)
    centred = table - chain_means[:, chain]
    products = centred[:, sample].mT @ centred[:, sample]
    squares = products.diagonal(dim1=1, dim2=2)
    ridge = _RELATIVE_RIDGE * squares[:, x] + _ABSOLUTE_RIDGE
    slopes = torch.linalg.solve(products[:, x, x] + ridge.diag_embed(), products[:, x, y])

    mean = chain_means[:, chain[targets], y] + centred[:, targets, x] @ slopes
    residual_squares = squares[:, y] - (slopes * products[:, x, y]).sum(1)
    variance = residual_squares.clamp(min=0) / degrees_of_freedom
    return GaussianBelief(mean, variance[:, None].expand_as(mean))
