"""A user's distribution, read as the prior of one scalar parameter."""

import copy
import inspect
import math
import weakref
from typing import Any, Literal, NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import (
    Distribution,
    Exponential,
    HalfNormal,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Transform,
    TransformedDistribution,
    Uniform,
)

PriorVariable = Literal["value", "square", "unit interval"]
"""What a distribution describes: a parameter x, x², or (x + 1) / 2."""


_MOST_TRIES = 10_000


class Quadratic(NamedTuple):
    """The log density constant + slope x - ((x - centre) / width)²."""

    constant: Tensor
    slope: Tensor
    centre: Tensor
    width: Tensor


def cast_distribution(
    distribution: Any, dtype: torch.dtype | None, device: torch.device | str = "cpu"
) -> Any:
    """Return a detached copy in another dtype and device. It skips torch's slow checks."""
    result = copy.copy(distribution)
    for name, value in vars(distribution).items():
        if isinstance(value, Distribution):
            vars(result)[name] = cast_distribution(value, dtype, device)
        elif isinstance(value, Tensor) and value.is_floating_point():
            vars(result)[name] = value.detach().to(device, dtype)
        else:
            vars(result)[name] = _moved(value, device, copies={})
    result._validate_args = False
    return result


def _moved(value: Any, device: torch.device | str, copies: dict[int, Transform]) -> Any:
    """Return a distribution's attribute, such as its transforms, with its tensors on a device.

    A transform and its inverse refer to each other, so `copies` holds those made so far, by `id`.
    """
    if isinstance(value, Tensor):
        return value.detach().to(device)
    if isinstance(value, list):
        return [_moved(x, device, copies) for x in value]
    if not isinstance(value, Transform):
        return value
    if id(value) not in copies:
        result = copies[id(value)] = copy.copy(value)
        for name, attribute in vars(value).items():
            # Some releases of torch cache the inverse weakly, and the copy must find its own.
            if not isinstance(attribute, weakref.ref):
                vars(result)[name] = _moved(attribute, device, copies)
    return copies[id(value)]


def arguments_of(distribution: Distribution) -> dict[str, Tensor] | None:
    """Return the tensors that would build the distribution again, if it is made of nothing else."""
    if isinstance(distribution, MultivariateNormal):
        return {"loc": distribution.loc, "scale_tril": distribution.scale_tril}
    names = [x for x in inspect.signature(type(distribution)).parameters if x != "validate_args"]
    arguments: dict[str, Any] = {name: getattr(distribution, name, None) for name in names}
    return arguments if all(isinstance(x, Tensor) for x in arguments.values()) else None


def _ends(distribution: Any) -> list[Tensor]:
    """Return the ends of the support. torch gives the whole line after a shift or a scaling."""
    if type(distribution).support is TransformedDistribution.support:
        ends = _ends(distribution.base_dist)
        for transform in distribution.transforms:
            ends = [transform(end).double() for end in ends]
        return [ends[0].minimum(ends[1]), ends[0].maximum(ends[1])]
    support = getattr(distribution.support, "base_constraint", distribution.support)
    bounds = (("lower_bound", -math.inf), ("upper_bound", math.inf))
    ends = [
        torch.as_tensor(getattr(support, name, end), dtype=torch.float64, device="cpu")
        for name, end in bounds
    ]
    if isinstance(distribution, MixtureSameFamily):
        return [ends[0].min(), ends[1].max()]
    return ends


