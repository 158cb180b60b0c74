"""The state of all chains, and the sweep that moves it. See csrc/bindings/sweep.hpp."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfsv._utils import stream_key
from torchfsv.mcmc._arrays import ALWAYS_DOUBLE, BY_CHAIN, SHARED, first_arrays
from torchfsv.mcmc._default_start import Start
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import Plan
from torchfsv.mcmc._precision import exceeds_float32
from torchfsv.mcmc._support import OFFSET_KERNELS
from torchfsv.models import ProcessGroup, Shrinkage
from torchfsv.ops.internal import key_words, launch

SWEEPS_PER_REVIEW = 50
"""How many sweeps a run makes from one read of a GPU to the next."""

_OPENING_SWEEPS = 20
_SWEEPS_PER_REFERENCE = 50
_SWEEPS_PER_PRECISION_CHECK = 10
_SHRINKAGE_KINDS = {"row": 1, "column": 2}


class Sampler:
    """Some chains, which all advance together.

    `arrays` and `sweeps` are their whole state, since the noise is a function of the seed, the
    sweep and the chain. Values are in standardised units.
    """

    def __init__(
        self,
        inputs: SweepInputs,
        plan: Plan,
        start: Start,
        seed: int,
        warmup: int,
        device: torch.device,
    ) -> None:
        self.inputs = inputs
        self.plan = plan
        self.warmup = warmup
        self.opening_sweeps = min(warmup, _OPENING_SWEEPS)
        """How many first sweeps follow `Plan.opening`."""
        self.chains = len(start.h)
        self.first_chain = 0
        """Where these chains stand among all of a run's."""
        self.sweeps = 0
        self._constants = _model_numbers(inputs) | _seed_numbers(seed)

        arrays = first_arrays(inputs, plan, start)
        self.arrays = {name: x.to(device, copy=True).contiguous() for name, x in arrays.items()}
        self.refresh()
        if not start.needs_double and not self.needs_double():
            self.cast(torch.float32)

    @property
    def dtype(self) -> torch.dtype:
        return self.arrays["returns"].dtype

    @property
    def device(self) -> torch.device:
        return self.arrays["returns"].device

    def view(self, name: str) -> Tensor:
        """Return an array with its axis of lanes split into (chains, components)."""
        return self.arrays[name].unflatten(-1, (self.chains, -1))

    def by_chain(self, name: str) -> Tensor:
        """Return a view of a (rows, lanes) array as (chains, rows, components)."""
        x = self.arrays[name]
        return x.view(len(x), self.chains, self.inputs.components).transpose(0, 1)

    def parameters_of(self, group: ProcessGroup) -> Tensor:
        """Return a view of a group's parameters: (chains, parameters, its processes)."""
        if group.role.adds_to is None:
            return self.by_chain("parameters")[..., group.columns]
        return self.arrays[group.key("parameters")][..., None]

    def path_of(self, offset: ProcessGroup) -> Tensor:
        """Return a view of an offset's log-variances: (chains, days, 1)."""
        assert offset.role.adds_to is not None
        first = self.inputs.groups[offset.role.adds_to].first_column
        return self.by_chain(offset.role.name)[..., first : first + 1]

    def sweep(self) -> None:
        """Draw every part of the state once. During warm-up, also tune the moves."""
        self._launch(*self._gains())
        self.sweeps += 1
        if self._reference_is_due():
            self.arrays["reference"].copy_(self.arrays["running_means"])
        if self._precision_check_is_due() and self.needs_double():
            self.cast(torch.float64)

    def refresh(self) -> None:
        """Recompute the arrays that a sweep expects to follow from the rest of the state."""
        self.arrays["design"].copy_(self.arrays["coefficients"])
        self._launch(adaptation=0, averaging=0, only_weights=True)

    def needs_double(self) -> bool:
        """Return whether float32 has too few digits for the present state."""
        return exceeds_float32(self.arrays, at_start=self.sweeps == 0)

    def cast(self, dtype: torch.dtype) -> None:
        """Run the next sweeps in `dtype`."""
        for name in self.arrays.keys() - ALWAYS_DOUBLE:
            self.arrays[name] = self.arrays[name].to(dtype)

    def part(self, first: int, end: int) -> "Sampler":
        """Return a copy of some chains, which will draw what they would have drawn here."""
        lanes = slice(first * self.inputs.components, end * self.inputs.components)
        part = copy.copy(self)
        part.chains = end - first
        part.first_chain = self.first_chain + first
        part.arrays = {}
        for name, x in self.arrays.items():
            if name not in SHARED:
                x = x[first:end] if name in BY_CHAIN else x[..., lanes]
            part.arrays[name] = x.clone(memory_format=torch.contiguous_format)
        return part

    def join(self, parts: Sequence["Sampler"]) -> None:
        """Take the state of parts that cover all chains, in order."""
        self.sweeps = parts[0].sweeps
        for name in self.arrays.keys() - SHARED:
            axis = 0 if name in BY_CHAIN else -1
            self.arrays[name] = torch.cat([part.arrays[name] for part in parts], axis)

    def _gains(self) -> tuple[float, float]:
        """Return how fast the next sweep adapts the walks' steps, and the paths' running means.

        Both are 0 after warm-up, so the kept draws come from one fixed kernel.
        """
        if self.sweeps >= self.warmup:
            return 0.0, 0.0
        remaining = 1 - self.sweeps / self.warmup
        adaptation = min(0.5, 2 / (self.sweeps + 1) ** 0.6) * remaining**0.5
        averaging = 3 / (self.sweeps + 3)
        return adaptation, averaging

    def _reference_is_due(self) -> bool:
        """Return whether to renew the mean paths that the moves use, as the end of warm-up does.

        A reference that followed the path from sweep to sweep would push the parameters away.
        """
        if not _SWEEPS_PER_REFERENCE <= self.sweeps <= self.warmup:
            return False
        return (self.warmup - self.sweeps) % _SWEEPS_PER_REFERENCE == 0

    def _precision_check_is_due(self) -> bool:
        """Return whether to ask if float32 still suffices, for which the host must wait.

        Once the chains have left their start, a GPU is asked only when the run reads it anyway.
        """
        if self.sweeps % _SWEEPS_PER_PRECISION_CHECK or self.dtype != torch.float32:
            return False
        is_frequent = self.device.type == "cpu" or self.sweeps < SWEEPS_PER_REVIEW
        return is_frequent or self.sweeps % SWEEPS_PER_REVIEW == 0

    def _launch(self, adaptation: float, averaging: float, only_weights: bool = False) -> None:
        plan = self.plan.opening(self.sweeps) if self.sweeps < self.opening_sweeps else self.plan
        numbers = {
            **self._constants,
            **plan._asdict(),
            "sweep": self.sweeps,
            "first_chain": self.first_chain,
            "adaptation": adaptation,
            "averaging": averaging,
            "only_weights": only_weights,
        }
        launch("sweep", {}, self.arrays, numbers)


