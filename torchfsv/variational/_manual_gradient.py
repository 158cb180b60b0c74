"""The gradient of the plain Gaussian factor model's ELBO, without autograd.

That model's kernels are so quick that autograd and allocation would double the time of a step. So
here they and their adjoints run in a fixed order, on arrays that are made once. The twin of this is
autograd on `GaussianSites.forward`, which serves every other model.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchfsv._utils import stream_key
from torchfsv.ops import PathDraw
from torchfsv.ops.internal import (
    augmented_loadings,
    empty,
    empty_days,
    empty_scores,
    key_words,
    launch,
)
from torchfsv.variational._family import Family
from torchfsv.variational._gaussians import GAIN
from torchfsv.variational._priors import EntryPrior
from torchfsv.variational._sites import GaussianSites

DRAWS = 2
"""For the sites, a mirrored pair does the work of two steps, and shares their overhead."""


def is_plain(family: Family) -> bool:
    """Normal errors, latent factors with a normal prior on their loadings, and nothing more."""
    prior = dict(family._priors).get("loadings")
    return (
        isinstance(family, GaussianSites)
        and isinstance(prior, EntryPrior)
        and prior.prior is None
        and len(family._coordinates.names) == 3
        and not (family._varying or family._common or family._coordinates._others)
        and family._means is None
        and family._network is None
    )


class ManualGradient:
    """Calling it does what `family(DRAWS)` and autograd do. The next call overwrites its results.

    It holds the family's tensors, so it cannot follow a change of dtype or device.
    """

    @torch.no_grad()
    def __init__(self, family: GaussianSites, parameters: Sequence[Tensor]) -> None:
        self._family, y, columns = family, family.y, family._columns
        days, (assets, factors), count = len(y), columns.start.shape, len(family.offset)
        self._stages: list[Callable[[], object]] = []

        self._flat, gradients = _packed(y, *(p.shape for p in parameters))
        self._gradients, of = gradients, dict(zip(parameters, gradients, strict=True))
        self._noise, (own, linear, noise) = _packed(
            y, (3, count), (assets, factors), (DRAWS, days, count)
        )
        widths = count, factors, count, days, factors
        self._terms, (bound, volume, log_ratio, daily, of_loadings) = _packed(
            y, *((DRAWS, width) for width in widths)
        )

        # The parameters. A kernel reads each of mu, phi and sigma as (draws, processes).
        signs = y.new_tensor([1, -1])[:, None, None]
        own, linear = (self._product(half, signs) for half in (own, linear))
        (x, value, d_x, d_value), (loadings, d_loadings) = empty(own, 4), empty(linear, 2)
        processes = {
            **family._process.block._asdict(),
            "table": family._coordinates.table,
            "noise": own,
        }
        low_rank = {
            "shift": columns.shift,
            "own_log_sd": columns.log_sd,
            **columns.common.block._asdict(),
            "start": columns.start,
            "sd": columns.sd,
            "axes": columns.axes,
            "stretch": columns.stretch,
            "noise": linear,
        }
        step = {"step": GAIN}
        self._add(launch, "process_forward", processes, {"x": x, "value": value, "bound": bound})
        drawn = {"value": loadings, "log_volume": volume}
        self._add(launch, "low_rank_forward", low_rank, drawn, step)
        rows, d_rows = empty(value.transpose(0, 1), 2)
        origin = torch.nn.functional.pad(family.offset[None, None], (0, 0, 0, 0, 0, 2))
        self._add(torch.sub, value.transpose(0, 1), origin, out=rows)

        # The days. The sites are new tensors after each step.
        h, mean, variance, message_shift, message_precision = empty(noise, 5)
        self._path, augmented = PathDraw(h, log_ratio, mean, variance), augmented_loadings(loadings)
        slope, curvature, grad_returns, parts = empty_scores(y, loadings, h)
        self._scores, ones = (slope, curvature), torch.ones_like(bound)
        by_row = dict(zip(("mu", "phi", "sigma"), rows, strict=True))
        kept = {"path": h, "message_shift": message_shift, "message_precision": message_precision}
        path_outputs = {
            "path": h,
            "log_ratio": log_ratio,
            "mean": mean,
            "variance": variance,
            **kept,
        }
        panel = {"returns": y, "augmented_loadings": augmented, "log_variance": h}
        likelihood_outputs = {
            "log_density": daily,
            "factor_mean": empty_days(h, factors),
            "factor_root": empty_days(h, factors, factors),
            "slope": slope,
            "curvature": curvature,
            "grad_returns": grad_returns,
            "grad_loadings": parts,
        }
        path_weights = {**kept, "grad_path": slope, "grad_log_ratio": ones}
        adjoints = dict(zip(("grad_mu", "grad_phi", "grad_sigma"), d_rows, strict=True))
        adjoints["grad_shift"], adjoints["grad_precision"] = empty(noise[:, :0], 2)

        def through_the_days() -> None:
            inputs = dict(by_row, shift=family.shift, precision=family.precision, noise=noise)
            launch("path_forward", inputs, path_outputs)
            launch("gaussian_likelihood", panel, likelihood_outputs)
            launch("path_backward", inputs | path_weights, adjoints, {"sites": False})

        self._add(augmented[:, :assets].copy_, loadings)
        self._add(through_the_days)
        self._add(d_value.transpose(0, 1).copy_, d_rows)
        self._add(torch.sum, parts, 1, out=d_loadings)
        level, d_level = (z[:, 0, family._latent] for z in (x, d_x.zero_()))
        prior: EntryPrior = family._priors["loadings"]
        self._add(_loadings_prior, family, prior, loadings, level, of_loadings, d_loadings, d_level)

        learned = "loc", "log_sd", "coupling"
        weights = {"grad_x": d_x, "grad_value": d_value, "grad_bound": ones}
        found = {f"grad_{name}": of[processes[name]] for name in learned}
        self._add(launch, "process_backward", processes | weights, found)
        weights = {"grad_value": d_loadings, "grad_log_volume": torch.ones_like(volume)}
        found = {f"grad_{name}": of[low_rank[name]] for name in ("shift", "own_log_sd", *learned)}
        self._add(launch, "low_rank_backward", low_rank | weights, found, step)

    @torch.no_grad()
    def __call__(self) -> tuple[float, float, Sequence[Tensor]]:
        """The ELBO, the norm of its gradient, and the gradient."""
        family = self._family
        family._calls += 1
        key0, key1 = key_words(stream_key(family._seed, f"call {family._calls}"))
        numbers = {"size": len(self._noise), "key0": key0, "key1": key1}
        launch("normal", {"like": self._noise[0]}, {"noise": self._noise}, numbers)
        for stage in self._stages:
            stage()
        family._move_sites(self._path, *self._scores)
        size = torch.linalg.vector_norm(self._flat.div_(DRAWS))
        return float(self._terms.sum()) / DRAWS + family._constant, float(size), self._gradients

    def _add(self, function: Callable[..., object], *arguments: object, **more: object) -> None:
        self._stages.append(partial(function, *arguments, **more))

    def _product(self, first: Tensor, second: Tensor) -> Tensor:
        self._add(torch.mul, first, second, out=(result := first * second))
        return result


def _loadings_prior(
    family: Family,
    prior: EntryPrior,
    loadings: Tensor,
    level: Tensor,
    term: Tensor,
    d_loadings: Tensor,
    d_level: Tensor,
) -> None:
    """Fills `term` and `d_level`, and adds to `d_loadings`. See `LoadingsMap`."""
    scaling = family._loadings
    gain = (scaling.exponent * level).exp_().unsqueeze(1) * scaling.unit * prior.sharpness
    scaled = loadings * gain
    standard = scaled.addcmul(prior.centre, prior.sharpness, value=-1)
    torch.sub(scaling.power * level, standard.square().sum(1), out=term)
    torch.addcmul(
        scaling.power, scaling.exponent, (standard * scaled).sum(1), value=-2, out=d_level
    )
    d_loadings.addcmul_(standard, gain, value=-2)


def _packed(like: Tensor, *shapes: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
    """One flat array, and views of it with these shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = like.new_zeros(sum(sizes))
    return flat, list(map(Tensor.view, flat.split(sizes), shapes))
