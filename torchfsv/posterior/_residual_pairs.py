"""The correlation that a fit leaves in its residuals, pair by pair.

The model's standardised errors e are independent, but their posterior means r are not, because
the factors are estimated from the same returns. With A for the loadings times the latent factors'
sds over the errors' sds, a day's Gaussian posterior of e has the covariance

    H = A (I + A'A)^-1 A',

so r has the covariance I - H. What the correlation of r has beyond that is evidence against the
model. docs/diagnostics.md gives the test and its limits.
"""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfsv.models import FACTOR, PANIC
from torchfsv.posterior._results import FitResults

SIGNIFICANCE = 0.001
"""A pair's correlation is clear if its p-value, corrected for the number of pairs, is below it."""

_FEWEST_SHARED_DAYS = 20
# H is exact only for Gaussian errors with known variances. This is the sd of its relative error.
_PROJECTION_ERROR = 0.2
_LARGEST_CORRELATION = 0.999
_PAIRS_PER_BLOCK = 2**18
# H is averaged over as many days as have this many loadings in all, and never over very few.
_PROJECTED_LOADINGS = 2**17
_FEWEST_PROJECTED_DAYS = 128


class _Scores(NamedTuple):
    """The residuals of the fitted days, each (days, assets)."""

    values: Tensor
    """The normal quantile of each residual's rank among its asset's, or 0 if it is missing."""
    present: Tensor
    """1 where there is a return, and 0 elsewhere."""


class _Projection(NamedTuple):
    """What the model implies on a sample of days. A missing cell's entries are 0."""

    root: Tensor
    """W, (assets, days × rank), whose columns of one day give that day's H = W W'."""
    variance: Tensor
    """The diagonal of I - H, (days, assets)."""
    present: Tensor
    """1 where there is a return, (days, assets)."""


class _Pairs(NamedTuple):
    """A list of pairs of assets, with one entry for each in every field."""

    first: Tensor
    second: Tensor
    days: Tensor
    residual_correlation: Tensor
    missed_correlation: Tensor
    z_score: Tensor

    def take(self, chosen: Tensor) -> "_Pairs":
        return _Pairs(*(field[chosen] for field in self))

    def join(self, other: "_Pairs") -> "_Pairs":
        return _Pairs(*map(torch.cat, zip(self, other, strict=True)))


