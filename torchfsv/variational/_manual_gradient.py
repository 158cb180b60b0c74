"""The gradient of the Gaussian factor model's ELBO under the sites, without autograd.

That model's kernels are so quick that autograd and allocation would double the time of a step. So
here they and their adjoints run in a fixed order, on arrays that are made once. The twin of this is
autograd on `GaussianSites.forward`, which serves every other model.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchfsv._utils import stream_key
from torchfsv.models import FACTOR, RESIDUAL, SpreadPrior
from torchfsv.ops import PathDraw
from torchfsv.ops.internal import (
    augmented_loadings,
    empty,
    empty_days,
    empty_scores,
    key_words,
    launch,
)
from torchfsv.variational._approximation import Approximation
from torchfsv.variational._batch import AR1_PARAMETERS, ProcessValues
from torchfsv.variational._gaussians import GAIN
from torchfsv.variational._linear import LoadingsMap
from torchfsv.variational._priors import ColumnPrior, EntryPrior
from torchfsv.variational._sites import SiteRates, SitesApproximation

SUPPORTED = frozenset(
    [role.key(name) for role in (RESIDUAL, FACTOR) for name in AR1_PARAMETERS]
    + ["loadings", "pattern", "anchors", "pinned", "spread_prior"]
)
"""The entries of `Structure.features` that the manual gradient accounts for."""

# The two draws of a step mirror each other.
_SIGNS = (1, -1)
_DRAWS = len(_SIGNS)
# The learned tensors of a `GaussianBlock`.
_BLOCK_PARAMETERS = ("loc", "log_sd", "coupling")


class Gradient(NamedTuple):
    """An estimate of the ELBO, and of its gradient, on the device."""

    elbo: Tensor
    norm: Tensor
    """A norm of the gradient, by which an overflow is told."""
    by_parameter: Sequence[Tensor]


def has_manual_gradient(approximation: Approximation) -> TypeGuard[SitesApproximation]:
    """Return whether the model has only `SUPPORTED` features, and priors with closed forms here.

    Those are the default or a quadratic log prior for the loadings, and for the processes the
    priors that the table of `Coordinates` holds.
    """
    if not isinstance(approximation, SitesApproximation):
        return False
    joint = approximation.joint
    if not joint.structure.features <= SUPPORTED:
        return False
    loadings_prior = dict(joint.priors).get("loadings")
    is_quadratic = isinstance(loadings_prior, EntryPrior) and loadings_prior.is_quadratic
    has_closed_form = is_quadratic or isinstance(loadings_prior, ColumnPrior)
    return has_closed_form and not joint.coordinates.untabulated


class _Noise(NamedTuple):
    """A step's standard normals, in the order of `SitesApproximation.draw`."""

    processes: Tensor
    """(parameters, processes), which the draws mirror."""
    loadings: Tensor
    """(assets, factors), which the draws mirror."""
    paths: Tensor
    """(draws, days, processes)"""


class _Terms(NamedTuple):
    """The terms of the ELBO, less constants. Each has a first axis of draws."""

    processes: Tensor
    """By process: the log prior of its parameters, plus the log volume of their q."""
    loadings_volume: Tensor
    """By factor."""
    path_log_ratio: Tensor
    """By process."""
    likelihood: Tensor
    """By day."""
    loadings_prior: Tensor
    """By factor, with the Jacobian of `LoadingsMap`."""


class _Parameters(NamedTuple):
    """The first entries of a `ParameterBatch`, or the ELBO's gradient in them."""

    unconstrained: Tensor
    value: Tensor
    loadings: Tensor


