"""Simulation-based calibration of the exact engines (Talts and others, 2018).

Each replication draws parameters from the prior and returns from the model, and fits them through
`fit`. If the posterior is right, the rank of the truth among its draws is uniform. The status is 1
if an engine fails, or if a control passes.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmarks.common import fit
from benchmarks.page import DOCS, publish
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor
from torch.distributions import Beta, Gamma, HalfNormal, Normal

import torchfsv as fsv
from torchfsv.mcmc import STATE_SAMPLERS

DAYS = 100
DRAWS = 63
BINS = 8
# The chance that a right engine fails one study.
LEVEL = 0.002


@dataclass(frozen=True)
class Study:
    """The columns of an `SV` are independent, so one fit holds all its replications."""

    model: fsv.SV | fsv.FactorSV | fsv.PanicFSV
    method: fsv.VB | fsv.MCMC | fsv.PMMH
    replications: int
    assets: int = 5
    wrong_model: fsv.SV | fsv.FactorSV | None = None
    """For a control, which is fitted with another prior than its data came from."""


def process(tails: str = "normal", leverage: bool = False, **other: Any) -> fsv.SV:
    """Every prior is stated, because the defaults depend on the data's scale."""
    priors: dict = {"mu": Normal(0, 0.7), "phi": Beta(20, 1.5), "sigma": HalfNormal(0.4)}
    priors |= {"nu": Gamma(4, 0.4)} if tails != "normal" else {}
    priors |= {"skew": Normal(-0.3, 0.5)} if tails == "skew-t" else {}
    priors |= {"rho": Beta(3, 5)} if leverage else {}
    return fsv.SV(tails, leverage, **priors | other)


