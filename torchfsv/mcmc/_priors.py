"""The priors of the processes' parameters, as the tables that the kernels read."""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from torchfsv.distributions import Prior
from torchfsv.inference import Coordinates
from torchfsv.mcmc._rows import PriorTerm, SelectionRow, Setting
from torchfsv.models import SELECTABLE, VARIABLES, ProcessGroup, ProcessGroups, Structure
from torchfsv.ops.internal import PROCESS_PARAMETERS, PROCESS_ROW

# The rows that a prior sets, each to a number or to a tensor with one value for each process.
_Terms = dict[PriorTerm, Any]

_MU = PROCESS_ROW["mu"]
_VAGUE_VARIANCE = 100


def prior_table(coordinates: Coordinates) -> Tensor:
    """Return the kernels' `priors`: (parameters, `PriorTerm`, processes)."""
    processes = coordinates.lower.shape[1]
    table = coordinates.lower.new_zeros(len(PROCESS_PARAMETERS), len(PriorTerm), processes)
    table[:, PriorTerm.LOWER] = coordinates.lower
    table[:, PriorTerm.UPPER] = coordinates.upper
    for row, columns, prior in coordinates.priors:
        for term, value in _terms_of_parameter(prior).items():
            table[row, term, columns] = value
    return table


def settings_table(groups: ProcessGroups, coordinates: Coordinates, log_unit: Tensor) -> Tensor:
    """Return the kernels' `settings`: (`Setting`, processes).

    `log_unit`, (processes), is what turns a standardised mu into the user's when it is added.
    """
    table = log_unit.new_zeros(len(Setting), len(log_unit))
    table[Setting.UNIT] = log_unit
    table[Setting.MU_CENTRE], table[Setting.MU_VARIANCE] = _gaussian_for_mu(coordinates, log_unit)
    table[Setting.INITIAL_VARIANCE] = groups.initial_variances()
    return table


def selection_table(structure: Structure) -> Tensor:
    """Return the kernels' `selection`: (`SELECTABLE`, `SelectionRow`, components).

    Its first axis is empty if no parameter has a spike-and-slab prior.
    """
    groups = structure.groups
    count = len(SELECTABLE) if structure.inclusion else 0
    table = torch.zeros(
        count, len(SelectionRow), groups.component_count, dtype=torch.float64, device="cpu"
    )
    table[:, SelectionRow.SLAB_SD] = 1
    for name in structure.inclusion:
        place, group = selection_place(groups, name)
        for row, value in _selection_rows(structure, name).items():
            table[place, row, group.columns] = torch.as_tensor(
                value, dtype=table.dtype, device="cpu"
            )
    return table


def selection_place(groups: ProcessGroups, name: str) -> tuple[int, ProcessGroup]:
    """Return a parameter's place on the first axis of `selection`, and the group that it is of."""
    variable = VARIABLES[name]
    assert variable.role is not None
    return SELECTABLE.index(variable.quantity), groups[variable.role]


def _terms_of_parameter(prior: Prior) -> _Terms:
    """Return a prior's log density in the parameter, or raise if the table cannot hold it."""
    terms = _terms_of_distribution(prior)
    if terms is not None and prior.of == "square":
        terms = _terms_of_root(terms)
    if terms is None:
        raise ValueError(
            f"MCMC cannot use {prior.title}. It takes Beta, Chi2, Exponential, Gamma, "
            "InverseGamma, LogNormal and Uniform; and, but for sigma2, Normal, HalfNormal, "
            "Cauchy, HalfCauchy and StudentT. method='vb' takes any"
        )
    return terms


def _terms_of_distribution(prior: Prior) -> _Terms | None:
    """Return the log density of the distribution's own variable, up to a constant."""
    law = prior.distribution
    if _is_inverse_gamma(law):
        return {PriorTerm.LOG: -law.concentration - 1, PriorTerm.INVERSE: -law.rate}
    family = _torch_family(law)
    if family in (d.Normal, d.HalfNormal):
        return {
            PriorTerm.CENTRE: getattr(law, "loc", 0.0),
            PriorTerm.SHARPNESS: 1 / law.scale,
            PriorTerm.SQUARE: -0.5,
        }
    if family in (d.Cauchy, d.HalfCauchy, d.StudentT):
        df = getattr(law, "df", 1.0)
        return {
            PriorTerm.CENTRE: getattr(law, "loc", 0.0),
            PriorTerm.SHARPNESS: 1 / (law.scale * df**0.5),
            PriorTerm.LOG_ONE_PLUS_SQUARE: -(df + 1) / 2,
        }
    if family in (d.Gamma, d.Chi2, d.Exponential):
        return {PriorTerm.LOG: getattr(law, "concentration", 1.0) - 1, PriorTerm.LINEAR: -law.rate}
    if family is d.LogNormal:
        return {
            PriorTerm.LOG: law.loc / law.scale**2 - 1,
            PriorTerm.LOG_SQUARED: -0.5 / law.scale**2,
        }
    if family is d.Beta:
        # A Beta on (v + 1) / 2 has its lower end at v = -1.
        lower_end = PriorTerm.LOG_ONE_PLUS if prior.of == "unit interval" else PriorTerm.LOG
        return {lower_end: law.concentration1 - 1, PriorTerm.LOG_ONE_MINUS: law.concentration0 - 1}
    return {} if family is d.Uniform else None


