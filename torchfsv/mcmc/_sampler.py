"""The state of all chains, and the sweep that moves it. See csrc/bindings/sweep.hpp."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import stream_key
from torchfsv.inference import forward_fill
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import Plan
from torchfsv.mcmc._start import Start
from torchfsv.ops.internal import launch

# The arrays that the kernels hold in double, whatever the type of the rest.
_DOUBLE = (
    "free",
    "prior_precision",
    "prior_shift",
    "unit",
    "coefficients",
    "loading_precision",
    "work",
    "common_priors",
    "common_settings",
    "common_parameters",
    "common_work",
)
# The arrays whose first axis is the chains, and those that all chains share. The last axis of any
# other is the lanes.
_BY_CHAIN = (
    "regressors",
    "design",
    "coefficients",
    "loading_precision",
    "work",
    "common_parameters",
    "common_work",
)
_SHARED = ("free", "prior_precision", "prior_shift", "unit", "common_priors", "common_settings")
_REVIEW = 50
_PRECISION_CHECK = 10
_OPENING = 20


class Sampler:
    """`arrays` is the whole state, in the kernels' order. Lanes are chains × components."""

    def __init__(
        self,
        design: SweepInputs,
        plan: Plan,
        start: Start,
        seed: int,
        warmup: int,
        device: torch.device,
    ) -> None:
        self.design, self.warmup, self.sweeps = design, warmup, 0
        self.chains, self.days, _ = start.h.shape
        self.plan, self._key = plan, stream_key(seed, "mcmc")
        self.first_chain = 0
        self.opening = min(warmup, _OPENING)
        arrays = self._allocate(start)
        self.arrays = {name: x.to(device, copy=True).contiguous() for name, x in arrays.items()}
        self.refresh()
        if not start.delicate and not self.needs_double():
            self.cast(torch.float32)

    def view(self, name: str) -> Tensor:
        """An array with its last axis split into (chains, components)."""
        return self.arrays[name].unflatten(-1, (self.chains, -1))

    def part(self, first: int, end: int) -> "Sampler":
        """A copy of some chains, which will draw what they would have drawn here."""
        result, count = copy.copy(self), len(self.design.size)
        result.chains, result.first_chain, result.arrays = end - first, first, {}
        for name, x in self.arrays.items():
            if name not in _SHARED:
                x = x[first:end] if name in _BY_CHAIN else x[..., first * count : end * count]
            result.arrays[name] = x.clone(memory_format=torch.contiguous_format)
        return result

    def join(self, parts: Sequence["Sampler"]) -> None:
        """Takes the state of parts that cover all chains, in order."""
        self.sweeps = parts[0].sweeps
        for name in self.arrays.keys() - _SHARED:
            axis = 0 if name in _BY_CHAIN else -1
            self.arrays[name] = torch.cat([part.arrays[name] for part in parts], axis)

    def cast(self, dtype: torch.dtype) -> None:
        for name, x in self.arrays.items():
            self.arrays[name] = x if name in _DOUBLE else x.to(dtype)

    def needs_double(self) -> bool:
        """Whether float32 has too few digits, as when a series is explained almost wholly."""
        _, phi, sigma, nu, _, skew = self.arrays["parameters"]
        bounds = self.arrays["priors"][:, :2]
        fixed = bounds[:, 0] == bounds[:, 1]
        return bool(
            (self.arrays["log_variance"].mean(0).abs() > 6).any()
            # A peg's quiet years swamp the other days in the sums of the regressions.
            or (len(self.arrays["effective"]) and self.arrays["weight"].max() > 1e5)
            or (fixed[1] & (((phi.abs() - 1).abs() < 1e-4) & (phi.abs() != 1))).any()
            or (fixed[3] & (nu < torch.where(skew == 0, 2.01, 4.01))).any()
            or ((sigma > 0) & (sigma < 1e-4) & (fixed[2] | (self.sweeps == 0))).any()
            or (bounds[2:4, 1].nan_to_num(posinf=0).where(~fixed[2:4], 0) > 1e4).any()
        )

    def refresh(self) -> None:
        """Recomputes what the sweep expects to follow from the rest of the state."""
        self.arrays["design"].copy_(self.arrays["coefficients"])
        self._launch(0, 0, only_weights=True)

    def sweep(self) -> None:
        # The gain falls to 0 at the end of warm-up, so the kept draws come from one fixed kernel.
        remaining = max(0.0, 1 - self.sweeps / max(self.warmup, 1)) * (self.warmup > 0)
        adaptation = min(0.5, 2 / (self.sweeps + 1) ** 0.6) * remaining**0.5
        self._launch(adaptation, averaging=3 / (self.sweeps + 3) * (remaining > 0))
        self.sweeps += 1
        # A reference that followed the path from sweep to sweep would push the parameters away.
        if (
            self.sweeps <= self.warmup
            and (self.warmup - self.sweeps) % _REVIEW == 0
            and self.sweeps >= _REVIEW
        ):
            self.arrays["reference"].copy_(self.arrays["running_means"])
        single = self.arrays["returns"].dtype == torch.float32
        if single and self.sweeps % _PRECISION_CHECK == 0 and self.needs_double():
            self.cast(torch.float64)

    def _launch(self, adaptation: float, averaging: float, only_weights: bool = False) -> None:
        design, prior = self.design, self.design.shrinkage
        plan = self.plan.opening(self.sweeps) if self.sweeps < self.opening else self.plan
        seed_high, seed_low = divmod(self._key, 2**32)
        numbers = {
            "assets": design.assets,
            "factors": design.factors,
            "observed": design.observed,
            "lags": design.lags,
            "heavy_tails": plan.heavy,
            "leverage": plan.leverage,
            "skewed": plan.skewed,
            "selecting": plan.selecting,
            "common_volatility": plan.common,
            "marginal": plan.marginal,
            "state_sampler": plan.kind,
            "particles": plan.particles,
            "tilted": plan.tilted,
            "ancestor_sampling": plan.ancestor_sampling,
            "threshold": plan.threshold,
            "joint_steps": plan.joint_steps,
            "transport_steps": plan.transport_steps,
            "tail_steps": plan.tail_steps,
            "rounds": plan.rounds,
            "shrinkage_kind": {"row": 1, "column": 2}[prior.by] if prior else 0,
            "shrinkage_a": prior.a if prior else 0,
            "shrinkage_c": prior.c if prior else 0,
            "shrinkage_d": prior.d if prior else 0,
            "seed_high": seed_high,
            "seed_low": seed_low,
            "sweep": self.sweeps,
            "first_chain": self.first_chain,
            "adaptation": adaptation,
            "averaging": averaging,
            "only_weights": only_weights,
        }
        launch("sweep", {}, self.arrays, numbers)

    def _allocate(self, start: Start) -> dict[str, Tensor]:
        design, chains, days = self.design, self.chains, self.days
        assets, factors, width = design.assets, design.factors, design.unit.shape[1]
        lanes, zeros = chains * (assets + factors), design.values.new_zeros

        def by_lane(x: Tensor) -> Tensor:
            return x.tile(chains)

        def grid(x: Tensor) -> Tensor:
            return by_lane(pad(x, (0, factors)))

        history, lagged = forward_fill(design.values), days if design.lags else 0
        own = pad(-torch.eye(factors, dtype=torch.float64), (0, width - factors))
        coefficients = torch.cat([start.coefficients, own.expand(chains, -1, -1)], 1)
        precision = design.prior_precision.diagonal(dim1=1, dim2=2)[:, :factors]
        h, common = start.h.transpose(0, 1).tensor_split([assets + factors], 2)
        parameters, common_parameters = start.parameters.tensor_split([assets + factors], 2)
        unit, h = design.unit[:, :factors], h.flatten(1)
        shared = pad(common.sum(2, keepdim=True).expand(-1, -1, assets), (0, factors))
        if design.shrinkage is not None:
            precision = 1 / (start.coefficients[..., :factors].square() + 0.01)
            unit = unit / design.shrinkage.unit
        return {
            "returns": grid(history.where(design.modelled, torch.nan)),
            "history": grid(history)[:lagged],
            "regressors": design.regressors.expand(chains, -1, -1),
            "effective": zeros(width, lanes),
            "weight": zeros(days, lanes),
            "offset": zeros(days, lanes),
            "common": shared.flatten(1)[: days * self.plan.common],
            "gaps": grid((design.modelled & design.values.isnan()).double())[:lagged],
            "priors": by_lane(design.priors),
            "selection": by_lane(design.selection),
            "settings": by_lane(design.settings),
            "parameters": parameters.transpose(0, 1).flatten(1),
            "tuning": by_lane(_first_tuning(design)),
            "log_variance": h,
            "mixing": zeros(days if self.plan.heavy else 0, lanes) + 1,
            "residuals": zeros(days, lanes),
            "reference": torch.stack([h, (-h).exp()]),
            "running_means": torch.stack([h, (-h).exp()]),
            "gram": zeros(width * (width + 3) // 2, lanes),
            "design": coefficients,
            "free": pad(design.free, (0, 0, 0, factors)).double(),
            "prior_precision": design.prior_precision[:, factors:, factors:],
            "prior_shift": design.prior_shift,
            "unit": unit,
            "coefficients": coefficients,
            "loading_precision": precision.expand(chains, -1, -1),
            "work": zeros(chains, (assets + factors + 2 * width + 1) * width),
            "tilts": zeros(3 * self.plan.tilted, days, lanes),
            "renewals": zeros(days if self.plan.particles else 0, lanes),
            "common_priors": design.common_priors,
            "common_settings": design.common_settings,
            "common_parameters": common_parameters.mT.flatten(0, 1),
            "common_work": zeros(chains * self.plan.common, 6, days),
        }


def _first_tuning(design: SweepInputs) -> Tensor:
    """(rows of `tuning`, components): steps that suit the coordinates of the walks."""
    walk = design.values.new_tensor([6, 4, 4]).diag().view(-1, 1).repeat(1, len(design.size))
    # A phi without bounds has no logit, in which a step near 0.9 counts for a tenth.
    walk[0] *= torch.where(design.priors[1, :2].isinf().all(0), 0.1, 1)
    rest = walk.new_tensor([10, 0, 0, 5, 0])[:, None].expand(-1, walk.shape[1])
    return torch.cat([walk, 2 * walk, rest]) / (len(design.values) + 30) ** 0.5
