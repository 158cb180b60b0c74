"""Every engine on the ECB's whole history and on a ragged panel of stocks, with checks.

Each fit leaves out the last days, which `update` then takes in. The fit and each update must pass
the checks of `faults`. The status is 1 if any fails.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmarks.common import fit, parser, read_returns, static_model
from benchmarks.page import publish

import torchfsv as fsv
from torchfsv.data import ecb_rates, fittable
from torchfsv.mcmc import STATE_SAMPLERS

FACTORS = 4
NEW_DAYS = 20
HORIZON = 10
WINDOWS = (20, 60)
# How many times higher or lower than the recent realised figure a forecast may be.
VOLATILITY_FACTOR = 3
RISK_FACTOR = 2
# The same for a series' volatility on days without it, against its own peak. This is looser, since
# the series may load on a factor that was wild before it began.
UNSEEN_FACTOR = 10
# Of the families of Gunawan, Kohn and Nott, which take up to 28,800 if left to converge.
STEPS = {"ecb": 4000, "us20": 1000}
# For the engines that cannot take a whole panel: a leader, then awkward columns.
FEW = {"ecb": ["USD", "CHF", "DKK", "ISK", "TRL"], "us20": ["JPM", "AAPL", "RRC", "FB", "BABA"]}


@dataclass(frozen=True)
class Run:
    model: fsv.SV | fsv.FactorSV | fsv.PanicFSV
    method: fsv.VB | fsv.MCMC | fsv.PMMH
    updates: tuple[str, ...] = ("filter",)
    few: bool = False


def runs(panel: str = "ecb") -> dict[str, Run]:
    full_sv = fsv.SV("skew-t", leverage=True)
    plain = fsv.FactorSV(FACTORS)
    full = fsv.FactorSV(FACTORS, full_sv, full_sv)
    static = static_model(FACTORS)
    both = ("filter", "vb")
    found = {
        "sites, Gaussian": Run(plain, fsv.VB(), both),
        "sites, static": Run(static, fsv.VB(), both),
        "sites, skew t and leverage": Run(full, fsv.VB(steps=400), both),
        "sites, SV": Run(fsv.SV("t"), fsv.VB(), both),
        "sites, few": Run(fsv.FactorSV(1), fsv.VB(), ("exact",), few=True),
        "refined, static": Run(static, fsv.VB(steps=400, refine=True)),
    }
    for family in ("q1", "q2", "q3", "mean-field"):
        found[family] = Run(plain, fsv.VB(family, STEPS[panel]), both)
    for states in STATE_SAMPLERS:
        particles = 32 if states == "pgas-bootstrap" else None
        found[f"{states}, Gaussian"] = Run(
            plain,
            fsv.MCMC(draws=100, warmup=100, chains=2, thin=1, states=states, particles=particles),
        )
    chains = fsv.MCMC(draws=100, warmup=100, chains=2)
    return found | {
        "mixture, static": Run(static, chains),
        "mixture, skew t and leverage": Run(full, chains),
        "multi-move, skew t and leverage": Run(
            full, fsv.MCMC(draws=100, warmup=100, chains=2, thin=1, states="multi-move")
        ),
        "mixture, SV": Run(fsv.SV(), chains),
        "PMMH, SV": Run(fsv.SV("t"), fsv.PMMH(draws=100, warmup=100, particles=32, chains=2)),
        "PMMH, PanicFSV": Run(
            fsv.PanicFSV(1, 1), fsv.PMMH(draws=150, warmup=150, particles=256, chains=2), few=True
        ),
    }


def panels(data: Path) -> dict[str, pd.DataFrame]:
    """The kroon never moved against the euro, and `fit` refuses a constant column."""
    rates = 100 * fsv.log_returns(ecb_rates())
    rates.loc["2018-02-01", "ISK"] = np.nan  # it spans the nine years without a rate
    return {"ecb": rates.loc[:, fittable(rates)], "us20": read_returns(data / "us20_ragged.csv.gz")}


def stuck(posterior: fsv.Posterior, run: Run) -> Iterator[str]:
    """The values that some chain never moved, among those that the model leaves free."""
    fixed = {"phi", "sigma"} if isinstance(run.model, fsv.PanicFSV) else {"factor_mu", "common_mu"}
    for name, x in posterior.draws.items():
        if name not in fixed | {"panicking"}:
            still = (x == x[:, :1]).all(1) & ((x[:, 0] != 1) | (name != "loadings"))
            if still.any():
                yield f"{int(still.sum())} of {name} never moved"


def faults(posterior: fsv.Posterior, returns: pd.DataFrame) -> tuple[list[str], np.ndarray]:
    """What is wrong; and the largest factors, of a live series' forecast and on unseen days."""
    forecast = posterior.forecast(HORIZON)
    recent = returns[-max(WINDOWS) :].dropna(axis=1)
    volatility = forecast.volatility()
    numbers = [*posterior.draws.values(), posterior.volatility(), volatility, forecast.sample(100)]
    if not all(np.isfinite(np.asarray(x)).all() for x in [*numbers, posterior.elbo or 0]):
        return ["not finite"], np.full(2, np.nan)

    # One jump can dominate either window, so a forecast may lie anywhere between the two.
    realised = pd.DataFrame([recent[-days:].pow(2).mean() ** 0.5 for days in WINDOWS])
    live = volatility[recent.columns]
    off = np.maximum(live.max() / realised.max(), realised.min() / live.min())
    found = [f"{name} is off by {x:.3g}" for name, x in off[off > VOLATILITY_FACTOR].items()]
    peak = returns.pow(2).rolling(max(WINDOWS)).mean().max() ** 0.5
    unseen = posterior.volatility().where(returns.isna()).max().fillna(0) / peak
    for excess, limit in ((unseen, UNSEEN_FACTOR), (volatility.max() / peak, VOLATILITY_FACTOR)):
        found += [f"{name} is {x:.3g} times its peak" for name, x in excess[excess > limit].items()]

    # An SV has no correlations, so its portfolio is one series.
    held = recent.iloc[:, :1] if isinstance(posterior.model, fsv.SV) else recent
    weights = pd.Series(1 / held.shape[1], held.columns)
    normal = 2.326 * (HORIZON * (held @ weights).pow(2).mean()) ** 0.5
    risk = forecast.value_at_risk(weights, 0.01) / normal
    if not 1 / RISK_FACTOR < risk < RISK_FACTOR:
        found.append(f"VaR is {risk:.3g} times the realised")
    if any(
        np.linalg.eigvalsh(x)[0] <= 0 for x in (posterior.correlation(), forecast.correlation())
    ):
        found.append("not positive definite")
    return found, np.array([off.max(), unseen.max()])