def studies() -> dict[str, Study]:
    full = process("skew-t", True)
    plain = process()
    loadings = fsv.Loadings(Normal(0, 1))
    selecting = process("skew-t", True, rho=fsv.SpikeSlab(Beta(3, 5)), skew=fsv.SpikeSlab())
    common = fsv.SV(phi=Beta(20, 1.5), sigma=HalfNormal(0.3))
    panic = {"mu": Normal(-1, 0.5), "premium": Normal(0, 0.3), "stay": Beta(8, 2)}
    chain = fsv.MCMC(draws=DRAWS, warmup=300, chains=1, thin=15)
    found = {"`mixture`: Gaussian SV": Study(plain, chain, 2000)}
    for states, sampler in STATE_SAMPLERS.items():
        particles = 32 if sampler.particles > 32 else None
        method = replace(chain, states=states, particles=particles)
        found[f"`{states}`: skew t, leverage"] = Study(
            full, method, 500 if sampler.particles else 1000
        )
    chains = fsv.MCMC(draws=DRAWS // 3, warmup=300, chains=3, thin=15)
    factors = fsv.FactorSV(2, plain, plain, loadings)
    wide = process(sigma=HalfNormal(0.8))
    return found | {
        "MCMC: 2 Gaussian factors": Study(factors, replace(chains, loadings="conditional"), 200),
        "MCMC: 2 factors, t residuals, common volatility": Study(
            fsv.FactorSV(2, plain, process("t"), loadings, common_volatility=common), chains, 200
        ),
        "MCMC: 2 factors, skew t, leverage, selection, AR(1)": Study(
            fsv.FactorSV(2, selecting, selecting, loadings, fsv.AR(1, Normal(0, 0.15))), chains, 200
        ),
        "PMMH: SV with t tails": Study(
            process("t"), fsv.PMMH(draws=DRAWS, warmup=600, particles=32, chains=1, thin=25), 500
        ),
        "PMMH: `PanicFSV`": Study(
            fsv.PanicFSV(1, 1, plain, plain, fsv.Loadings(Normal(1, 0.3)), **panic),
            fsv.PMMH(draws=DRAWS // 7, warmup=600, particles=48, chains=7, thin=70),
            100,
            assets=3,
        ),
        "Control: an SV's prior of `sigma` 30% too wide": Study(
            plain, chain, 2000, wrong_model=process(sigma=HalfNormal(0.52))
        ),
        "Control: the factor model's twice too wide": Study(
            factors,
            replace(chains, loadings="conditional"),
            200,
            wrong_model=fsv.FactorSV(2, wide, wide, loadings),
        ),
    }


def quantities(values: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return functions of the draws, each (draws,), that ignore the factors' order and signs."""
    loadings = values["loadings"]
    own = (values["h_last"] + values.get("common_h_last", torch.zeros(1, 1))).exp()
    columns = loadings * (values["factor_h_last"][:, None] / 2).exp()
    found = {
        "variance": columns[:, 0].square().sum(1) + own[:, 0],
        "covariance": (columns[:, 0] * columns[:, 1]).sum(1),
        "loadings": loadings[:, -1].square().sum(1),
    }
    for name, x in values.items():
        if name.startswith("factor_") and x.dim() == 2:
            found[name] = (x.abs() if name in ("factor_rho", "factor_skew") else x).sum(1)
        elif name not in ("loadings", "lags", "panicking"):
            found[name] = x.reshape(len(x), -1)[:, -1]
    return found


def replications(study: Study, seed: int) -> Iterator[dict[str, Tensor]]:
    """For each fit, the truth and then the draws: (1 + draws, replications) for each quantity."""
    alone = isinstance(study.model, fsv.SV)
    for turn in range(1 if alone else study.replications):
        key = 2 * (1000 * seed + turn)
        truth = study.model.simulate(DAYS, study.replications if alone else study.assets, seed=key)
        model = study.wrong_model or study.model
        draws = fit(model, truth, study.method, key + 1).draws
        values = {
            name: torch.cat([x[None], draws[name].flatten(0, 1)])
            for name, x in truth.parameters.items()
        }
        yield values if alone else {name: x[:, None] for name, x in quantities(values).items()}


def ranks(study: Study, seed: int = 0) -> pd.DataFrame:
    """replications × quantities, from 0 to `DRAWS`. Ties, as at a spike, are broken at random."""
    fits = list(replications(study, seed))
    rng = np.random.default_rng(seed)
    found = {}
    for name in fits[0]:
        x = torch.cat([values[name] for values in fits], 1).numpy()
        if (x != x[0, 0]).any():
            found[name] = (x[1:] < x[0]).sum(0) + rng.integers(1 + (x[1:] == x[0]).sum(0))
    return pd.DataFrame(found)


def p_values(found: pd.DataFrame) -> pd.Series:
    """For each quantity, the least of three tests: of the ranks' mean, of their spread, and of
    equal bins. It is multiplied by the number of all the tests (Bonferroni)."""
    counts = [np.bincount(found[x] * BINS // (DRAWS + 1), minlength=BINS) for x in found]
    tests = [stats.chisquare(counts, axis=1).pvalue]
    centred = np.arange(DRAWS + 1) - DRAWS / 2
    for score in (centred, centred**2):
        z = stats.zscore(score)[found.to_numpy()].sum(0) / len(found) ** 0.5
        tests.append(2 * stats.norm.sf(abs(z)))
    return pd.Series(np.min(tests, 0) * np.size(tests), found.columns).clip(0, 1)


def figure(results: dict[str, pd.DataFrame]) -> Figure:
    """Each line is a quantity's distribution of ranks less the uniform."""
    result = Figure((12, 8), layout="constrained")
    grid = np.arange(-1, DRAWS + 1)
    axes = result.subplots(-(-len(results) // 4), 4).ravel()
    uniform = (grid + 1) / (DRAWS + 1)
    for ax, (name, found) in zip(axes, results.items(), strict=False):
        band = 2.576 * np.sqrt(uniform * (1 - uniform) / len(found))
        ax.fill_between(uniform, -band, band, color="0.87")
        ax.plot(uniform, (found.to_numpy()[..., None] <= grid).mean(0).T - uniform[:, None], lw=0.8)
        ax.set_title(name.replace("`", "").replace(": ", ":\n"), fontsize=9)
    for ax in axes[len(results) :]:
        ax.remove()
    result.supxlabel("Rank of the truth, as a share of the draws")
    result.supylabel("Cumulative share less the uniform's")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the studies whose names hold this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="into docs/calibration.md")
    arguments = parser.parse_args()
    # R-hat and ESS cannot pass on so few draws. The ranks are the check here.
    warnings.simplefilter("ignore", fsv.FSVWarning)
    results = {}
    rows = {}
    failed = False
    for name, study in studies().items():
        if arguments.only not in name:
            continue
        found = results[name] = ranks(study, arguments.seed)
        p = p_values(found)
        rows[name] = {
            "Replications": len(found),
            "Quantities": found.shape[1],
            "Least p": f"{p.min():.2g}",
            "Of": f"`{p.idxmin()}`" if p.min() < 1 else "",
            "Truth in the middle 75%": f"{((found >= 8) & (found < 56)).mean(axis=None):.1%}",
        }
        print(name, rows[name], flush=True)
        failed |= (p.min() < LEVEL) != (study.wrong_model is not None)
    partial = len(rows) < len(studies())
    publish("calibration.md", "calibration", pd.DataFrame(rows).T, arguments.write, partial)
    if arguments.write and not partial:
        figure(results).savefig(DOCS / "calibration.png", dpi=80)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