class ManualGradient:
    """Its three methods, in turn, do what `family(2)` and autograd do.

    It holds the family's tensors, so it cannot follow a change of dtype or device. The constructor
    plans the stages of a step. No stage refers to this object, so deleting it frees the arrays.
    """

    @torch.no_grad()
    def __init__(self, approximation: SitesApproximation, parameters: Sequence[Tensor]) -> None:
        self._approximation = approximation
        self._stages: list[Callable[[], object]] = []
        self._allocate(parameters)
        self._constant = self._flat_terms.new_full((), approximation.constant, dtype=torch.float64)
        process_inputs = self._plan_process_draw()
        loadings_inputs = self._plan_loadings_draw()
        self._plan_days()
        self._plan_loadings_prior()
        self._plan_spread_prior()
        self._plan_process_adjoint(process_inputs)
        self._plan_loadings_adjoint(loadings_inputs)

    def draw_noise(self) -> None:
        """Count one more training draw, and fill the noise with its normals."""
        approximation = self._approximation
        noise = self._flat_noise
        key0, key1 = key_words(stream_key(approximation.seed, approximation.next_call()))
        numbers = {"size": len(noise), "key0": key0, "key1": key1}
        launch("normal", {"like": noise[0]}, {"noise": noise}, numbers)

    @torch.no_grad()
    def evaluate(self) -> Gradient:
        """Return the estimate for the present noise. The next call overwrites its gradients."""
        for stage in self._stages:
            stage()
        norm = torch.linalg.vector_norm(self._flat_gradient.div_(_DRAWS))
        elbo = self._constant.add(self._flat_terms.sum(), alpha=1 / _DRAWS)
        return Gradient(elbo, norm, self._gradients)

    def move_sites(self, rates: SiteRates) -> None:
        """Move the sites in place, by the scores that `evaluate` last found."""
        self._approximation.move_sites(
            self._path, self._slope, self._curvature, rates, overwrite=True
        )

    def _allocate(self, parameters: Sequence[Tensor]) -> None:
        """Make the arrays that the phases share. One operation fills or sums each flat one."""
        joint = self._approximation.joint
        y = joint.data.y
        processes = joint.groups.size
        factors = joint.latent_factors
        table_shape = (len(AR1_PARAMETERS), processes)
        loadings_shape = (joint.assets, factors)

        self._flat_gradient, self._gradients = _packed(y, [p.shape for p in parameters])
        self._gradient_of = dict(zip(parameters, self._gradients, strict=True))
        path_shape = (_DRAWS, joint.days, processes)
        self._flat_noise, noise = _packed(y, [table_shape, loadings_shape, path_shape])
        self._noise = _Noise(*noise)
        widths = (processes, factors, processes, joint.days, factors)
        self._flat_terms, terms = _packed(y, [(_DRAWS, width) for width in widths])
        self._terms = _Terms(*terms)
        shapes = (table_shape, table_shape, loadings_shape)
        self._drawn = _Parameters(*(y.new_empty(_DRAWS, *shape) for shape in shapes))
        self._grad = _Parameters(*(y.new_zeros(_DRAWS, *shape) for shape in shapes))

    def _plan_process_draw(self) -> dict[str, Tensor]:
        """Plan the draw of the processes' parameters, and return the kernel's inputs."""
        inputs = {
            **self._approximation.processes.block._asdict(),
            "table": self._approximation.joint.coordinates.table,
            "noise": self._plan_mirroring(self._noise.processes),
        }
        outputs = {
            "x": self._drawn.unconstrained,
            "value": self._drawn.value,
            "bound": self._terms.processes,
        }
        self._add(launch, "process_forward", inputs, outputs)
        return inputs

    def _plan_loadings_draw(self) -> dict[str, Tensor]:
        """Plan the draw of the loadings, and return the kernel's inputs."""
        q = self._approximation.loadings
        inputs = {
            "shift": q.shift,
            "own_log_sd": q.log_sd,
            **q.common.block._asdict(),
            "start": q.start,
            "sd": q.sd,
            "axes": q.axes,
            "stretch": q.stretch,
            "noise": self._plan_mirroring(self._noise.loadings),
        }
        outputs = {"value": self._drawn.loadings, "log_volume": self._terms.loadings_volume}
        self._add(launch, "low_rank_forward", inputs, outputs, {"step": GAIN})
        return inputs

    def _plan_days(self) -> None:
        """Plan the draw of the paths, the likelihood, and the gradient of both."""
        # The paths' kernels read each of mu, phi and sigma as (draws, processes).
        by_parameter = self._drawn.value.transpose(0, 1)
        ar1, grad_ar1 = empty(by_parameter, 2)
        origin = self._approximation.joint.ar1_origin()[:, None]
        self._add(torch.sub, by_parameter, origin, out=ar1)
        h, mean, variance, message_shift, message_precision = empty(self._noise.paths, 5)
        self._path = PathDraw(h, self._terms.path_log_ratio, mean, variance)
        messages = {"message_shift": message_shift, "message_precision": message_precision}
        inputs = dict(zip(AR1_PARAMETERS, ar1, strict=True), noise=self._noise.paths)
        self._add_with_sites("path_forward", inputs, self._path._asdict() | messages)

        self._plan_likelihood(h)

        weights = {
            "path": h,
            **messages,
            "grad_path": self._slope,
            "grad_log_ratio": torch.ones_like(self._path.log_ratio),
        }
        outputs = {f"grad_{name}": row for name, row in zip(AR1_PARAMETERS, grad_ar1, strict=True)}
        outputs["grad_shift"], outputs["grad_precision"] = empty(h[:, :0], 2)
        self._add_with_sites("path_backward", inputs | weights, outputs, {"sites": False})
        self._add(self._grad.value.transpose(0, 1).copy_, grad_ar1)

    def _plan_likelihood(self, h: Tensor) -> None:
        """Plan the likelihood, with its scores in `h` and its gradient in the loadings."""
        joint = self._approximation.joint
        y = joint.data.y
        loadings = self._drawn.loadings
        augmented = augmented_loadings(loadings)
        self._slope, self._curvature, grad_returns, partial_sums = empty_scores(y, loadings, h)
        inputs = {"returns": y, "augmented_loadings": augmented, "log_variance": h}
        outputs = {
            "log_density": self._terms.likelihood,
            "factor_mean": empty_days(h, joint.latent_factors),
            "factor_root": empty_days(h, joint.latent_factors, joint.latent_factors),
            "slope": self._slope,
            "curvature": self._curvature,
            "grad_returns": grad_returns,
            "grad_loadings": partial_sums,
        }
        self._add(augmented[:, : joint.assets].copy_, loadings)
        self._add(launch, "gaussian_likelihood", inputs, outputs)
        self._add(torch.sum, partial_sums, 1, out=self._grad.loadings)

    def _plan_loadings_prior(self) -> None:
        joint = self._approximation.joint
        prior = joint.priors["loadings"]
        self._add(
            _column_prior if isinstance(prior, ColumnPrior) else _quadratic_prior,
            joint.loadings_map,
            prior,
            loadings=self._drawn.loadings,
            level=joint.levels(self._drawn.unconstrained),
            term=self._terms.loadings_prior,
            grad_loadings=self._grad.loadings,
            grad_level=joint.levels(self._grad.unconstrained),
        )

    def _plan_spread_prior(self) -> None:
        joint = self._approximation.joint
        if joint.structure.spread_prior is None:
            return
        self._add(
            _spread_prior,
            joint.structure.spread_prior,
            joint.data.on_spread,
            values=ProcessValues(*self._drawn.value.unbind(1)),
            term=self._terms.processes,
            grad=ProcessValues(*self._grad.value.unbind(1)),
        )

    def _plan_process_adjoint(self, inputs: dict[str, Tensor]) -> None:
        weights = {
            "grad_x": self._grad.unconstrained,
            "grad_value": self._grad.value,
            "grad_bound": torch.ones_like(self._terms.processes),
        }
        outputs = self._gradient_outputs(inputs, _BLOCK_PARAMETERS)
        self._add(launch, "process_backward", inputs | weights, outputs)

    def _plan_loadings_adjoint(self, inputs: dict[str, Tensor]) -> None:
        weights = {
            "grad_value": self._grad.loadings,
            "grad_log_volume": torch.ones_like(self._terms.loadings_volume),
        }
        outputs = self._gradient_outputs(inputs, ("shift", "own_log_sd", *_BLOCK_PARAMETERS))
        self._add(launch, "low_rank_backward", inputs | weights, outputs, {"step": GAIN})

    def _plan_mirroring(self, noise: Tensor) -> Tensor:
        """Return an array, (draws, ...), that each step fills with `noise` and its negative."""
        signs = noise.new_tensor(_SIGNS)[:, None, None]
        pair = noise * signs
        self._add(torch.mul, noise, signs, out=pair)
        return pair

    def _gradient_outputs(
        self, inputs: dict[str, Tensor], learned: Sequence[str]
    ) -> dict[str, Tensor]:
        """Return the arrays into which an adjoint writes the gradients of its `learned` inputs."""
        return {f"grad_{name}": self._gradient_of[inputs[name]] for name in learned}

    def _add(self, function: Callable[..., object], *arguments: object, **more: object) -> None:
        self._stages.append(partial(function, *arguments, **more))

    def _add_with_sites(self, kernel: str, inputs: dict[str, Tensor], *rest: dict) -> None:
        """Add a launch that also takes the sites, which a step by autograd replaces."""
        approximation = self._approximation

        def stage() -> None:
            sites = {"shift": approximation.shift, "precision": approximation.precision}
            launch(kernel, inputs | sites, *rest)

        self._stages.append(stage)


