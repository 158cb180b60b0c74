"""Small arguments for every operator, and the comparison of a kernel with its twin."""

from typing import Any

import torch
from torch import Tensor

from torchfsv.ops import (
    _parameters,
)
from torchfsv.ops._factors import augmented_loadings
from torchfsv.ops._process_rows import GAUSSIAN_NU
from torchfsv.ops._registry import TWINS

DIFFERENTIABLE = {
    "process_forward": 3,
    "low_rank_forward": 5,
    "path_forward": 5,
    "gaussian_likelihood": 3,
    "student_likelihood": 4,
    "recurrence": 3,
    "banded_forward": 2,
    "ar1_forward": 2,
    "yeo_johnson": 4,
}
"""How many of an operator's first arguments take a gradient."""


def examples(days: int = 70, assets: int = 5) -> dict[str, list[Any]]:
    """By operator. Tensors are float64, on the CPU, and exact in float32."""
    generator = torch.Generator().manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    mu, phi, sigma = noise(assets), 0.98 * (noise(assets) + 1).tanh(), noise(assets).sigmoid()
    grid, y = noise(days, assets).relu(), noise(days, assets)
    y[noise(days, assets) > 1] = torch.nan
    path = [mu, phi, sigma, noise(days, assets), grid, noise(days, assets)]
    loadings, h, nu = noise(assets, 2), noise(days, assets + 2) / 2, noise(assets + 2).exp() + 5
    # The series take turns to be normal, t and skew t.
    kind = torch.arange(assets) % 3
    tails = nu[:assets].where(kind > 0, GAUSSIAN_NU)
    rows = [mu / 2, phi, sigma / 2, tails, 0.8 * noise(assets).tanh(), noise(assets) * (kind == 2)]
    series = [y, torch.stack(rows), torch.where(torch.arange(assets) == 1, 0.5, -1.0).double()]
    tilts = torch.stack([noise(days, assets) / 3, noise(days, assets), grid])
    state = [noise(days, assets) / 3, (noise(days, assets) / 3).exp()]
    # Sets of three assets, two factors and a common log-variance, each with the same tails.
    day = torch.cat([noise(3, 1), torch.zeros(2, 1)]).repeat(1, assets)
    day[1] = torch.nan
    kinds = torch.tensor([1, 0, 2, 2, 0, 0])[:, None]
    shared = [x.repeat(6, 1) for x in rows[:3]]
    shared += [nu[:assets].where(kinds > 0, GAUSSIAN_NU), rows[4] * (kinds != 1)]
    panel = [day, torch.stack([*shared, noise(assets) * (kinds == 2)])]
    designs = torch.stack([augmented_loadings(x) for x in noise(assets, 3, 2)])
    belief = torch.stack([noise(6, assets) / 2, noise(6, assets).sigmoid()])
    found: dict[str, list[Any]] = {
        "normal": [noise(), days * assets, 1, 2],
        "path_forward": path,
        "path_backward": [*path, grid, grid, grid, grid, mu, True],
        "path_end": [*(x[:, None].repeat(1, 3) for x in path[:3]), *path[3:5]],
        "gaussian_likelihood": [y, loadings, h],
        "student_proposal": [y, augmented_loadings(loadings), h, nu, noise(days, 4, 2), 2],
        "student_likelihood": [y, loadings, h, nu, noise(days, 3, 2), noise(days, 3)],
        "site_step": [grid, grid, *[torch.stack([grid, grid.flip(0)])] * 5, 0.1],
        "fit_proposal": series,
        "particle_filter": [*series, tilts, 37, 0.5, 1, 2, True],
        "conditional_smc": [*series, tilts, *state, 37, 0.8, 1, 2, True],
        "fast_filter": [*panel, designs.permute(1, 2, 0).contiguous(), belief, 3, 1, 2, 16],
        "joint_filter": [*panel, designs, noise(assets, 6, 48) / 2, 3, 1, 2],
    }
    banded = [noise(days, 3, 3, assets) / 5, noise(2, assets), noise(days, assets)]
    shape = torch.stack([nu, noise(assets + 2).tanh() / 1.1, noise(assets + 2)])
    shape[1, ::2], shape[2, ::3], shape[0, 0] = 0, 0, GAUSSIAN_NU
    found |= {
        "shaped_density": [
            y,
            augmented_loadings(loadings),
            h,
            shape,
            noise(*h.shape),
            noise(days, 3, 2),
        ],
        "recurrence": [grid, grid.sigmoid(), grid.flip(0), True],
        "banded_forward": banded,
        "banded_backward": [*banded, grid, grid, mu],
        "ar1_forward": (ar1 := [noise(3, assets).tanh() / 1.1, noise(days, assets)]),
        "ar1_backward": [*ar1, grid, mu],
        "yeo_johnson": [mu, noise(assets) - 1, noise(assets).tanh() / 2, noise(days, assets)],
    }
    # Three assets and two factors. 3 pads the regimes' members.
    members = torch.tensor([[3, 3], [0, 3], [1, 3], [2, 3], [0, 1], [0, 2], [1, 2]]).double()
    table = torch.cat([noise(assets, 3, 1) / 9, noise(assets, 3, 1).exp(), noise(assets, 3, 2)], 2)
    process = torch.stack(
        [noise(assets, 4), noise(assets, 4).tanh(), noise(assets, 4).sigmoid()], 1
    )
    panic = [y[:, :3], members, table, process, sigma, torch.zeros(0, 11, 21)]
    found["panic_filter"] = [*panic, 0.5, 1, 2]
    below = torch.ones(3, 3).tril(-1)[..., None] * noise(3, 3, assets)
    block = [*noise(2, 3, assets), noise(3, 3, assets), noise(3, assets), below, noise(3, assets)]
    terms, drawn = (
        noise(len(_parameters.CoordinateTable._fields), 3, assets),
        noise(4, 2, 3, assets),
    )
    terms[4], terms[6] = 2, 1 + terms[6].abs()  # the limit and the width
    sizes = [noise(days, assets), grid, noise(3, days, assets) / days, noise(3, assets)]
    low_rank = [*noise(2, days, assets) / 2, *block, *sizes, noise(2, days, assets)]
    found |= {
        "process_forward": [*block, terms, drawn[0]],
        "process_backward": [*block, terms, *drawn[:3], drawn[3, :, 0]],
        "low_rank_forward": [*low_rank, 2.0],
        "low_rank_backward": [*low_rank, noise(2, days, assets), noise(2, assets), 2.0],
    }
    return {name: moved(moved(x, torch.float32), torch.float64) for name, x in found.items()}


