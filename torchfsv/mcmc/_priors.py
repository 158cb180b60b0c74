"""Priors as the tables of csrc/core/mcmc/priors.hpp."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from torchfsv.distributions import Prior
from torchfsv.inference import Coordinates, Problem
from torchfsv.models import SELECTABLE, Structure
from torchfsv.ops.internal import PROCESS_PARAMETERS

TERMS = (
    *("lower", "upper", "centre", "sharpness", "square", "log_one_plus_square", "linear"),
    *("log_one_plus", "log_one_minus", "log", "log_squared", "inverse", "inverse_square"),
)


def _terms(prior: Prior) -> dict[str, Any] | None:
    """The log density of the distribution's own variable, up to a constant."""
    law = prior.distribution
    kind = next((c for c in type(law).__mro__ if c.__module__.startswith("torch.")), None)
    if type(law).__name__ == "InverseGamma" and isinstance(
        getattr(law, "base_dist", None), d.Gamma
    ):
        return {"log": -law.concentration - 1, "inverse": -law.rate}
    if kind is None or type(law).log_prob is not getattr(kind, "log_prob", None):
        return None
    if kind in (d.Normal, d.HalfNormal, d.Cauchy, d.HalfCauchy, d.StudentT):
        place = {"centre": getattr(law, "loc", 0.0), "sharpness": 1 / law.scale}
        if kind in (d.Normal, d.HalfNormal):
            return place | {"square": -0.5}
        df = getattr(law, "df", 1.0)
        return place | {
            "sharpness": 1 / (law.scale * df**0.5),
            "log_one_plus_square": -(df + 1) / 2,
        }
    if kind in (d.Gamma, d.Chi2, d.Exponential):
        return {"log": getattr(law, "concentration", 1.0) - 1, "linear": -law.rate}
    if kind is d.LogNormal:
        return {"log": law.loc / law.scale**2 - 1, "log_squared": -0.5 / law.scale**2}
    if kind is d.Beta:
        first = "log_one_plus" if prior.of == "unit interval" else "log"
        return {first: law.concentration1 - 1, "log_one_minus": law.concentration0 - 1}
    return {} if kind is d.Uniform else None


def _terms_of_root(terms: dict[str, Any]) -> dict[str, Any] | None:
    """The same for the square root of that variable."""
    if "centre" in terms:
        return None
    below_one = terms.get("log_one_minus", 0)
    return {
        "sharpness": 1,
        "square": terms.get("linear", 0),
        "log": 2 * terms.get("log", 0) + 1,
        "log_squared": 4 * terms.get("log_squared", 0),
        "inverse_square": terms.get("inverse", 0),
        "log_one_plus": below_one,
        "log_one_minus": below_one,
    }


def process_tables(
    structure: Structure, coordinates: Coordinates, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """`priors` and `settings`, with a last axis of components. `unit` turns mu into the user's."""
    priors = unit.new_zeros(len(PROCESS_PARAMETERS), len(TERMS), len(unit))
    priors[:, 0], priors[:, 1] = coordinates.lower, coordinates.upper
    # Any Gaussian may stand in for mu's prior, since the sampler corrects for it.
    centre, variance = torch.zeros_like(unit), torch.full_like(unit, 100)
    for row, part, prior in coordinates.priors:
        terms = _terms(prior)
        if terms is not None and prior.of == "square":
            terms = _terms_of_root(terms)
        if terms is None:
            raise ValueError(
                f"MCMC cannot use {prior.title}. It takes Beta, Chi2, Exponential, Gamma, "
                "InverseGamma, LogNormal and Uniform; and, but for sigma2, Normal, HalfNormal, "
                "Cauchy, HalfCauchy and StudentT. method='vb' takes any"
            )
        for name, value in terms.items():
            priors[row, TERMS.index(name), part] = value
        if row == 0:
            mean, sd = prior.rough_moments()
            # Warm-up adapts the variance under a t prior, which may have no moments.
            centre[part] = terms.get("centre", mean) - unit[part]
            variance[part] = sd.square().where(sd.isfinite(), 100)
    initial = torch.full_like(unit, -1)
    for prefix, value in structure.initial_variance.items():
        initial[structure.legacy_groups[prefix]] = value
    variance = variance.where(priors[0, 0] < priors[0, 1], 0)
    return priors, torch.stack([unit, centre, variance, initial])


def selection_table(structure: Structure) -> Tensor:
    """`selection` of csrc/core/mcmc/walk.hpp, which is empty without a spike-and-slab prior."""
    count = len(SELECTABLE) if structure.inclusion else 0
    table = torch.zeros(count, 7, sum(structure.zeros.shape), dtype=torch.float64)
    table[:, 4] = 1
    for name, inclusion in structure.inclusion.items():
        slab, plain = structure.specs[name], name.removeprefix("factor_")
        assert isinstance(slab, Prior)
        low, high = slab.rough_range()
        low, high = low.maximum(slab.lower), high.minimum(slab.upper)
        # A slab may have no moments, or lie mostly outside the valid range.
        guess = getattr(slab.distribution, "loc", slab.lower.nan_to_num(neginf=0) + 1)
        centre, sd = (low + high) / 2, (high - low) / 6
        usable = centre.isfinite() & (sd > 0)
        bounded = ((slab.lower + slab.upper) / 2).nan_to_num(math.inf, math.inf, math.inf)
        centre = centre.where(usable, bounded.where(bounded.isfinite(), guess))
        group = 1 + structure.inclusion_owner(name).startswith("factor_")
        log_odds = math.log(inclusion.mean / (1 - inclusion.mean))
        rows = (group, inclusion.included, inclusion.excluded, centre, sd.where(usable, 1))
        part = structure.legacy_groups[name.removesuffix(plain)]
        for row, value in enumerate((*rows, slab.log_prob(centre), log_odds)):
            table[SELECTABLE.index(plain), row, part] = torch.as_tensor(value, dtype=table.dtype)
    return table


def require_samplable(problem: Problem) -> None:
    """The mean must be linear, and it and the loadings need conjugate priors."""
    if problem.structure.inputs:
        raise ValueError("MCMC cannot fit a network as the mean: use method='vb', without refine")
    for belief in map(problem.structure.specs.get, ("loadings", "coefficients")):
        if (
            isinstance(belief, Prior)
            and type(belief.distribution).log_prob is not d.Normal.log_prob
        ):
            raise ValueError(
                f"MCMC cannot use {belief.title}. It takes a Normal; for loadings also a "
                "NormalGamma, and for an AR or Regression mean a MultivariateNormal. "
                "method='vb' takes any on the whole real line"
            )
