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
from torchfsv.distributions import REAL, Domain
from torchfsv.models._factor_sv import name_factors
from torchfsv.models._groups import FACTOR, PANIC, RESIDUAL, ProcessGroup, ProcessGroups
from torchfsv.models._loadings import (
    Loadings,
    NormalGamma,
    loadings_spec,
    pattern_of,
    restrictions_of,
)
from torchfsv.models._model import Model, ModelTraits
from torchfsv.models._regimes import members_of, next_regime
from torchfsv.models._simulation import Simulation, draw_process
from torchfsv.models._specs import PriorOrValue, by_name, describe, resolve, store
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV, add_process_specs, checked_process, group_of
from torchfsv.ops.internal import selectors_of

MOST_REGIMES = 10_000
_PROBABILITY = Domain(0, 1)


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

    Raises:
        TypeError: if an argument is not of the kind above.
        ValueError: if a count is below 1, or a process or the loadings have something that this
            model cannot use.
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
        self.factor = _checked_gaussian_process("factor", factor)
        self.panic = _checked_gaussian_process("panic", panic)
        self.loadings = _checked_unit_lower(loadings)
        self.mean = None
        store(self, "mu", mu)
        store(self, "premium", premium)
        store(self, "stay", stay, domain=_PROBABILITY)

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
        """Draw returns from the model. Default priors take a scale of 1.

        Args:
            days: how many rows to draw.
            assets: a count above `max_panic`, or a list of that many names.
            seed: makes the draw repeatable, and leaves torch's global generator alone.
            covariates: must be `None`, since the model has no regression.
            **given: parameters by their names in `Posterior.draws`, as in `stay=0.9`. The rest are
                fixed by the model or drawn from its priors.

        Returns:
            The returns and the truth behind them, with `panics` and `panic_log_variance`.

        Raises:
            TypeError: if the model has no parameter of a given name.
            ValueError: if there are too few assets, or a given value has the wrong shape or lies
                outside its valid range.
            TooLargeError: if there are too many regimes, or the result would not fit in memory.
        """
        seed = resolve_seed(seed)
        calm = super().simulate(days, assets, seed=seed, covariates=covariates, **given)
        parameters = calm.parameters
        dates, names = calm.returns.axes
        factor_names = calm.factors.columns

        generator = random_stream(seed, "panics")
        group = group_of(self.panic, PANIC, factor_names)
        panic_h, panic_factors = draw_process(group, parameters, len(dates), generator)
        struck = self._draw_panics(len(dates), len(names), parameters["stay"], generator)
        parameters["panicking"] = struck[-1]

        loadings = parameters["loadings"]
        added = loadings @ parameters["premium"] + struck * (panic_factors @ loadings.T)
        return replace(
            calm,
            returns=calm.returns + added.numpy(),
            panics=pd.DataFrame(struck.bool().numpy(), dates, names),
            panic_log_variance=pd.DataFrame(panic_h.numpy(), dates, factor_names),
        )

    def _draw_panics(self, days: int, assets: int, stay: Tensor, generator: Generator) -> Tensor:
        """Draw the diagonal of each day's D_t, as (days, assets) zeros and ones."""
        members = members_of(assets, self.max_panic)
        regimes = [torch.randint(len(members), (), generator=generator, device="cpu")]
        for _ in range(days - 1):
            regimes.append(next_regime(regimes[-1], stay, len(members), generator))
        return selectors_of(members[torch.stack(regimes)], assets)

    def _traits(self) -> ModelTraits:
        return ModelTraits(kind="panic", factors=self.factors, has_mean=True)

    def _groups(self, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
        residuals = ProcessGroup(RESIDUAL, assets)
        factors = group_of(self.factor, FACTOR, factor_names)
        return ProcessGroups([residuals, factors, group_of(self.panic, PANIC, factor_names)])

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        if observed.shape[1]:
            raise ValueError("observed_factors need a FactorSV")
        self._check_regimes(len(assets))
        factor_names = name_factors(self.factors)
        leader_scale = scale[: self.factors]
        structure = Structure(
            groups=self._groups(assets, factor_names),
            specs={},
            domains={"stay": _PROBABILITY},
            zeros=restrictions_of(self.loadings, assets, self.factors).zeros,
            factor_scale=leader_scale,
            factor_names=factor_names,
            pattern="unit-lower",
            anchors=tuple(range(self.factors)),
        )
        constant_variance = SV(mu=by_name(self, "mu", assets), phi=0, sigma=0)
        add_process_specs(structure, constant_variance, RESIDUAL, scale)
        add_process_specs(structure, self.factor, FACTOR, leader_scale)
        add_process_specs(structure, self.panic, PANIC, leader_scale)
        typical_loadings = scale[:, None] / leader_scale
        structure.specs["loadings"] = loadings_spec(
            self.loadings, assets, typical_loadings, with_level=self.factors
        )

        one = scale.new_ones(())
        defaults = {"premium": Normal(0, leader_scale), "stay": Uniform(0 * one, one)}
        for name, default in defaults.items():
            given = by_name(self, name, factor_names)
            if given is None:
                given = default
            domain = structure.domains.get(name, REAL)
            structure.specs[name] = resolve(name, given, structure.shape(name), domain)
        return structure

    def _check_regimes(self, assets: int) -> None:
        """Raise unless the filter can list every set of at most `max_panic` assets."""
        if self.max_panic >= assets:
            raise ValueError(
                f"a panic spares some assets, so max_panic must be below their number, {assets}, "
                f"not {self.max_panic}"
            )
        count = 1
        subsets = 1  # of the present size
        for size in range(self.max_panic):
            subsets = subsets * (assets - size) // (size + 1)
            count += subsets
        if count > MOST_REGIMES:
            text = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
            raise TooLargeError(
                f"panics of up to {self.max_panic:,} among {assets:,} assets make {text} regimes, "
                f"and the limit is {MOST_REGIMES:,}. Lower max_panic, or use fewer assets"
            )


def _checked_gaussian_process(name: str, process: object) -> SV:
    sv = checked_process(name, process)
    if sv.tails != "normal" or sv.leverage or sv.initial_variance is not None:
        raise ValueError(
            f"the {name} process of a PanicFSV cannot have heavy tails, leverage or an "
            "initial_variance. A FactorSV can"
        )
    return sv


def _checked_unit_lower(loadings: object) -> Loadings:
    if loadings is None:
        return Loadings(restrict="unit-lower")
    if not isinstance(loadings, Loadings):
        raise TypeError(f"loadings must be a Loadings(prior), not {loadings!r}")
    other_pattern = pattern_of(loadings) not in ("none", "unit-lower")
    if other_pattern or loadings.anchors is not None or isinstance(loadings.prior, NormalGamma):
        raise ValueError(
            "the loadings of a PanicFSV are 'unit-lower', with no anchors and no NormalGamma prior"
        )
    result = copy.deepcopy(loadings)
    result.restrict = "unit-lower"
    return result