def suspect_pairs(results: FitResults, count: int) -> pd.DataFrame:
    """Return the table of `Posterior.residual_correlations`, with at most `count` rows."""
    scores = _normal_scores(results)
    projection = _projection(results, scores.present)
    share = _idiosyncratic_share(results, scores.present)
    assets = len(results.assets)
    tests = max(1, assets * (assets - 1) // 2)

    block_size = max(1, _PAIRS_PER_BLOCK // assets)
    worst = None
    for start in range(0, assets, block_size):
        rows = slice(start, start + block_size)
        pairs = _test_block(scores, projection, share, rows)
        worst = _worst(pairs if worst is None else worst.join(pairs), count, tests)
    assert worst is not None

    names = results.assets.to_flat_index()
    columns = {
        "first": names[worst.first.numpy()],
        "second": names[worst.second.numpy()],
        "days": worst.days.long().numpy(),
        "residual_correlation": worst.residual_correlation.numpy(),
        "missed_correlation": worst.missed_correlation.numpy(),
        "z_score": worst.z_score.numpy(),
        "p_value": _p_value(worst.z_score, tests).numpy(),
    }
    return pd.DataFrame(columns)


def _normal_scores(results: FitResults) -> _Scores:
    """Replace the residuals by the normal quantiles of their ranks, so that no day rules."""
    residuals = pd.DataFrame(results.fitted.path("residual_mean").numpy())
    levels = torch.tensor((residuals.rank() / (residuals.count() + 1)).to_numpy(), device="cpu")
    return _Scores(torch.special.ndtri(levels).nan_to_num(), levels.isfinite().double())


def _idiosyncratic_share(results: FitResults, present: Tensor) -> Tensor:
    """Return the errors' mean share of each asset's variance on the days of its returns."""
    shares = results.fitted.path("variance") / results.fitted.variance()
    return shares.where(present > 0, torch.nan).nanmean(0).clamp(max=1)


def _projection(results: FitResults, present: Tensor) -> _Projection:
    """Factorise H on evenly spaced days: W = A L'^-1, where L L' = I + A'A."""
    fitted_days, assets = present.shape
    factors = max(1, len(results.solution.labels["factors"]))
    affordable = max(_PROJECTED_LOADINGS // (assets * factors), _FEWEST_PROJECTED_DAYS)
    count = min(affordable, fitted_days)
    days = torch.arange(count, device="cpu") * fitted_days // count

    inverse_sd = results.fitted.path("variance")[days].rsqrt().where(present[days] > 0, 0)
    whitened = _latent_columns(results, days) * inverse_sd[..., None]
    precision = whitened.mT @ whitened
    precision.diagonal(dim1=1, dim2=2).add_(1)
    lower = torch.linalg.cholesky_ex(precision).L
    root = torch.linalg.solve_triangular(lower, whitened.mT, upper=False)
    variance = (present[days] - root.square().sum(1)).clamp(min=0)
    return _Projection(root.flatten(0, 1).T, variance, present[days])


def _latent_columns(results: FitResults, days: Tensor) -> Tensor:
    """Return C, (days, assets, rank), where C C' is the covariance due to the latent factors.

    The days take the draws in turn, so a mean over days is also one over draws. The mean of the
    loadings would not do: a weak factor changes its sign from draw to draw.
    """
    solution = results.solution
    paths = solution.paths
    if PANIC in solution.groups:
        systematic = paths["covariance"][days] - paths["variance"][days].diag_embed()
        eigenvalues, eigenvectors = torch.linalg.eigh(systematic)
        return eigenvectors * eigenvalues.clamp(min=0).sqrt()[:, None]
    if "first_belief" in paths:  # the loadings drift
        return torch.cat([results.covariance_parts(day)[0] for day in days.tolist()])
    if solution.labels["factors"].empty:
        return paths["variance"].new_zeros(len(days), len(results.assets), 0)

    turns = torch.arange(len(days), device="cpu")
    if "snapshot_loadings" in paths:
        draws = turns % len(paths["snapshot_loadings"])
        loadings = paths["snapshot_loadings"][draws]
        variance = paths["snapshot_variance"][draws, days]
    else:
        loadings = results.loadings[turns % len(results.loadings)]
        variance = paths[FACTOR.key("variance")][days]
    observed = len(solution.labels.get("observed", ()))
    return (loadings * variance.sqrt()[:, None])[..., observed:]


def _test_block(scores: _Scores, projection: _Projection, share: Tensor, rows: slice) -> _Pairs:
    """Test each asset in `rows` against every later one, where they share enough days.

    The errors' correlation is estimated as (correlation of r) × (product of r's sds) + H. Its
    Fisher transform gets the variance 1 / (days - 3), as if the errors had been seen, which errs
    on the quiet side. An allowance for the error of H is added.
    """
    later = slice(rows.start, None)
    days, correlation = _sample_correlation(scores, rows, later)
    projected, sd_product = _implied_moments(projection, rows, later)
    residual = (correlation * sd_product + projected).clamp(
        -_LARGEST_CORRELATION, _LARGEST_CORRELATION
    )
    sampling_variance = 1 / (days - 3) + (_PROJECTION_ERROR * projected).square()
    z_score = residual.atanh() / sampling_variance.sqrt()
    missed = residual * share[rows].outer(share[later]).sqrt()

    testable = (days >= _FEWEST_SHARED_DAYS) & z_score.isfinite() & missed.isfinite()
    first, second = testable.triu(1).nonzero(as_tuple=True)
    return _Pairs(
        first=first + rows.start,
        second=second + rows.start,
        days=days[first, second],
        residual_correlation=residual[first, second],
        missed_correlation=missed[first, second],
        z_score=z_score[first, second],
    )


def _sample_correlation(scores: _Scores, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
    """Return how many days each pair shares, and its correlation on them, each (rows, columns)."""
    x = scores.values[:, rows].T
    y = scores.values[:, columns]
    has_x = scores.present[:, rows].T
    has_y = scores.present[:, columns]
    if has_x.all() and has_y.all():
        # Every pair then shares all days, so one row and one column stand for the rest.
        has_x = has_x[:1]
        has_y = has_y[:, :1]
    days = has_x @ has_y
    mean_x = x @ has_y / days
    mean_y = has_x @ y / days
    variance_x = x.square() @ has_y / days - mean_x.square()
    variance_y = has_x @ y.square() / days - mean_y.square()
    covariance = x @ y / days - mean_x * mean_y
    return days.expand_as(covariance), covariance / (variance_x * variance_y).sqrt()


def _implied_moments(projection: _Projection, rows: slice, columns: slice) -> tuple[Tensor, Tensor]:
    """Return each pair's mean H on its shared days, and the product of the sds of its r.

    Both are (rows, columns). A pair that shares none of the sampled days gets those of H = 0.
    """
    root, variance, present = projection
    days = present[:, rows].T @ present[:, columns]
    projected = root[rows] @ root[columns].T / days
    row_variance = variance[:, rows].T @ present[:, columns] / days
    column_variance = present[:, rows].T @ variance[:, columns] / days
    sd_product = (row_variance * column_variance).sqrt()
    return projected.where(days > 0, 0), sd_product.where(days > 0, 1)


def _worst(pairs: _Pairs, count: int, tests: int) -> _Pairs:
    """Keep `count` pairs: the clear ones by their missed correlation, then others by z-score."""
    is_clear = _p_value(pairs.z_score, tests) < SIGNIFICANCE
    priority = pairs.missed_correlation.abs().where(is_clear, -1 / pairs.z_score.abs())
    return pairs.take(priority.topk(min(count, len(priority))).indices)


def _p_value(z_score: Tensor, tests: int) -> Tensor:
    """Return the two-sided normal p-value, with Bonferroni's correction for that many tests."""
    return (tests * torch.special.erfc(z_score.abs() / 2**0.5)).clamp(max=1)
