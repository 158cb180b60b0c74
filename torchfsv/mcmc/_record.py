"""What a run keeps: its draws, and running moments of the paths."""

import math

import torch
from torch import Tensor

from torchfsv._utils import random_stream, require_memory
from torchfsv.distributions import SkewTErrors, standard_normal
from torchfsv.mcmc._alignment import Alignment
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import Plan
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._snapshots import SweepSnapshot
from torchfsv.models import SELECTABLE, process_of
from torchfsv.ops.internal import PROCESS_PARAMETERS, ProcessRows, concurrent_teams

_SNAPSHOTS = 256


def require_room(
    design: SweepInputs, method: MCMC, plan: Plan, chains: int, kept_days: int, device: torch.device
) -> None:
    days, components = len(design.values), design.assets + design.factors
    state = 8 * (40 * chains + 12) * days * components
    require_memory(state, f"Running {chains:,} chains", "Lower MCMC(chains=...)")
    teams = min(chains * components, concurrent_teams(device))
    require_memory(
        state + 24 * days * plan.particles * teams,
        f"Keeping the paths of {plan.particles:,} particles",
        "Lower MCMC(particles=...)",
    )
    each = components * (8 + 2 * kept_days) + design.unit.numel()
    require_memory(
        state + 32 * method.draws * chains * each,
        f"Keeping {method.draws:,} draws from each of {chains:,} chains",
        "Lower MCMC(draws=...) and raise thin" + (", or keep fewer days" if kept_days else ""),
    )
    require_memory(
        state + 80 * days * design.assets**2 * method.matrices,
        f"Moments of {days:,} covariance and correlation matrices",
        "Leave MCMC(matrices=False)",
    )