def moved(arguments: list[Any], to: Any) -> list[Any]:
    return [x.to(to, copy=True) if isinstance(x, Tensor) else x for x in arguments]


def largest_error(name: str, device: torch.device) -> float:
    """Of the kernel on that device against the twin on the CPU, relative to each output's size.

    It is in float64, where rounding does not change which particles are resampled.
    """
    everything = examples(30)
    arguments, errors = everything[name], [0.0]
    if name.endswith("_backward"):
        forward = name.replace("_backward", "_forward")
        given, weights = everything[forward], [x for x in arguments if isinstance(x, Tensor)]
        inputs = [x.requires_grad_() for x in given[: DIFFERENTIABLE[forward]]]

        def gradients(function: Any, place: Any) -> tuple[Tensor, ...]:
            with torch.enable_grad():
                outputs = [x for x in function(*moved(given, place)) if x.requires_grad]
                return torch.autograd.grad(outputs, inputs, moved(weights[-len(outputs) :], place))

        actual = gradients(getattr(torch.ops.torchfsv, forward), device)
        expected = gradients(TWINS[forward], "cpu")
    else:
        actual = getattr(torch.ops.torchfsv, name)(*moved(arguments, device))
        expected = TWINS[name](*arguments)
    for a, e in zip(actual, expected, strict=False):
        error = (a.cpu() - e).abs().max() / e.abs().max().clamp(min=1)
        errors.append(float(error.nan_to_num(torch.inf)))
    return max(errors)
