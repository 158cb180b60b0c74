"""The factor model with Markov-switching panics."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Normal, Uniform

from torchfsv._utils import TooLargeError, random_stream, resolve_seed, whole_number
from torchfsv.models._factor_sv import checked_process
from torchfsv.models._loadings import Loadings, NormalGamma
from torchfsv.models._model import Model, Simulation, draw_process
from torchfsv.models._regimes import members_of, next_regime
from torchfsv.models._specs import PriorOrValue, by_name, describe, resolve, store
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV
from torchfsv.ops.internal import selectors_of

MOST_REGIMES = 10_000


class PanicFSV(Model):
    """Factors with stochastic volatility, and panics that strike a few assets (Brown, 2022).

        y_t = loadings (premium + f_t) + D_t loadings g_t + u_t

    Each element of f and of g is an independent `SV` process, and u has constant variances. The
    diagonal matrix D_t selects at most `max_panic` assets. Each such subset, the empty one too, is
    a regime. It lasts another day with probability `stay`, and otherwise gives way to any other.
    Fit it with `method="mcmc"` or a `PMMH`.

    Args:
        factors: how many there are of f, and of g.
        max_panic: fewer than the assets. There may be at most 10,000 regimes.
        factor, panic: the processes of f and of g, by default `SV()`. They have normal tails, no
            leverage and a stationary start.
        loadings: a `Loadings(prior)`. They are always `"unit-lower"`.
        mu: the log of each residual's variance, as in `SV`.
        premium: each factor's mean. By default it is normal around 0, with its leader's sd.
        stay: by default uniform between 0 and 1.
    """

    mu: Distribution | Tensor | None
    premium: Distribution | Tensor | None
    stay: Distribution | Tensor | None

    def __init__(
        self,
        factors: int = 1,
        max_panic: int = 2,
        factor: SV | None = None,
        panic: SV | None = None,
        loadings: Loadings | None = None,
        *,
        mu: PriorOrValue = None,
        premium: PriorOrValue = None,
        stay: PriorOrValue = None,
    ) -> None:
        super().__init__()
        self.factors = whole_number("factors", factors, 1)
        self.max_panic = whole_number("max_panic", max_panic, 1)
        self.factor, self.panic = _plain("factor", factor), _plain("panic", panic)
        self.loadings, self.mean = _unit_lower(loadings), None
        for name, spec in {"mu": mu, "premium": premium, "stay": stay}.items():
            store(self, name, spec)

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "factors", "max_panic", "mu", "premium", "stay"))

    def simulate(
        self,
        days: int,
        assets: int | Sequence[Any] = 1,
        *,
        seed: int | None = None,
        covariates: Any = None,
        **given: Any,
    ) -> Simulation:
        """As for the other models. The result also has `panics` and `panic_log_variance`."""
        seed = resolve_seed(seed)
        calm = super().simulate(days, assets, seed=seed, covariates=covariates, **given)
        values, table, generator = calm.parameters, calm.returns, random_stream(seed, "panics")
        h, g = draw_process(values, "panic_", len(table), generator)
        struck = self._draw_panics(table.shape, values["stay"], generator)
        values["panicking"], loadings = struck[-1], values["loadings"]
        return replace(
            calm,
            returns=table + (loadings @ values["premium"] + struck * (g @ loadings.T)).numpy(),
            panics=pd.DataFrame(struck.bool().numpy(), table.index, table.columns),
            panic_log_variance=pd.DataFrame(h.numpy(), table.index, calm.factors.columns),
        )

    def _draw_panics(self, shape: tuple[int, int], stay: Tensor, generator: Generator) -> Tensor:
        members = members_of(shape[1], self.max_panic)
        regimes = [torch.randint(len(members), (), generator=generator)]
        for _ in range(shape[0] - 1):
            regimes.append(next_regime(regimes[-1], stay, len(members), generator))
        return selectors_of(members[torch.stack(regimes)], shape[1])

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        if observed.shape[1]:
            raise ValueError("observed_factors need a FactorSV")
        self._check_regimes(len(assets))
        zeros, sizes = self.loadings._zeros(assets, self.factors), scale[: self.factors]
        structure = Structure({}, zeros, sizes, "unit-lower", anchors=tuple(range(self.factors)))
        SV(mu=by_name(self, "mu", assets), phi=0, sigma=0)._add_to(structure, "", assets, scale)
        for prefix, process in {"factor_": self.factor, "panic_": self.panic}.items():
            process._add_to(structure, prefix, structure.factor_names, sizes)
        structure.specs["loadings"] = self.loadings._belief(assets, scale[:, None] / sizes)
        one = scale.new_ones(())
        for name, default in {"premium": Normal(0, sizes), "stay": Uniform(0 * one, one)}.items():
            spec = by_name(self, name, structure.factor_names)
            spec = default if spec is None else spec
            structure.specs[name] = resolve(name, spec, structure.shape(name))
        return structure

    def _check_regimes(self, assets: int) -> None:
        if self.max_panic >= assets:
            raise ValueError(
                f"a panic spares some assets, so max_panic must be below their number, {assets}, "
                f"not {self.max_panic}"
            )
        count = term = 1
        for size in range(self.max_panic):
            term = term * (assets - size) // (size + 1)
            count += term
        if count > MOST_REGIMES:
            text = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
            raise TooLargeError(
                f"panics of up to {self.max_panic:,} among {assets:,} assets make {text} regimes, "
                f"and the limit is {MOST_REGIMES:,}. Lower max_panic, or use fewer assets"
            )


def _plain(name: str, process: object) -> SV:
    sv = checked_process(name, process)
    if sv.tails != "normal" or sv.leverage or sv.initial_variance is not None:
        raise ValueError(
            f"the {name} process of a PanicFSV cannot have heavy tails, leverage or an "
            "initial_variance. A FactorSV can"
        )
    return sv


def _unit_lower(loadings: object) -> Loadings:
    if loadings is None:
        return Loadings(restrict="unit-lower")
    if not isinstance(loadings, Loadings):
        raise TypeError(f"loadings must be a Loadings(prior), not {loadings!r}")
    other = loadings._pattern not in ("none", "unit-lower") or loadings.anchors is not None
    if other or isinstance(loadings.prior, NormalGamma):
        raise ValueError(
            "the loadings of a PanicFSV are 'unit-lower', with no anchors and no NormalGamma prior"
        )
    result = copy.deepcopy(loadings)
    result.restrict = "unit-lower"
    return result
