"""Geweke's (2004) joint-distribution test, on thousands of independent chains at once.

Each chain starts at a draw of parameters, states and data from the model. It then alternates a
sweep with a fresh draw of the data. A right sampler leaves that joint distribution unchanged, and
the chains stay independent, so a two-sample test against new draws from the model has its exact
level. The model here is written out afresh, in the user's units.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from scipy import stats
from support import noise
from torch import distributions as d

import torchfsv as fsv
from torchfsv.inference import make_problem
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import plan_sweep
from torchfsv.mcmc._rows import SelectionRow
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._start import starting_point
from torchfsv.ops.internal import PROCESS_ROW

DAYS = 9
NAMES = ("mu", "phi", "sigma", "nu", "rho", "skew")
SELECTABLE = ("rho", "skew")
PHI_AND_SIGMA = [PROCESS_ROW["phi"], PROCESS_ROW["sigma"]]
USUAL = {"mu": d.Normal(0.5, 0.7), "phi": d.Beta(5, 2), "sigma": d.HalfNormal(0.6)}


@dataclass
class Case:
    """`process` and `factor` are arguments of `SV`, on top of `USUAL`."""

    assets: int = 2
    factors: int = 0
    process: dict = field(default_factory=dict)
    factor: dict = field(default_factory=dict)
    loadings: object = field(default_factory=lambda: d.Normal(0.3, 0.8))
    restrict: object = "none"
    mean: object = None
    observed: int = 0
    missing: bool = True
    anchors: list | None = None
    states: str = "mixture"
    particles: int | None = None
    loadings_draw: str = "conditional"
    common: dict | None = None


def arguments(given):
    usual = {k: v for k, v in USUAL.items() if k != "sigma" or "sigma2" not in given}
    tails = "skew-t" if "skew" in given else "t" if "nu" in given else "normal"
    return {"tails": tails, "leverage": "rho" in given} | usual | given


def draw_parameter(name, given, shape):
    if name == "sigma" and "sigma2" in given:
        return given["sigma2"].sample(shape).double().sqrt()
    spec = given.get(name, {"nu": 1e16, "rho": 0.0, "skew": 0.0}.get(name))
    spec = 1.0 if spec is None else spec  # a default, which the caller replaces
    spec = spec.slab if isinstance(spec, fsv.SpikeSlab) else spec
    if not isinstance(spec, d.Distribution):
        return torch.full(shape, spec, dtype=torch.float64)
    low, high = {"phi": (-1, 1), "rho": (-1, 1), "sigma": (0, np.inf), "nu": (2, np.inf)}.get(
        name, (-np.inf, np.inf)
    )
    if name == "phi" and "initial_variance" in given:
        low = -np.inf
        high = np.inf
    if name == "nu" and given.get("skew", 0) != 0:
        low = 4
    x = spec.sample((40 * shape.numel() + 100,)).double()
    x = 2 * x - 1 if isinstance(spec, d.Beta) and name in ("phi", "rho") else x
    return x[(x > low) & (x < high)][: shape.numel()].view(shape)


class Experiment:
    def __init__(self, case, chains, dtype):
        self.case = case
        self.chains = chains
        n = case.assets
        k = case.factors
        self.groups = [(arguments(case.process), n), (arguments(case.factor), k)]
        process, factor = (fsv.SV(**given) for given, _ in self.groups)
        model = fsv.FactorSV(
            k,
            factor,
            process,
            fsv.Loadings(case.loadings, case.restrict, anchors=case.anchors),
            case.mean,
            common_volatility=case.common is not None and fsv.SV(**case.common),
        )

        # These data give only the pattern of missing cells, the first lags and the units.
        self.first = noise(DAYS, n) * torch.linspace(0.7, 2, n)
        self.missing = torch.zeros(DAYS, n, dtype=torch.bool)
        if case.missing:
            self.missing[5] = self.missing[-1, 0] = self.missing[4, 0] = True
            self.missing[0, -1] = not isinstance(case.mean, fsv.AR)
        covariates = 2 * noise(DAYS, 2, seed=1) if isinstance(case.mean, fsv.Regression) else None
        observed = 1.5 * noise(DAYS, case.observed, seed=2) if case.observed else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fsv.FSVWarning)
            problem = make_problem(
                model, self.first.masked_fill(self.missing, torch.nan), covariates, observed
            )
        self.structure = problem.structure
        self.scale = problem.scale
        self.shared = self.structure.terms.shared(problem.covariates)
        self.lags = self.structure.terms.lags
        self.inputs = SweepInputs(problem)
        one = starting_point(self.inputs, 1, 0, None)
        for name in ("parameters", "coefficients", "h"):
            setattr(one, name, getattr(one, name).expand(chains, -1, -1))
        plan = plan_sweep(self.inputs, case.states, case.particles, case.loadings_draw)
        self.sampler = Sampler(self.inputs, plan, one, 0, 0, torch.device("cpu"))
        self.sampler.cast(dtype)
        self.sampler.needs_double = lambda: False

    def prior_draw(self):
        case = self.case
        chains = self.chains
        n = self.case.assets
        k = self.case.factors
        s = {
            name: torch.cat(
                [
                    draw_parameter(name, given, torch.Size([chains, count]))
                    for given, count in self.groups
                ],
                1,
            )
            for name in NAMES
        }
        for name in SELECTABLE:
            self.select(s, name)
        if case.restrict != "unit-lower" if isinstance(case.restrict, str) else True:
            s["mu"][:, n + case.observed + len(case.anchors or ()) :] = 0
        scaled = n + case.observed + len(case.anchors or ())
        for columns, given in ((slice(n), case.process), (slice(n, None), case.factor)):
            s["sigma"][:, columns] = self.default_sigma(given, s["phi"], s["sigma"])[:, columns]
        s["sigma"][:, :n] *= ~torch.tensor(case.process.get("constant", [False] * n))
        initial = torch.tensor(
            [
                given.get("initial_variance", np.nan)
                for given, count in self.groups
                for _ in range(count)
            ]
        )
        first = (s["phi"] ** 2 * initial + s["sigma"] ** 2).where(
            ~initial.isnan(), s["sigma"] ** 2 / (1 - s["phi"] ** 2)
        )
        h = [d.Normal(s["mu"], first.sqrt(), validate_args=False).sample()]
        for _ in range(DAYS - 1):
            h.append(s["mu"] + s["phi"] * (h[-1] - s["mu"]) + s["sigma"] * torch.randn_like(h[0]))
        s["h"] = torch.stack(h)
        s |= self.common_draw()
        s["omega"] = d.Gamma(s["nu"] / 2, s["nu"] / 2 - 1).sample((DAYS,)).where(s["nu"] < 1e15, 1)

        if isinstance(prior := case.loadings, fsv.NormalGamma):
            g = d.Gamma(prior.c, prior.d).sample(
                (chains, n, 1) if prior.by == "row" else (chains, 1, k)
            )
            s["variance"] = d.Gamma(prior.a, prior.a * g.double().expand(-1, n, k) / 2).sample()
            loadings = s["variance"].sqrt() * torch.randn_like(s["variance"])
        elif isinstance(prior, fsv.FactorScales):
            precision = d.Gamma(prior.df / 2, prior.df * prior.scale**2 / 2).sample((chains, 1, k))
            precision[..., : scaled - n] = 1
            s["variance"] = (self.scale[:, None] / self.structure.factor_scale) ** 2 / precision
            loadings = s["variance"].sqrt() * torch.randn_like(s["variance"])
        else:
            loadings = prior.sample((chains, n, k)).double()
        means = self.shared.shape[1] + self.lags
        coefficients = torch.zeros(chains, n, 0)
        if means:
            joint = isinstance(case.mean.prior, d.MultivariateNormal)
            coefficients = case.mean.prior.sample((chains, n) if joint else (chains, n, means))
        s["coefficients"] = torch.cat(
            [self.structure.restricted(loadings), coefficients.double()], 2
        )
        return self.with_new_data(s)

    def default_sigma(self, given, phi, sigma):
        """Where `given` leaves sigma to `FactorScales`, its stationary sd is half-normal."""
        if "sigma" not in given or given["sigma"] is not None:
            return sigma
        return d.HalfNormal(self.case.loadings.spread).sample(phi.shape) * (1 - phi**2).sqrt()

    def common_draw(self):
        """`g` is (days, chains, components), and 0 for the factors."""
        given = self.case.common or {"phi": 0.0, "sigma": 0.0}
        shape = torch.Size([self.chains, 1])
        phi, sigma = (draw_parameter(name, given, shape) for name in ("phi", "sigma"))
        sigma = self.default_sigma(given, phi, sigma)
        before = given.get("initial_variance", sigma**2 / (1 - phi**2))
        g = [before**0.5 * torch.randn_like(phi)] if self.case.common else [phi]
        for _ in range(DAYS):
            g.append(phi * g[-1] + sigma * torch.randn_like(phi) if self.case.common else phi)
        sharing = torch.arange(self.case.assets + self.case.factors) < self.case.assets
        return {"common phi": phi, "common sigma": sigma, "g": torch.stack(g[1:]) * sharing}

    def select(self, s, name):
        """Draws the inclusion probabilities, one for each `SpikeSlab` object, and the spikes."""
        chances = {}
        columns = []
        for given, count in self.groups:
            prior = given.get(name)
            chance = torch.ones(self.chains)
            if isinstance(prior, fsv.SpikeSlab):
                law = prior.inclusion
                drawn = law.sample((self.chains,)) if isinstance(law, d.Beta) else law * chance
                chance = chances.setdefault(id(prior), drawn)
            columns.append(chance[:, None].expand(-1, count))
        chance = s[f"{name} chance"] = torch.cat(columns, 1).double()
        s[name] = s[name] * (torch.rand_like(chance) < chance)

    def skew_terms(self, s):
        """The mean of z exp(-h / 2) given W, and its sd, as Li and Scharth (2018) write them."""
        nu = s["nu"]
        skew = s["skew"]
        mean = nu / (nu - 2)
        variance = 2 * nu**2 / ((nu - 2) ** 2 * (nu - 4))
        gamma = (mean + (skew**2 * variance).where(skew != 0, 0)).rsqrt()
        w = mean / s["omega"]
        return gamma * skew * (w - mean), gamma * w.sqrt()

    def shocks(self, s):
        x = s["h"] - s["mu"]
        eta = ((x[1:] - s["phi"] * x[:-1]) / s["sigma"]).where(s["sigma"] > 0, 0)
        return torch.cat([eta, 0 * eta[:1]])

    def mean_of(self, s, y, f, t):
        columns = [
            f[t][:, None].expand(-1, y.shape[2], -1),
            self.shared[t].expand(*y.shape[1:], -1),
        ]
        columns += [y[t - j][..., None] for j in range(1, self.lags + 1)]
        return (s["coefficients"] * torch.cat(columns, 2)).sum(2)

    def with_new_data(self, s):
        n = self.case.assets
        rho = (s["rho"] * (s["sigma"] > 0)).expand(DAYS, -1, -1).clone()
        rho[-1] = 0
        epsilon = rho * self.shocks(s) + (1 - rho**2).sqrt() * torch.randn_like(rho)
        mean, sd = self.skew_terms(s)
        z = ((s["h"] + s["g"]) / 2).exp() * (mean + sd * epsilon)
        y = self.first[:, None].repeat(1, self.chains, 1)
        f = z[..., n:]
        for t in range(self.lags, DAYS):
            y[t] = self.mean_of(s, y, f, t) + z[t, :, :n]
        return s | {"y": y, "f": f}

    def load(self, s):
        sampler = self.sampler
        inputs = self.inputs
        n = self.case.assets
        k = self.case.factors
        arrays = sampler.arrays
        sampler.view("parameters")[:] = torch.stack(
            [s["mu"] - inputs.log_unit, *(s[x] for x in NAMES[1:])]
        )
        sampler.view("log_variance")[:] = s["h"] - inputs.log_unit
        arrays["coefficients"][:, :n] = s["coefficients"] / inputs.unit
        if sampler.plan.heavy_tails:
            sampler.view("mixing")[:] = s["omega"]
        if self.case.common:
            sampler.view("common")[:] = s["g"]
            arrays["common_parameters"][:, PHI_AND_SIGMA] = torch.cat(
                [s["common phi"], s["common sigma"]], 1
            )
        if "variance" in s:
            arrays["loading_precision"][:] = inputs.unit[:, :k] ** 2 / s["variance"]
        for row, name in zip(sampler.view("selection"), SELECTABLE, strict=False):
            row[SelectionRow.LOG_ODDS] = s[f"{name} chance"].logit().nan_to_num(posinf=0)
        self.load_data(s)
        sampler.refresh()

    def load_data(self, s):
        inputs = self.inputs
        n = self.case.assets
        observed = self.case.observed
        y = s["y"] / inputs.size[:n]
        self.sampler.view("returns")[..., :n] = y.where(inputs.modelled[:, None], torch.nan)
        if self.lags:
            self.sampler.view("history")[..., :n] = y
        f = (s["f"] / inputs.size[n:]).transpose(0, 1)
        self.sampler.arrays["regressors"][..., :observed] = f[..., :observed]

    def state(self, s):
        sampler = self.sampler
        inputs = self.inputs
        n = self.case.assets
        s = s | dict(zip(NAMES, sampler.view("parameters").double().clone(), strict=True))
        s["mu"] = s["mu"] + inputs.log_unit
        s["h"] = sampler.view("log_variance").double() + inputs.log_unit
        s["coefficients"] = sampler.arrays["coefficients"][:, :n] * inputs.unit
        s["f"] = sampler.view("residuals")[..., n:].double() * inputs.size[n:]
        if sampler.plan.heavy_tails:
            s["omega"] = sampler.view("mixing").double().clone()
        for row, name in zip(sampler.view("selection"), SELECTABLE, strict=False):
            s[f"{name} chance"] = (
                row[SelectionRow.LOG_ODDS].double().sigmoid().where(row[SelectionRow.GROUP] > 0, 1)
            )
        if self.case.common:
            s["g"] = sampler.view("common").double().clone()
            values = sampler.arrays["common_parameters"][:, PHI_AND_SIGMA]
            s["common phi"], s["common sigma"] = values.split(1, 1)
        if self.lags:
            s["y"] = sampler.view("history")[..., :n].double() * inputs.size[:n]
        if "variance" in s:
            s["variance"] = (
                inputs.unit[:, : self.case.factors] ** 2 / sampler.arrays["loading_precision"]
            )
        return s

    def statistics(self, s):
        """Functions of parameters, states and data, each (chains, columns)."""
        n = self.case.assets
        days = slice(self.lags, None)
        fitted = torch.stack([self.mean_of(s, s["y"], s["f"], t) for t in range(DAYS)])
        seen = torch.nn.functional.pad(self.inputs.modelled, (0, self.case.factors), value=True)[
            :, None
        ]
        z = torch.cat([s["y"] - fitted, s["f"]], 2)
        e = (z * (-(s["h"] + s["g"]) / 2).exp()).where(seen, 0)[days]
        omega = s["omega"].where(seen, 1)[days]
        eta = self.shocks(s)[days]
        mean, sd = (x[days] for x in self.skew_terms(s))
        epsilon = ((e - mean) / sd).where(seen[days], 0)
        found = {name: s[name] for name in NAMES} | {
            "first h": s["h"][0],
            "last h": s["h"][-1],
            "eta squared": eta.square().sum(0),
            "epsilon": epsilon.sum(0),
            "epsilon squared": epsilon.square().sum(0),
            "epsilon against eta": (epsilon * eta).sum(0) * s["rho"].sign(),
            "epsilon against the fit": (epsilon[..., :n] * fitted[days].tanh()).sum(0),
            "factors against each other": (epsilon[..., n:-1] * epsilon[..., n + 1 :]).sum(0),
            "omega": omega.log().sum(0),
            "omega against nu": omega.log().square().sum(0) * s["nu"].clamp(max=1e3),
            "coefficients": s["coefficients"].flatten(1),
            "size of coefficients": s["coefficients"].abs().flatten(1),
            "loadings against the level": s["coefficients"][..., : self.case.factors]
            .square()
            .sum(1)
            * s["h"][..., n:].mean(0).exp(),
        }
        for name in SELECTABLE:
            # Ranks would tell a fixed chance from its rounding to float32.
            chance = s[f"{name} chance"].round(decimals=5)
            included = (s[name] != 0).double()
            found |= {
                f"{name} chance": chance,
                f"{name} included": included,
                f"{name} included against its chance": (included - 0.5) * (chance - 0.5),
            }
        found["skew against the errors"] = s["skew"] * e.clamp(-3, 3).pow(3).sum(0)
        found["omega against epsilon"] = s["skew"].sign() * (omega.log() * epsilon).sum(0)
        if self.case.common:
            g = s["g"][..., :1]
            own = (s["h"] - s["mu"])[..., :n]
            shocks = (g[1:] - s["common phi"] * g[:-1]) / s["common sigma"]
            found |= {name: s[name] for name in ("common phi", "common sigma")} | {
                "g": g[[0, 5, -1], :, 0].T,
                "g's shocks": shocks.square().sum(0),
                "g's shocks against eta": (shocks * self.shocks(s)[:-1, :, :n]).sum(0),
                "g against h": (g * own).sum(0),
                "g against mu": g.sum(0) * (s["mu"][:, :n] - 0.5),
                "g against the errors": (g[days] * (epsilon[..., :n].square() - 1)).sum(0),
            }
        if "variance" in s:
            found["variance"] = s["variance"][:, ~self.structure.zeros]
            loadings = s["coefficients"][..., : self.case.factors]
            found["loadings against their variance"] = (loadings**2 / s["variance"]).sum(1)
        found["spread"] = (s["sigma"] ** 2 / (1 - s["phi"] ** 2)).nan_to_num(posinf=0)
        return found


def p_values(case, chains, dtype=torch.float32, rounds=25, tamper=lambda sampler: None):
    """Of each statistic's rank and spread tests, times their number (Bonferroni)."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        experiment = Experiment(case, chains, dtype)
        s = experiment.prior_draw()
        experiment.load(s)
        for done in range(rounds):
            if done:
                s = experiment.with_new_data(s)
                experiment.load_data(s)
            tamper(experiment.sampler)
            experiment.sampler.sweep()
            previous = s
            s = experiment.state(s)
        ours = experiment.statistics(s)
        theirs = experiment.statistics(experiment.prior_draw())
    # A sampler that never moved would pass.
    for name in (*NAMES, "h", "coefficients"):
        varies = previous[name].flatten(0, -2).std(0) > 1e-5 if name in NAMES else slice(None)
        moved = ((s[name] - previous[name]).abs() > 1e-5)[..., varies]
        spiked = (s[name] == 0) & (previous[name] == 0)
        moved = moved[~spiked[..., varies]]
        assert not moved.numel() or moved.double().mean() > 0.3, name
    assert not case.common or ((s["g"] - previous["g"])[..., 0].abs() > 1e-5).double().mean() > 0.3
    found = {}
    for name, table in ours.items():
        for j, (a, b) in enumerate(zip(table.T.numpy(), theirs[name].T.numpy(), strict=True)):
            if b.std() > 1e-5 * (1 + abs(b.mean())):
                ranks = stats.rankdata(np.concatenate([a, b])) / (2 * chains) - 0.5
                for kind, x in (("rank", ranks), ("spread", ranks**2)):
                    if x.std() > 0:
                        found[f"{name} {j} {kind}"] = stats.ttest_ind(x[:chains], x[chains:]).pvalue
    return pd.Series(found).sort_values() * len(found)
