"""The Pyro sites of a model's parameters, with their priors as Pyro distributions."""

from typing import Any, ClassVar

import pyro
import torch
from pyro import distributions as dist
from torch import Size, Tensor
from torch.distributions import constraints

from torchfsv._utils import random_stream, resolve_seed
from torchfsv.distributions import Prior
from torchfsv.models import JointNormal, ScaledColumns, Shrinkage, Structure


def sample_unbatched(name: str, distribution: dist.TorchDistribution) -> Tensor:
    """Sample a site, and refuse the batch of draws that a plate around it would give."""
    value = pyro.sample(name, distribution)
    if value.shape != distribution.event_shape:
        raise ValueError(
            "pyro_model takes one draw at a time, so it cannot run inside a plate. Turn off "
            "vectorize_particles or parallel"
        )
    return value


class ParameterSites:
    """Samples a model's parameters. Only the entries that are neither fixed nor restricted vary."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self.free: dict[str, Tensor] = {}
        """For each parameter that is not fixed, the mask of the entries that are not restricted."""
        self._priors: dict[str, dist.TorchDistribution] = {}
        for name, spec in structure.specs.items():
            if isinstance(spec, Tensor):
                continue
            unknown = torch.full(structure.shape(name), torch.nan, device="cpu")
            self.free[name] = structure.stored(name, unknown).isnan()
            if isinstance(spec, Prior):
                self._priors[name] = FreeEntries(spec, self.free[name])
            elif isinstance(spec, ScaledColumns):
                self._priors[name] = FreeLoadings(spec, self.free[name])

    def sample(self, like: Tensor) -> dict[str, Tensor]:
        """Return every parameter, named as in `Posterior.draws`, in the dtype of `like`."""
        values: dict[str, Tensor] = {}
        for name in self._structure.specs:
            values[name] = self._sample_parameter(name, like, earlier=values)
        return values

    def _sample_parameter(self, name: str, like: Tensor, earlier: dict[str, Tensor]) -> Tensor:
        """Sample one parameter. A matrix, or a restricted vector, has a site for its free part."""
        structure = self._structure
        fixed = structure.with_fixed(name, like.new_zeros(structure.shape(name)))
        free = self.free.get(name)
        if free is None or not free.any():
            return fixed

        spec = structure.specs[name]
        if isinstance(spec, JointNormal):
            rows = dist.MultivariateNormal(spec.mean, precision_matrix=spec.precision)
            return pyro.sample(name, rows.to_event())

        prior = self._free_prior(name, earlier)
        if free.all() and free.dim() == 1:
            return sample_unbatched(name, prior)
        free_entries = sample_unbatched(f"free_{name}", prior)
        return pyro.deterministic(name, fixed.masked_scatter(free, free_entries))

    def _free_prior(self, name: str, earlier: dict[str, Tensor]) -> dist.TorchDistribution:
        """Return the law of a parameter's free entries, given the parameters before it."""
        spec = self._structure.specs[name]
        free = self.free[name]
        if isinstance(spec, Shrinkage):
            return _normal_gamma(spec, free)
        group = self._structure.spread_group(name)
        if group is not None:
            assert isinstance(spec, Prior)
            multiple = self._structure.sigma_multiple(group, earlier)
            return dist.HalfNormal((spec.distribution.scale * multiple)[free]).to_event()
        return self._priors[name]


class FreeEntries(dist.TorchDistribution):
    """A `Prior` as a distribution over one vector: the entries that are not restricted."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, prior: Prior, free: Tensor) -> None:
        self._prior = prior
        self._free = free.reshape(prior.shape)
        # The prior scores whole parameters, so the other entries need values inside its support.
        self._filler = prior.sample(random_stream(0, "inside"))
        lower = prior.lower.expand(prior.shape)[self._free]
        upper = prior.upper.expand(prior.shape)[self._free]
        self._entry_support = _support_between(lower, upper)
        super().__init__(event_shape=lower.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._entry_support, 1)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        generator = random_stream(resolve_seed(None), "prior")
        draws = [self._prior.sample(generator) for _ in range(Size(sample_shape).numel())]
        return torch.stack(draws)[:, self._free].view(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        repeats = value.shape[:-1] + (1,) * self._free.dim()
        whole = self._filler.repeat(*repeats)
        whole[..., self._free] = value.double()
        return self._prior.log_prob(whole)[..., self._free].sum(-1)


class FreeLoadings(dist.TorchDistribution):
    """`ScaledColumns` as a distribution over the free loadings. The scales are integrated out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, prior: ScaledColumns, free: Tensor) -> None:
        self._prior = prior
        self._free = free
        super().__init__(event_shape=Size([int(free.sum())]), validate_args=False)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        generator = random_stream(resolve_seed(None), "prior")
        draws = [self._prior.sample(generator) for _ in range(Size(sample_shape).numel())]
        return torch.stack(draws)[:, self._free].view(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        loadings = self._prior.unit.new_zeros(*value.shape[:-1], *self._free.shape)
        loadings[..., self._free] = value.double()
        return self._prior.log_prob(loadings, self._free)


def _support_between(lower: Tensor, upper: Tensor) -> constraints.Constraint:
    """Return the constraint with these bounds. A side counts only if all of it is finite."""
    bounded_below = lower.isfinite().all()
    bounded_above = upper.isfinite().all()
    if bounded_below and bounded_above:
        return constraints.interval(lower, upper)
    if bounded_below:
        return constraints.greater_than(lower)
    if bounded_above:
        return constraints.less_than(upper)
    return constraints.real


def _normal_gamma(prior: Shrinkage, free: Tensor) -> dist.TorchDistribution:
    """Sample the upper levels of a `NormalGamma`, and return the free loadings' law given them.

    g ~ Gamma(c, rate d)    v ~ Gamma(a, rate a g / 2)    loading / unit ~ Normal(0, variance v)

    There is one shrinkage g for each row, or for each column, and one v for each free loading.
    """
    one_for_each_g = prior.unit[:, :1] if prior.by == "row" else prior.unit[:1]
    concentration = torch.full_like(one_for_each_g, prior.c)
    shrinkage = sample_unbatched("shrinkage", dist.Gamma(concentration, prior.d).to_event())
    rate = (prior.a / 2 * shrinkage).expand_as(free)[free]
    variances = sample_unbatched("loading_variances", dist.Gamma(prior.a, rate).to_event())
    return dist.Normal(0, variances.sqrt() * prior.unit[free]).to_event()