class Prior:
    """`distribution` on the value x, on x² or on (x + 1) / 2, truncated to `lower` < x < `upper`.

    `lower` and `upper` become the ends of the support, as float64 tensors.
    """

    def __init__(
        self,
        name: str,
        distribution: Distribution,
        lower: float,
        upper: float,
        of: PriorVariable = "value",
        shape: tuple[int, ...] = (),
    ) -> None:
        self.of = of
        self.shape = shape
        self.title = f"the {type(distribution).__name__} prior on {name}"
        self.distribution = cast_distribution(distribution, torch.float64)
        self._casts: dict[tuple[torch.dtype, torch.device], tuple[Distribution, Tensor]] = {}
        """The distribution and its log mass, in each dtype and on each device that was used."""
        if self.distribution.support.is_discrete or distribution.event_shape:
            raise ValueError(f"{self.title} must be a continuous distribution of one number")
        start, end = _ends(self.distribution)
        least, most = self._to_variable(start.new_tensor([lower, upper]))
        low = start.maximum(least)
        high = end.minimum(most)
        self.lower = self._from_variable(low)
        self.upper = self._from_variable(high)
        self._log_mass = self._mass(low, high, start, end).log()
        if not bool(((low < high) & self._log_mass.isfinite()).all()):
            raise ValueError(f"{self.title} has no mass between {lower:g} and {upper:g}")

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the normalised log density of x, inside the support."""
        key = (x.dtype, x.device)
        if key not in self._casts:
            self._casts[key] = (cast_distribution(self.distribution, *key), self._log_mass.to(x))
        distribution, log_mass = self._casts[key]
        density = distribution.log_prob(self._to_variable(x)) - log_mass
        if self.of == "square":
            return density + (2 * x).log()
        return density - math.log(2) if self.of == "unit interval" else density

    def quadratic(self) -> Quadratic | None:
        """Return `log_prob` in a form that is much cheaper to differentiate, if it has one."""
        if self.of != "value":
            return None
        law = self.distribution
        density = type(law).log_prob
        zero = torch.zeros_like(self._log_mass)
        slope = zero
        centre = zero
        width = zero + math.inf
        if density in (Normal.log_prob, HalfNormal.log_prob):
            centre = getattr(law, "loc", zero)
            width = law.scale * 2**0.5
        elif density is Exponential.log_prob:
            slope = -law.rate
        elif density is Uniform.log_prob:
            centre = law.mean
        else:
            return None
        return Quadratic(self.log_prob(centre), slope, centre, width)

    def rough_moments(self) -> tuple[Tensor, Tensor]:
        """Return the untruncated mean and sd, or 0 and infinity if there are none."""
        try:
            mean = self.distribution.mean
            sd = self.distribution.stddev
        except NotImplementedError:
            mean = sd = torch.tensor(math.nan, dtype=torch.float64, device="cpu")
        return mean.nan_to_num(0, 0, 0), sd.nan_to_num(math.inf, math.inf)

    def rough_range(self) -> tuple[Tensor, Tensor]:
        """Return the values four sds either side of the mean."""
        mean, sd = self.rough_moments()
        low = (mean - 4 * sd).clamp(min=0) if self.of == "square" else mean - 4 * sd
        return self._from_variable(low), self._from_variable((mean + 4 * sd).clamp(min=low))

    def sample(self, generator: Generator) -> Tensor:
        """Draw the whole parameter in float64, rejecting draws outside the valid range."""
        distribution = self.distribution.expand(self.shape)
        result = torch.full(self.shape, math.nan, dtype=torch.float64, device="cpu")
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        # torch's distributions draw only from the global generator, so borrow and restore it.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            for _ in range(_MOST_TRIES):
                x = self._from_variable(distribution.sample().double())
                accepted = result.isnan() & (x > self.lower) & (x < self.upper)
                result = torch.where(accepted, x, result)
                if not result.isnan().any():
                    return result
        raise ValueError(f"{self.title} has too little mass in the valid range to draw from")

    def _to_variable(self, x: Tensor) -> Tensor:
        """Map the parameter to the variable that the distribution describes."""
        if self.of == "square":
            return x * x
        return (x + 1) / 2 if self.of == "unit interval" else x

    def _from_variable(self, variable: Tensor) -> Tensor:
        """Map the distribution's variable to the parameter."""
        if self.of == "square":
            return variable.sqrt()
        return 2 * variable - 1 if self.of == "unit interval" else variable

    def _mass(self, low: Tensor, high: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Return the probability between `low` and `high`, in a support from `start` to `end`."""
        if bool((low == start).all() and (high == end).all()):
            return low.new_ones(())
        try:
            above = torch.where(high < end, self.distribution.cdf(high), 1.0)
            return above - torch.where(low > start, self.distribution.cdf(low), 0.0)
        except NotImplementedError:
            from scipy.integrate import quad_vec

            def density(x: float) -> Any:
                inside = (x > low) & (x < high)
                return self.distribution.log_prob(low.new_tensor(x)).exp().where(inside, 0).numpy()

            mass, _ = quad_vec(density, float(low.min()), float(high.max()))
            return torch.as_tensor(mass, device="cpu")