def _quadratic_prior(
    scaling: LoadingsMap,
    prior: EntryPrior,
    *,
    loadings: Tensor,
    level: Tensor,
    term: Tensor,
    grad_loadings: Tensor,
    grad_level: Tensor,
) -> None:
    """Fill `term` and `grad_level`, and add to `grad_loadings`. For each factor,

        term = power level - sum_i ((B_i - centre_i) sharpness_i)²

    where B = loadings unit exp(exponent level) is the model's column. See `LoadingsMap`.
    """
    gain = (scaling.exponent * level).exp_().unsqueeze(1) * scaling.unit * prior.sharpness
    scaled = loadings * gain
    standard = scaled.addcmul(prior.centre, prior.sharpness, value=-1)
    torch.sub(scaling.power * level, standard.square().sum(1), out=term)
    along_column = (standard * scaled).sum(1)
    torch.addcmul(scaling.power, scaling.exponent, along_column, value=-2, out=grad_level)
    grad_loadings.addcmul_(standard, gain, value=-2)


def _column_prior(
    scaling: LoadingsMap,
    prior: ColumnPrior,
    *,
    loadings: Tensor,
    level: Tensor,
    term: Tensor,
    grad_loadings: Tensor,
    grad_level: Tensor,
) -> None:
    """Do as `_quadratic_prior`, for term = power level + log_kernel(sum_i (B_i / unit_i)²)."""
    gain = (scaling.exponent * level).exp_().unsqueeze(1) * scaling.unit * prior.inverse_unit
    standard = loadings * gain
    squares = standard.square().sum(1)
    precision = prior.spec.expected_precision(squares, prior.entries)
    torch.addcmul(prior.spec.log_kernel(squares, prior.entries), scaling.power, level, out=term)
    torch.addcmul(scaling.power, scaling.exponent, precision * squares, value=-1, out=grad_level)
    grad_loadings.addcmul_(standard, gain * precision.unsqueeze(1), value=-1)


def _spread_prior(
    prior: SpreadPrior,
    covered: Tensor,
    *,
    values: ProcessValues,
    term: Tensor,
    grad: ProcessValues,
) -> None:
    """Add the prior's correction to `term`, and its slopes to `grad`."""
    phi = values.phi * covered
    in_phi, in_sigma = prior.slopes(phi, values.sigma)
    term.add_(prior.log_correction(phi, values.sigma))
    grad.phi.add_(in_phi)
    grad.sigma.add_(in_sigma)


def _packed(like: Tensor, shapes: Sequence[Sequence[int]]) -> tuple[Tensor, list[Tensor]]:
    """Return one flat array of zeros, and views of it with these shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = like.new_zeros(sum(sizes))
    return flat, list(map(Tensor.view, flat.split(sizes), shapes))