def _is_inverse_gamma(law: d.Distribution) -> bool:
    base = getattr(law, "base_dist", None)
    return type(law).__name__ == "InverseGamma" and isinstance(base, d.Gamma)


def _torch_family(law: d.Distribution) -> type | None:
    """Return the class of torch's that `law` derives from, unless it has a density of its own."""
    family = next((x for x in type(law).__mro__ if x.__module__.startswith("torch.")), None)
    return family if type(law).log_prob is getattr(family, "log_prob", None) else None


def _terms_of_root(terms: _Terms) -> _Terms | None:
    """Turn the log density of v² into that of v, which is log p(v²) + log v."""
    if PriorTerm.CENTRE in terms:
        return None
    of_one_minus_square = terms.get(PriorTerm.LOG_ONE_MINUS, 0)
    return {
        PriorTerm.SHARPNESS: 1,
        PriorTerm.SQUARE: terms.get(PriorTerm.LINEAR, 0),
        PriorTerm.LOG: 2 * terms.get(PriorTerm.LOG, 0) + 1,
        PriorTerm.LOG_SQUARED: 4 * terms.get(PriorTerm.LOG_SQUARED, 0),
        PriorTerm.INVERSE_SQUARE: terms.get(PriorTerm.INVERSE, 0),
        PriorTerm.LOG_ONE_PLUS: of_one_minus_square,
        PriorTerm.LOG_ONE_MINUS: of_one_minus_square,
    }


def _gaussian_for_mu(coordinates: Coordinates, log_unit: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of a Gaussian like the prior of each standardised mu.

    Any Gaussian would do, since the sampler corrects for it.
    """
    centre = torch.zeros_like(log_unit)
    variance = torch.full_like(log_unit, _VAGUE_VARIANCE)
    for row, columns, prior in coordinates.priors:
        if row == _MU:
            mean, sd = prior.rough_moments()
            # Warm-up adapts the variance under a t prior, which may have no moments.
            location = _terms_of_parameter(prior).get(PriorTerm.CENTRE, mean)
            centre[columns] = location - log_unit[columns]
            variance[columns] = sd.square().where(sd.isfinite(), _VAGUE_VARIANCE)
    free = coordinates.lower[_MU] < coordinates.upper[_MU]
    return centre, variance.where(free, 0)


def _selection_rows(structure: Structure, name: str) -> dict[SelectionRow, Any]:
    """Return the rows of `selection` for one parameter that has a spike."""
    inclusion = structure.inclusion[name]
    slab = structure.specs[name]
    assert isinstance(slab, Prior)
    centre, sd = _gaussian_for_slab(slab)
    _, owner = selection_place(structure.groups, structure.inclusion_owner(name))
    return {
        SelectionRow.GROUP: 1 + structure.groups.components.index(owner),
        SelectionRow.INCLUDED: inclusion.included,
        SelectionRow.EXCLUDED: inclusion.excluded,
        SelectionRow.SLAB_CENTRE: centre,
        SelectionRow.SLAB_SD: sd,
        SelectionRow.SLAB_LOG_DENSITY: slab.log_prob(centre),
        SelectionRow.LOG_ODDS: math.log(inclusion.mean / (1 - inclusion.mean)),
    }


def _gaussian_for_slab(slab: Prior) -> tuple[Tensor, Tensor]:
    """Return the mean and sd of a Gaussian that covers most of a slab's mass."""
    low, high = slab.rough_range()
    low = low.maximum(slab.lower)
    high = high.minimum(slab.upper)
    centre = (low + high) / 2
    sd = (high - low) / 6

    # A slab may have no moments, or lie mostly outside the valid range.
    usable = centre.isfinite() & (sd > 0)
    middle = (slab.lower + slab.upper) / 2
    guess = getattr(slab.distribution, "loc", slab.lower.nan_to_num(neginf=0) + 1)
    fallback = middle.where(middle.isfinite(), guess)
    return centre.where(usable, fallback), sd.where(usable, 1)
