"""The simulation studies of Li and Scharth (2018), sections 4.1 and 4.2.

Their joint prior on sigma and rho is replaced by its inverse gamma on sigma², and a uniform rho.
The loadings' prior is the N(1, 1) that they are drawn from, unless --wide-prior is given.
Times are processor times.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from pyro.distributions import InverseGamma
from torch import Tensor
from torch.distributions import Beta, Gamma, Normal

import torchfsv as fsv

DAYS = 2000
ASSETS = 50
FACTORS = 8
TRUTH = {"phi": 0.95, "sigma": 0.15, "rho": -0.5, "mu": -9.0, "skew": -0.5, "nu": 20.0}
PARTICLES = {
    "pgas-eis": 10,
    "multi-move": None,
    "pg-eis": 10,
    "pgas-bootstrap": 64,
    "mixture": None,
}
# The share of components with leverage, and with skew.
SCENARIOS = {
    "aLE_aSK": (1, 1),
    "sLE_sSK": (0.5, 0.5),
    "nLE_nSK": (0, 0),
    "sLE_aSK": (0.5, 1),
    "aLE_sSK": (1, 0.5),
}
SERIES_AT_ONCE = 16
Tables = Iterator[pd.DataFrame]


def process(select: bool = False) -> fsv.SV:
    rho = Beta(1, 1)
    skew = Normal(0, 1)
    return fsv.SV(
        "skew-t",
        leverage=True,
        mu=Normal(-10, 5**0.5),
        phi=Beta(20, 1.5),
        sigma2=InverseGamma(2.5, 0.025),
        nu=Gamma(20, 1.25),
        rho=fsv.SpikeSlab(rho) if select else rho,
        skew=fsv.SpikeSlab(skew) if select else skew,
    )


def measure(
    model: fsv.SV | fsv.FactorSV, data: fsv.Simulation, states: str, draws: int, seed: int
) -> pd.DataFrame:
    """A row for each free parameter, from one chain."""
    method = fsv.MCMC(
        draws=draws, warmup=300, chains=1, thin=1, states=states, particles=PARTICLES[states]
    )
    start = time.process_time()
    found = fsv.fit(model, data, method, seed=seed, progress=False).draws
    seconds = time.process_time() - start
    # Independent series that are fitted together share the time.
    seconds /= data.returns.shape[1] if isinstance(model, fsv.SV) else 1
    tables = []
    for name in (*TRUTH, "loadings"):
        parts = [key for key in (name, f"factor_{name}") if key in found]
        if not parts:
            continue
        x = torch.cat([found[key][0].flatten(1) for key in parts], 1)
        truth = torch.cat([data.parameters[key].flatten() for key in parts])
        free = ((truth != 0) & (truth != 1)) | (name != "loadings")
        tables.append(describe(x[:, free], truth[free], seconds).assign(parameter=name))
    return pd.concat(tables).assign(sampler=states, replication=seed)


def describe(x: Tensor, truth: Tensor, seconds: float) -> pd.DataFrame:
    low, high = x.quantile(x.new_tensor([0.025, 0.975]), 0)
    with np.errstate(all="ignore"):
        size = array_stats.ess(x.T[:, None].numpy(), method="mean")
    columns = {"truth": truth, "mean": x.mean(0), "low": low, "high": high}
    columns |= {"zero": (x == 0).double().mean(0), "covered": (low <= truth) & (truth <= high)}
    table = pd.DataFrame({name: column.numpy() for name, column in columns.items()})
    return table.assign(
        error=table["mean"] - table["truth"], IF=len(x) / size, speed=size / seconds
    )


def until(seconds: float, most: int) -> Iterator[int]:
    """0, 1, ... while another turn as long as the average fits in the time. At least one."""
    start = time.process_time()
    for turn in range(most):
        if turn and (time.process_time() - start) * (turn + 1) / turn > seconds:
            return
        yield turn


def univariate(seconds: float, draws: int, samplers: list[str]) -> Tables:
    """At the paper's values, and with values from the prior, where 95% coverage is a theorem."""
    model = process()
    designs: dict[str, dict] = {"paper's values": TRUTH, "values from the prior": {}}
    cases = list(itertools.product(designs, samplers))
    end = time.process_time() + seconds
    for left, (design, states) in zip(range(len(cases), 0, -1), cases, strict=True):
        for turn in until((end - time.process_time()) / left, 512 // SERIES_AT_ONCE):
            data = model.simulate(DAYS, SERIES_AT_ONCE, seed=turn, **designs[design])
            yield measure(model, data, states, draws, turn).assign(design=design)


def factor_data(scenario: str, seed: int) -> fsv.Simulation:
    model = fsv.FactorSV(FACTORS, process(), process(), fsv.Loadings(Normal(1, 1), "unit-lower"))
    given: dict = model.simulate(1, ASSETS, seed=seed).parameters
    generator = torch.Generator().manual_seed(seed)
    for prefix in ("", "factor_"):
        given[prefix + "skew"] = -given[prefix + "skew"].abs()
        for name, share in zip(("rho", "skew"), SCENARIOS[scenario], strict=True):
            x = given[prefix + name]
            given[prefix + name] = x.where(torch.rand(x.shape, generator=generator) < share, 0)
    return model.simulate(DAYS, ASSETS, seed=seed, **given)


def factor(seconds: float, draws: int, samplers: list[str], wide_prior: bool) -> Tables:
    loadings = fsv.Loadings(Normal(0, 10**0.5) if wide_prior else Normal(1, 1), "unit-lower")
    model = fsv.FactorSV(FACTORS, process(True), process(True), loadings)
    for turn in until(seconds, 1000):
        scenario = list(SCENARIOS)[turn % len(SCENARIOS)]
        data = factor_data(scenario, turn)
        for states in samplers:
            yield measure(model, data, states, draws, turn).assign(design=scenario)


def overview(table: pd.DataFrame, by: list[str]) -> str:
    groups = table.groupby(by, sort=False)
    result = groups[["mean", "error", "low", "high", "covered"]].mean()
    result = result.rename(columns={"error": "bias", "covered": "coverage"})
    result["its se"] = (0.95 * 0.05 / groups.size()) ** 0.5
    result["RMSE"] = groups["error"].apply(lambda x: (x**2).mean() ** 0.5)
    result["MAD"] = groups["error"].apply(lambda x: x.abs().mean())
    with np.errstate(all="ignore"):
        result["correlation"] = groups.apply(lambda x: x["mean"].corr(x["truth"]))
    result[["median IF", "ESS a second"]] = groups[["IF", "speed"]].median()
    return result.assign(count=groups.size()).round(3).to_string()


def print_factor_tables(panel: pd.DataFrame) -> None:
    print(f"Tables 4 and 5\n{overview(panel, ['design', 'sampler', 'parameter'])}")
    print(f"\nAll scenarios\n{overview(panel, ['sampler', 'parameter'])}")
    selected = panel[panel["parameter"].isin(["rho", "skew"])]
    zero = selected.assign(truly_zero=selected["truth"] == 0).groupby(
        ["design", "parameter", "truly_zero", "sampler"]
    )["zero"]
    print("\nTable 6: the probability of 0")
    print(zero.agg(["min", "median", "max"]).round(2).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["univariate", "factor"])
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--draws", type=int, default=700)
    parser.add_argument("--states", nargs="+", default=list(PARTICLES), choices=PARTICLES)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--wide-prior", action="store_true", help="the paper's N(0, 10)")
    parser.add_argument("--csv", help="a file for every parameter's row, kept up to date")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", fsv.FSVWarning)

    settings = 60 * arguments.minutes, arguments.draws, arguments.states
    single = arguments.study == "univariate"
    table = pd.DataFrame()
    for rows in univariate(*settings) if single else factor(*settings, arguments.wide_prior):
        table = pd.concat([table, rows])
        if arguments.csv:
            table.to_csv(arguments.csv, index=False)
    if single:
        print(f"Table 2\n{overview(table, ['design', 'sampler', 'parameter'])}")
    else:
        print_factor_tables(table)


if __name__ == "__main__":
    main()