def _model_numbers(inputs: SweepInputs) -> dict[str, float]:
    """Return the sweep's numbers that follow from the model alone."""
    numbers: dict[str, float] = {
        "assets": inputs.assets,
        "factors": inputs.factors,
        "observed": inputs.observed,
        "lags": inputs.lags,
        "any_on_spread": len(inputs.on_spread(slice(inputs.components))) > 0,
    }
    for role, flag in OFFSET_KERNELS.items():
        numbers[flag] = role in inputs.groups
        numbers[role.key("on_spread")] = len(inputs.on_spread(inputs.columns_of(role))) > 0
    return numbers | _shrinkage_numbers(inputs.shrinkage) | _scale_numbers(inputs)


def _scale_numbers(inputs: SweepInputs) -> dict[str, float]:
    prior = inputs.scales
    if prior is None:
        return {"first_scaled": inputs.factors, "scale_shape": 0, "scale_rate": 0}
    return {"first_scaled": prior.first, "scale_shape": prior.shape, "scale_rate": prior.rate}


def _shrinkage_numbers(prior: Shrinkage | None) -> dict[str, float]:
    if prior is None:
        return {"shrinkage_kind": 0, "shrinkage_a": 0, "shrinkage_c": 0, "shrinkage_d": 0}
    return {
        "shrinkage_kind": _SHRINKAGE_KINDS[prior.by],
        "shrinkage_a": prior.a,
        "shrinkage_c": prior.c,
        "shrinkage_d": prior.d,
    }


def _seed_numbers(seed: int) -> dict[str, float]:
    high, low = key_words(stream_key(seed, "mcmc"))
    return {"seed_high": high, "seed_low": low}
