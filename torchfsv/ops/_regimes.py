"""The panic model's regimes, and a day's density in each. See csrc/core/particles/panic.hpp.

A regime is the set of assets that are in panic. They load on the panic factors as they do on the
factors, so in a regime the returns have the loadings [B, D B], where D selects its members.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfsv.ops._registry import Outputs

# The last axis of the assets' `rows`.
_MEAN = 0
_PRECISION = 1
_FIRST_LOADING = 2


def selectors_of(members: Tensor, assets: int) -> Tensor:
    """Return D's diagonal, (regimes, assets), which is 1 where an asset is in the regime's panic.

    `members` is (regimes, largest): the assets' positions, padded with the number of assets.
    """
    return one_hot(members.long(), assets + 1)[..., :assets].sum(1).to(members)


def predict_regimes(regime_probs: Tensor, stay: Tensor, steps: int = 1) -> Tensor:
    """Move the regimes' probabilities, (..., regimes), on by `steps` days.

    The chain keeps its regime with the probability `stay`, and otherwise moves to any other alike.
    So the gap to the uniform law shrinks by the same factor every day.
    """
    count = regime_probs.shape[-1]
    persistence = (stay * count - 1) / (count - 1)
    return 1 / count + persistence**steps * (regime_probs - 1 / count)


def condition_factors(y: Tensor, selectors: Tensor, rows: Tensor, h: Tensor) -> Outputs:
    """Integrate the factors and the panic factors out of a day's returns. Leading axes broadcast.

    Args:
        y: (..., assets): the returns, with NaN where missing.
        selectors: (..., assets): the regime, as `selectors_of` gives it.
        rows: (..., assets, 2 + factors): each asset's mean, residual precision and loadings.
        h: (..., 2 factors): the log-variances of the factors, and then of the panic factors.

    Returns:
        The log density of the returns, (...), and the mean of both kinds of factor, shaped as `h`.
    """
    seen = ~y.isnan()
    loadings = rows[..., _FIRST_LOADING:]
    error = y.where(seen, 0) - rows[..., _MEAN]
    weight = rows[..., _PRECISION] * seen
    both_loadings = torch.cat(
        torch.broadcast_tensors(loadings, loadings * selectors[..., None]), -1
    )
    weighted = both_loadings.mT * weight[..., None, :]
    factor_precision = weighted @ both_loadings + (-h).exp().diag_embed()
    lower = torch.linalg.cholesky_ex(factor_precision).L
    shift = weighted @ error[..., None]
    mean = torch.cholesky_solve(shift, lower)

    # Woodbury's identity corrects the log density without factors. These are all doubled.
    log_precision = (rows[..., _PRECISION] / (2 * math.pi)).log() * seen
    without_factors = (log_precision - weight * error.square()).sum(-1)
    corrected = without_factors + (shift * mean).sum((-2, -1)) - h.sum(-1)
    log_density = corrected / 2 - lower.diagonal(0, -2, -1).log().sum(-1)
    return log_density, mean[..., 0]