def examine(run: Run, returns: pd.DataFrame) -> tuple[list[str], np.ndarray]:
    past = returns[:-NEW_DAYS]
    new = returns[-NEW_DAYS:]
    posterior = fit(run.model, past, run.method)
    found, worst = faults(posterior, past)
    found += stuck(posterior, run)
    for kind in run.updates:
        later = posterior.update(new, kind)
        more, off = faults(later, returns)
        if kind != "vb" and not np.isfinite(later.log_scores()["log_score"]).all():
            more.append("a log score is not finite")
        found += [f"{kind}: {x}" for x in more]
        worst = np.maximum(worst, off)
    return found, worst


def summary(found: list[str]) -> str:
    return f"{found[0]}, and {len(found) - 1} more" if found[1:] else "".join(found) or "None"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--panels", nargs="+", default=list(FEW), choices=FEW)
    options.add_argument("--runs", nargs="+", default=list(runs()), choices=runs())
    options.add_argument("--write", action="store_true", help="into docs/calibration.md")
    arguments = options.parse_args()
    tables = panels(arguments.data)
    failed = False
    for panel in arguments.panels:
        rows = {}
        for name in arguments.runs:
            run = runs(panel)[name]
            returns = tables[panel][FEW[panel]] if run.few else tables[panel]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    found, worst = examine(run, returns)
                except (FloatingPointError, torch.linalg.LinAlgError) as error:
                    found = [repr(error)]
                    worst = np.full(2, np.nan)
            kinds = sorted({x.category.__name__.removesuffix("Warning") for x in caught})
            rows[name] = {
                "Forecast": float(worst[0]),
                "Unseen": float(worst[1]),
                "Warnings": ", ".join(kinds),
                "Faults": summary(found),
            }
            print(panel, name, rows[name], flush=True)
            failed |= bool(found)
        partial = len(rows) < len(runs())
        publish("calibration.md", panel, pd.DataFrame(rows).T, arguments.write, partial)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
