"""Where the chains start."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchfsv._utils import first_few, random_stream
from torchfsv.distributions import standard_normal
from torchfsv.inference import Solution, analyse_factors
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.models import STATES, fixed_values, split_name
from torchfsv.ops.internal import PROCESS_PARAMETERS


@dataclass
class Start:
    """In standardised units."""

    parameters: Tensor
    """(chains, parameters, processes)"""
    coefficients: Tensor
    """(chains, assets, width)"""
    h: Tensor
    """(chains, days, processes)"""
    delicate: bool
    """Whether the regressors are too nearly collinear for float32."""


@contextmanager
def _one_thread() -> Iterator[None]:
    """A chain would amplify the last bits in which torch's threaded sums differ."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def starting_point(design: SweepInputs, chains: int, seed: int, given: Any) -> Start:
    """Also settles `restrict="auto"` in the design."""
    with _one_thread():
        start = _default(design, chains, seed)
    if isinstance(given, Solution):
        each = _from_solution(design, given, chains)
    elif given is None or isinstance(given, Mapping):
        each = [dict(given or {})] * chains
    else:
        raise TypeError(f"start must be a Posterior or a dict, not {type(given).__name__}")
    for chain, values in enumerate(each):
        _override(design, start, chain, values)
    return start


def _default(design: SweepInputs, chains: int, seed: int) -> Start:
    """Least squares on what is known, a static factor analysis of the rest, and some scatter."""
    coefficients, residuals, products = design.least_squares()
    latent, used = slice(design.observed, design.factors), design.free & design.known
    both = used[:, :, None] & used[:, None]
    gram = (products + design.prior_precision) * both + (~used).double().diag_embed()
    sd = gram.diagonal(0, 1, 2).sqrt()
    delicate = bool((torch.linalg.eigvalsh(gram / sd[:, None] / sd[..., None]) < 1e-2).any())
    static = analyse_factors(residuals, design.structure, design.problem.scale)
    design.settle(static)

    loadings, levels = static.loadings.clone(), static.variance.new_zeros(design.factors)
    for k, row in enumerate(design.structure.anchors):
        leading = loadings[row, k].abs().clamp(min=0.05).copysign(loadings[row, k])
        loadings[:, k], levels[k] = loadings[:, k] / leading, leading.square().log()
    generator = random_stream(seed, "start")
    scatter = standard_normal(coefficients.expand(chains, -1, -1), generator)
    coefficients[:, latent] = loadings
    scatter = pad(static.sd, (design.observed, len(design.known) - design.factors)) * scatter
    coefficients = (coefficients + scatter).where(design.free, design.fixed)

    coordinates = design.coordinates
    log_variance = torch.cat(
        [static.variance.log(), pad(levels, (0, int(design.structure.common)))]
    )
    x, step = coordinates.start(design.process_unit + log_variance)
    # A path that is drawn under a large skew comes to favour it, and can hold it for a long time.
    step[PROCESS_PARAMETERS.index("skew") :] *= 0.1
    x = x + 0.3 * step * standard_normal(x.expand(chains, -1, -1), generator)
    parameters = coordinates.lower.repeat(chains, 1, 1)
    parameters[:, : x.shape[1]] = coordinates(x)
    parameters[:, 0] -= design.process_unit

    # Paths start at smoothed squares, so that no day starts as a wild outlier.
    z = torch.cat([residuals, design.regressors[:, : design.observed]], 1)
    ratio = (z.square() / log_variance[: z.shape[1]].exp()).nan_to_num(1)
    smooth = avg_pool1d(ratio.T[None], 9, 1, 4, count_include_pad=False)[0].T
    shape = pad(smooth.clamp(min=0.1).log(), (0, len(log_variance) - z.shape[1]))
    mu, sigma = parameters[:, None, 0], parameters[:, None, 2]
    # Nor every day, where the prior holds mu far below the data.
    shape = shape + (log_variance - 1 - mu).clamp(min=0)
    return Start(parameters, coefficients, mu + shape * (3 * sigma).clamp(max=1), delicate)


def _from_solution(design: SweepInputs, solution: Solution, chains: int) -> list[dict[str, Tensor]]:
    """Evenly spaced draws of the parameters that the two models share, and the mean paths."""
    labels = design.problem.labels
    if not solution.labels["assets"].equals(labels["assets"]):
        raise ValueError("start was fitted to other assets, or to the same in another order")
    if len(solution.labels["factors"]) != design.factors:
        raise ValueError(
            f"start has {len(solution.labels['factors'])} factors, not {design.factors}"
        )
    shared = [name for name in design.structure.specs if name in solution.draws]
    if "coefficients" in shared and not solution.labels["regressors"].equals(labels["regressors"]):
        shared.remove("coefficients")
    paths = {}
    if solution.labels["dates"].equals(labels["dates"]):
        names = (prefix + "h" for prefix in design.structure.legacy_groups)
        paths = {
            name: solution.paths[f"{name}_mean"]
            for name in names
            if f"{name}_mean" in solution.paths
        }
    pooled = {name: solution.draws[name].flatten(0, 1) for name in shared}
    picks = torch.linspace(len(pooled["mu"]) - 1, 0, chains).long()
    return [{name: x[pick] for name, x in pooled.items()} | paths for pick in picks]


def _override(design: SweepInputs, start: Start, chain: int, values: Mapping[str, Any]) -> None:
    """Fixed parameters and restricted loadings stay as the model has them."""
    structure = design.structure
    paths = {prefix + "h": part for prefix, part in structure.legacy_groups.items()}
    chances = {f"{name}_inclusion" for name in structure.inclusion}
    if unknown := values.keys() - structure.specs.keys() - STATES - chances:
        raise ValueError(
            f"start names {first_few(sorted(unknown))}, but the model has "
            f"{', '.join([*structure.specs, *paths])}"
        )
    for name in (name for name in structure.specs if name in values):
        value = structure.checked_value(name, values[name])
        if name in design.parts:
            part = design.parts[name]
            new = (value / design.unit[:, part]).where(design.free[:, part], design.fixed[:, part])
            start.coefficients[chain, :, part] = new
            continue
        prefix, plain = split_name(name)
        row, part = PROCESS_PARAMETERS.index(plain), structure.legacy_groups[prefix]
        lower, upper = design.coordinates.lower[row, part], design.coordinates.upper[row, part]
        spike = (value == 0) & (name in structure.inclusion)
        if ((lower < upper) & ((value <= lower) | (value >= upper)) & ~spike).any():
            raise ValueError(f"the start of {name} lies outside its prior's support")
        value = value.where(lower < upper, lower) - design.process_unit[part] * (row == 0)
        if row == 0:
            start.h[chain, :, part] += value - start.parameters[chain, 0, part]
        start.parameters[chain, row, part] = value
    for name, part in paths.items():
        if name in values:
            path, target = fixed_values(name, values[name]), start.h[chain, :, part]
            if path.dim() == 1 and target.shape[1] == 1:
                path = path[:, None]
            if path.shape not in ((), target.shape):
                raise ValueError(f"the start of {name} must have shape {tuple(target.shape)}")
            target[:] = path - design.process_unit[part]
    mu, sigma = start.parameters[chain, 0], start.parameters[chain, 2]
    start.h[chain] = start.h[chain].where(sigma > 0, mu)
