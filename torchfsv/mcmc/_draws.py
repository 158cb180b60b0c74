"""Turns the sampler's raw draws into those of a `Solution`.

A raw draw has the names of a `SweepSnapshot`, and each tensor here is (chain, draw, rows, columns).
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import SkewTErrors, standard_normal
from torchfsv.mcmc._alignment import SIGNED_PARAMETERS, Relabelling
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._priors import selection_place
from torchfsv.mcmc._snapshots import kept_key
from torchfsv.models import FACTOR, ProcessGroup, Structure, inclusion_key
from torchfsv.ops.internal import ProcessRows


def public_draws(
    inputs: SweepInputs, raw: Mapping[str, Tensor], relabelling: Relabelling, seed: int
) -> dict[str, Tensor]:
    """Return the draws, aligned, in the user's units, by their public names."""
    structure = inputs.structure
    found = _process_draws(inputs, raw, relabelling) | _regression_draws(inputs, raw, relabelling)
    draws = {name: structure.with_fixed(name, found[name]) for name in structure.specs}
    for group in structure.groups:
        draws[group.key("h_last")] = found[group.key("h_last")]
        if group.key("h") in found:
            draws[group.key("h")] = found[group.key("h")]
        if group.leverage:
            draws[group.key("h_next")] = _next_h(group, draws, found[group.key("shock")], seed)
    draws |= _inclusion_probabilities(structure, raw)
    if "kept_f" in raw and FACTOR in structure.groups:
        draws["factors"] = relabelling.apply(raw["kept_f"]) * structure.factor_scale
    if inputs.lags:
        oldest_first = raw["lags"][..., : inputs.assets] * inputs.size[: inputs.assets]
        draws["lags"] = oldest_first.flip(2).mT
    return {name: x.clone(memory_format=torch.contiguous_format) for name, x in draws.items()}


def _process_draws(
    inputs: SweepInputs, raw: Mapping[str, Tensor], relabelling: Relabelling
) -> dict[str, Tensor]:
    """Return every group's parameters, log-variances and last shock, by the group's keys."""
    of_components = _component_quantities(inputs, raw)
    found = {}
    for group in inputs.groups:
        if group.role.adds_to is None:
            quantities = {name: x[..., group.columns] for name, x in of_components.items()}
        else:
            quantities = _offset_quantities(group, raw)
        for name, x in quantities.items():
            if group.role == FACTOR:
                x = relabelling.apply(x, signed=name in (*SIGNED_PARAMETERS, "shock"))
            # Only `h` has more than one row: it has the kept days.
            found[group.key(name)] = x if name == "h" else x[:, :, 0]
    return found


def _component_quantities(inputs: SweepInputs, raw: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the components' quantities in the user's units, before they are aligned.

    `shock` is the Gaussian part of the last day's error, which is NaN if the return is missing.
    """
    rows = ProcessRows(*raw["parameters"].split(1, 2))
    mixing = raw.get("mixing", torch.ones_like(raw["h"]))
    mean, variance = SkewTErrors(rows.nu, rows.skew).given_mixing(raw["h"], mixing)
    quantities = rows._asdict()
    quantities["mu"] = rows.mu + inputs.log_unit
    quantities["h_last"] = raw["h"] + inputs.log_unit
    quantities["shock"] = (raw["z"] - mean) * variance.rsqrt()
    if "kept_h" in raw:
        quantities["h"] = raw["kept_h"] + inputs.log_unit
    return quantities


def _offset_quantities(offset: ProcessGroup, raw: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return an offset's parameters and log-variances, which have no units."""
    quantities = ProcessRows(*raw[offset.key("parameters")].split(1, 2))._asdict()
    quantities["h_last"] = raw[offset.role.name]
    if kept_key(offset) in raw:
        quantities["h"] = raw[kept_key(offset)]
    return quantities


def _regression_draws(
    inputs: SweepInputs, raw: Mapping[str, Tensor], relabelling: Relabelling
) -> dict[str, Tensor]:
    loadings = inputs.parts["loadings"]
    means = inputs.parts["coefficients"]
    rows = raw["coefficients"]
    return {
        "loadings": relabelling.apply(rows[..., loadings]) * inputs.unit[:, loadings],
        "coefficients": rows[..., means] * inputs.unit[:, means],
    }


def _next_h(group: ProcessGroup, draws: Mapping[str, Tensor], shock: Tensor, seed: int) -> Tensor:
    """Draw the first forecast day's log-variance, on which the last return bears under leverage.

    Its own shock is eta = rho shock + sqrt(1 - rho²) noise, or pure noise after a missing return.
    """
    rho = draws[group.key("rho")].where(~shock.isnan(), 0)
    noise = standard_normal(shock, random_stream(seed, group.key("h_next")))
    eta = rho * shock.nan_to_num() + (1 - rho**2).sqrt() * noise
    return group.process(draws).advance(draws[group.key("h_last")], eta)


def _inclusion_probabilities(structure: Structure, raw: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return (chain, draw) for each parameter with a spike. A group's processes all share it."""
    probabilities = {}
    for name, inclusion in structure.inclusion.items():
        place, group = selection_place(structure.groups, name)
        if not group.size:
            continue
        probability = raw["log_odds"][:, :, place, group.columns].sigmoid()[..., 0]
        if inclusion.fixed:
            probability.fill_(inclusion.fixed)
        probabilities[inclusion_key(name)] = probability
    return probabilities
