"""One day of each panel filter: the fast one, with Gaussian beliefs, and the exact one.

Both take `errors`, (draws, assets), which are the day's returns less their means, with NaN where
missing; and the values of any `observed` factors, or `None` to integrate those out too. These are
in the user's units. A `belief` is a packed `GaussianBelief` about the day, in kernel units.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfsv._utils import require_memory
from torchfsv.distributions import standard_normal
from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.filtering._rows import Clouds, FastFiltered, GaussianBelief
from torchfsv.ops.internal import FilterScores, fast_filter, joint_filter

PARTICLE_MULTIPLE = 16
"""The exact kernel takes a multiple of this many particles."""

# The fast filter's importance samples come in batches: as many as make up about `_BATCH_BUDGET`
# components, within these limits.
_BATCH_SIZE = 8
_BATCH_BUDGET = 128
_FEWEST_BATCHES = 4
_MOST_BATCHES = 32

_LARGEST_FLOAT32_RATIO = 1e3
"""The largest ratio of systematic to own variance for which float32 has enough digits."""
_BYTES_PER_PARTICLE = 64
"""The exact filter's peak memory, for each process of each particle."""


class DayUpdate(NamedTuple):
    """What a filter learns from a day. It is on the CPU, and in float64 but for the particles."""

    last: Tensor
    """A packed `GaussianBelief` about the day."""
    next: Tensor
    """A packed `GaussianBelief` about the day after."""
    particles: Tensor | None
    """The exact filter's packed `Clouds`."""
    log_density: Tensor
    """(draws): of the returns and of any observed factors, in the user's units."""
    effective_draws: Tensor
    """(draws). It is infinite if the filter had nothing to sample."""
    component_means: Tensor
    """(components, draws): the means of the residuals and of the factors, in kernel units."""


def fast_step(
    parameters: ParameterDraws,
    belief: Tensor,
    errors: Tensor,
    observed: Tensor | None,
    *,
    key: int,
    device: torch.device,
) -> DayUpdate:
    """Filter a day by importance sampling, and match the moments of the new Gaussian beliefs."""
    dtype = _working_dtype(parameters, belief)
    y, loadings = parameters.kernel_inputs(errors, observed)
    y = y.to(device, dtype)
    samples = _importance_samples(parameters, latent_factors=loadings.shape[1])
    packed_filtered, packed_scores = fast_filter(
        y,
        parameters.table.to(device, dtype),
        loadings.to(device, dtype),
        belief.to(device, dtype),
        parameters.common_volatility_assets,
        key,
        samples,
    )
    filtered = FastFiltered.split(packed_filtered.cpu().double(), parameters.components)
    scores = FilterScores(*packed_scores.cpu().double())

    seen = ~y[:, :1].isnan().cpu()
    log_density = scores.log_density + (parameters.log_constant * seen).sum(0)
    effective_draws = scores.effective_size
    if samples == 1:
        effective_draws = effective_draws * math.inf
    return DayUpdate(
        last=filtered.last,
        next=filtered.next,
        particles=None,
        log_density=log_density - _log_jacobian(parameters, errors, observed),
        effective_draws=effective_draws,
        component_means=filtered.component_means,
    )


def exact_step(
    parameters: ParameterDraws,
    belief: Tensor,
    errors: Tensor,
    observed: Tensor | None,
    *,
    cloud: Tensor,
    key: int,
    device: torch.device,
) -> DayUpdate:
    """Filter a day by weighing and resampling its `cloud`, (draws, processes, particles).

    The estimate of the density is unbiased. The `belief` only decides the precision.
    """
    dtype = _working_dtype(parameters, belief)
    y, loadings = parameters.kernel_inputs(errors, observed)
    last_cloud, next_cloud, component_means, packed_scores = joint_filter(
        y.to(device, dtype),
        parameters.table.to(device, dtype),
        loadings.permute(2, 0, 1).to(device, dtype),
        cloud.to(device, dtype),
        parameters.common_volatility_assets,
        key,
    )
    particles = torch.stack(Clouds(last_cloud, next_cloud)).cpu()
    scores = FilterScores(*packed_scores.cpu().double())
    last_belief, next_belief = _moments_of(particles)
    return DayUpdate(
        last=last_belief,
        next=next_belief,
        particles=particles,
        log_density=scores.log_density - _log_jacobian(parameters, errors, observed),
        effective_draws=scores.effective_size,
        component_means=component_means.cpu().double(),
    )


def draw_cloud(
    parameters: ParameterDraws, belief: Tensor, particles: int, generator: Generator
) -> Tensor:
    """Draw a cloud, (draws, processes, particles), from a belief."""
    require_memory(
        _BYTES_PER_PARTICLE * particles * parameters.groups.size * parameters.count,
        f"Filtering {parameters.assets:,} assets with {particles:,} particles",
        "Lower particles",
    )
    each = GaussianBelief(*belief.mT[..., None].expand(-1, -1, -1, particles))
    return each.mean + each.variance.sqrt() * standard_normal(each.mean, generator)


def _moments_of(particles: Tensor) -> Tensor:
    """Return a packed `GaussianBelief` for each of the packed `Clouds`, on the first axis."""
    mean = particles.mean(3, keepdim=True)
    variance = (particles - mean).square_().mean(3)
    return torch.stack(GaussianBelief(mean.squeeze(3), variance), 1).mT.double()


def _importance_samples(parameters: ParameterDraws, latent_factors: int) -> int:
    """Return how often the fast filter samples what the assets share, for each parameter draw."""
    if not latent_factors and not parameters.common_volatility_assets:
        return 1
    # In a small panel the factors are less certain and less Gaussian, and samples are cheap.
    batches = max(_FEWEST_BATCHES, min(_MOST_BATCHES, _BATCH_BUDGET // parameters.components))
    return batches * _BATCH_SIZE


def _working_dtype(parameters: ParameterDraws, belief: Tensor) -> torch.dtype:
    """Return float32, unless the factors explain an asset almost wholly in the first draw."""
    variance = GaussianBelief(*belief[..., 0]).mean.exp()
    systematic = parameters.augmented_loadings[..., 0].square() @ variance[parameters.factor_rows]
    if (systematic > _LARGEST_FLOAT32_RATIO * variance[: parameters.components]).any():
        return torch.float64
    return torch.float32


def _log_jacobian(parameters: ParameterDraws, errors: Tensor, observed: Tensor | None) -> Tensor:
    """Return how much higher the day's log density is in kernel units than in the user's.

    That is the sum of log `unit` over the returns and the factors that are observed.
    """
    observed_count = 0 if observed is None else len(observed)
    seen = pad(~errors[0].isnan(), (0, observed_count), value=True)
    return parameters.unit[: len(seen), 0][seen].log().sum()