class Record:
    """`arrays` is all that it holds. Everything is in standardised units until `results`."""

    def __init__(self, design: SweepInputs, method: MCMC, chains: int, stride: int) -> None:
        self._design, self._method, self._chains, self._stride = design, method, chains, stride
        self._alignment = Alignment(design, method.align)
        self.count = 0
        self.arrays: dict[str, Tensor] = {}
        self._snapshot_stride = math.ceil(math.ceil(method.draws / stride) * chains / _SNAPSHOTS)

    def add(self, frame: SweepSnapshot) -> None:
        for name, x in frame.draw.items():
            key = f"draws/{name}"
            if self.count == 0:
                self.arrays[key] = x.new_zeros(self._method.draws, *x.shape)
            if self.arrays[key].dtype != x.dtype:
                self.arrays[key] = self.arrays[key].to(x.dtype)
            self.arrays[key][self.count] = x
        if frame.paths:
            # Sums must not depend on how the tensors are laid out.
            self._add_moments(frame.draw, {name: x.contiguous() for name, x in frame.paths.items()})
        self.count += 1

    def _add_moments(self, draw: dict[str, Tensor], paths: dict[str, Tensor]) -> None:
        chains, assets, arrays = self._chains, self._design.assets, self.arrays
        h, z = paths["h"], paths["z"]
        loadings = draw["coefficients"][..., : self._design.factors].cpu()
        if self.count == 0:
            arrays["reference"] = self._alignment.reference(loadings[0])
        order, sign = (
            x.to(h.device)[:, None] for x in self._alignment.match(loadings, arrays["reference"])
        )
        own, factor_variance = h.exp().tensor_split([assets], 2)
        residual, weights = z[..., :assets] * own.rsqrt(), loadings.to(h)
        if "common" in paths:
            own = own * paths["common"].exp()
            self._accumulate("common_h", paths["common"], 2)
        common = factor_variance @ weights.square().mT
        total = common + own
        self._accumulate("variance", own, 1)
        self._accumulate("systematic_variance", common, 1)
        for name, x in {
            "h": h[..., :assets],
            "residual": residual,
            "volatility": total.sqrt(),
            "communality": common / total,
            "factor_h": h[..., assets:].take_along_dim(order, 2),
            "factor": z[..., assets:].take_along_dim(order, 2) * sign,
        }.items():
            self._accumulate(name, x, 2)
        if self._design.factors:
            plain = mixed = _average_dependence(weights, own, factor_variance)
            if "mixing" in paths:
                rows = ProcessRows(*draw["parameters"].split(1, 1))
                ratio = (
                    SkewTErrors(rows.nu, rows.skew)
                    .given_mixing(0 * h, paths["mixing"])[1]
                    .where(~z.isnan(), 1)
                )
                variances = own * ratio[..., :assets], factor_variance * ratio[..., assets:]
                mixed = _average_dependence(weights, *variances)
            self._accumulate("comovement", torch.cat([plain, mixed], 2), 2)
        for chain in range(chains if self._method.matrices else 0):
            covariance = weights[chain] * factor_variance[chain, :, None] @ weights[chain].T
            covariance += own[chain].diag_embed()
            self._accumulate("covariance", covariance[None], 2)
            sd = total[chain].sqrt()
            self._accumulate("correlation", (covariance / sd[:, None] / sd[..., None])[None], 2)

        # A few whole draws give any day's covariance, without assets² numbers a day.
        done = self.count // self._stride
        for name, x in (("loadings", loadings), ("variance", factor_variance.cpu())):
            if self.count == 0:
                arrays[f"snapshots/{name}"] = x.new_zeros(_SNAPSHOTS + chains, *x.shape[1:])
            if done % self._snapshot_stride == 0:
                first = done // self._snapshot_stride * chains
                arrays[f"snapshots/{name}"][first : first + chains] = x

    def _accumulate(self, name: str, x: Tensor, powers: int) -> None:
        """Adds (chains, ...) to sums of deviations from the first value, which do not cancel."""
        if f"origin/{name}" not in self.arrays:
            self.arrays[f"origin/{name}"] = x[0].clone()
            self.arrays[f"sums/{name}"] = x.new_zeros(powers, *x.shape[1:], dtype=torch.float64)
        deviation, sums = x - self.arrays[f"origin/{name}"], self.arrays[f"sums/{name}"]
        sums[0] += deviation.sum(0)
        if powers > 1:
            sums[1] += deviation.square_().sum(0)

    def paths(self) -> dict[str, Tensor]:
        """The moments, in the user's units."""
        design, chains = self._design, self._chains
        scale, factor_scale = design.size.tensor_split([design.assets])
        done = math.ceil(self.count / self._stride)
        units = {"variance": scale**2, "systematic_variance": scale**2, "volatility": scale}
        units |= {"factor": factor_scale, "covariance": scale.outer(scale)}
        paths = {}
        for name in (key[5:] for key in self.arrays if key.startswith("sums/")):
            first, *second = self.arrays[f"sums/{name}"].cpu() / (done * chains)
            mean = (self.arrays[f"origin/{name}"].cpu() + first) * units.get(name, 1)
            paths[f"{name}_mean" if second else name] = mean
            if second:
                paths[f"{name}_sd"] = (second[0] - first**2).clamp(min=0).sqrt() * units.get(
                    name, 1
                )
        paths["h_mean"] += design.log_unit[: design.assets]
        paths["factor_h_mean"] += design.log_unit[design.assets :]
        for name in ("residual_mean", "residual_sd"):
            paths[name] = paths[name].masked_fill(design.values.isnan(), torch.nan)
        taken = math.ceil(done / self._snapshot_stride) * chains
        paths["snapshot_loadings"] = self.arrays["snapshots/loadings"][:taken] * scale[:, None]
        paths["snapshot_variance"] = self.arrays["snapshots/variance"][:taken].double()
        return paths

    def draws(self, seed: int) -> dict[str, Tensor]:
        """The draws, aligned, in the user's units, by their public names."""
        design, structure = self._design, self._design.structure
        assets, factors = design.assets, design.factors
        raw = {
            name[6:]: x[: self.count].cpu().double().transpose(0, 1)
            for name, x in self.arrays.items()
            if name.startswith("draws/")
        }
        rows = raw["coefficients"]
        matched = self._alignment.match(rows[..., :factors].flatten(0, 1), self.arrays["reference"])
        order, sign = (x.view(*rows.shape[:2], 1, factors) for x in matched)

        values = dict(zip(PROCESS_PARAMETERS, raw["parameters"].split(1, 2), strict=True))
        omega = raw.get("mixing", torch.ones_like(raw["h"]))
        mean, variance = SkewTErrors(values["nu"], values["skew"]).given_mixing(raw["h"], omega)
        shock = (raw["z"] - mean) * variance.rsqrt()
        values |= {
            "mu": values["mu"] + design.log_unit,
            "h_last": raw["h"] + design.log_unit,
            "shock": shock,
        }
        if "kept_h" in raw:
            values["h"] = raw["kept_h"] + design.log_unit
        found = {}
        for name, x in values.items():
            own, common = x[..., :assets], x[..., assets:].take_along_dim(order, 3)
            common = common * sign if name in ("rho", "skew", "shock") else common
            for prefix, y in (("", own), ("factor_", common)):
                found[prefix + name] = y if name == "h" else y[:, :, 0]
        if structure.common:
            names = (f"common_{name}" for name in PROCESS_PARAMETERS)
            found |= dict(zip(names, raw["common_parameters"].unbind(2), strict=True))
            found["common_h_last"] = raw["common"][:, :, 0]
            found |= {"common_h": raw["kept_common"]} if "kept_h" in raw else {}
        found["loadings"] = (
            rows[..., :factors].take_along_dim(order, 3) * sign * design.unit[:, :factors]
        )
        found["coefficients"] = (rows * design.unit)[..., factors:]

        draws = {name: structure.with_fixed(name, found[name]) for name in structure.specs}
        for prefix in structure.legacy_groups:
            draws |= {
                prefix + name: found[prefix + name] for name in ("h_last", "h") if name in values
            }
            if prefix + "rho" in draws:
                draws[prefix + "h_next"] = _next_h(draws, prefix, found[prefix + "shock"], seed)
        for name, inclusion in structure.inclusion.items():
            plain = name.removeprefix("factor_")
            part = structure.legacy_groups[name.removesuffix(plain)]
            chance = raw["log_odds"][:, :, SELECTABLE.index(plain), part].sigmoid()
            if chance.shape[2]:
                draws[f"{name}_inclusion"] = (
                    chance[..., 0].fill_(inclusion.fixed) if inclusion.fixed else chance[..., 0]
                )
        if "kept_f" in raw and "loadings" in draws:
            draws["factors"] = (
                raw["kept_f"].take_along_dim(order, 3) * sign * structure.factor_scale
            )
        if design.lags:
            draws["lags"] = (raw["lags"][..., :assets] * design.size[:assets]).flip(2).mT
        return {name: x.clone(memory_format=torch.contiguous_format) for name, x in draws.items()}


def _average_dependence(loadings: Tensor, own: Tensor, factor_variance: Tensor) -> Tensor:
    """Over assets, the mean share of variance due to factors, and the mean correlation."""
    assets = own.shape[2]
    common = factor_variance @ loadings.square().mT
    inverse_sd = (common + own).rsqrt_()
    share = common.mul_(inverse_sd).mul_(inverse_sd).sum(2)
    pairs = ((inverse_sd @ loadings).square() * factor_variance).sum(2) - share
    return torch.stack([share / assets, pairs / max(1, assets * (assets - 1))], 2)


def _next_h(draws: dict[str, Tensor], prefix: str, shock: Tensor, seed: int) -> Tensor:
    """Under leverage, the last day's return bears on the first forecast day's log-variance."""
    rho = draws[prefix + "rho"].where(~shock.isnan(), 0)
    noise = standard_normal(shock, random_stream(seed, prefix + "h_next"))
    eta = rho * shock.nan_to_num() + (1 - rho**2).sqrt() * noise
    return process_of(draws, prefix).advance(draws[prefix + "h_last"], eta)
