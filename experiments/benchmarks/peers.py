"""The benchmark model in other software."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from benchmarks.common import FACTORS

# Running moments are switched off, which is the package's fastest setting.
_FACTOR_MODEL = f"""
run <- function(draws, warmup = 0) factorstochvol::fsvsample(
  y, factors = {FACTORS}, draws = draws, burnin = warmup, quiet = TRUE, runningstore = 0,
  priormu = c(0, sqrt(10)), priorphiidi = c(20, 1.5), priorphifac = c(20, 1.5),
  priorsigmaidi = 1, priorsigmafac = 1, priorfacloadtype = "normal", priorfacload = 1)
invisible(run(2))
"""


@functools.cache
def r_version(package: str) -> str | None:
    """None if R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f'cat(format(packageVersion("{package}")))']
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def python_version(package: str, python: str = sys.executable) -> str | None:
    command = [python, "-c", f"from importlib.metadata import *; print(version('{package}'))"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def versions(python: str) -> str:
    """`python` is the one for `particles`."""
    found = {name: r_version(name) for name in ("factorstochvol", "stochvol")}
    found["particles"] = python_version("particles", python)
    packages = ("pyro-ppl", "multiarch", "squeeze-kernel", "precise", "skfolio", "pandas")
    found |= {name: python_version(name) for name in packages}
    return ", ".join(f"{name} {version or '(not installed)'}" for name, version in found.items())


def _run_r(returns: pd.DataFrame, code: str) -> np.ndarray:
    """Runs code that reads the matrix `y` and sets `result`, a vector of numbers."""
    with tempfile.TemporaryDirectory() as directory:
        returns.to_csv(Path(directory, "y.csv"), index=False)
        prelude = """set.seed(1); y <- as.matrix(read.csv("y.csv"))
timed <- function(work) system.time(work)[["elapsed"]]"""
        Path(directory, "run.R").write_text(
            f'{prelude}\n{code}\nwriteBin(as.double(result), "out")'
        )
        subprocess.run(["Rscript", "run.R"], cwd=directory, check=True)
        return np.fromfile(Path(directory, "out"))


def factorstochvol_sweep(returns: pd.DataFrame, sweeps: int) -> float:
    """Seconds a sweep, without the time to start R or to set the sampler up. NaN without it."""
    if not r_version("factorstochvol"):
        return np.nan
    code = f"result <- (timed(run({sweeps} + 2)) - timed(run(2))) / {sweeps}"
    return float(_run_r(returns, _FACTOR_MODEL + code)[0])


def factorstochvol_draws(
    returns: pd.DataFrame, draws: int, warmup: int
) -> tuple[float, dict[str, Tensor]]:
    """The seconds that one chain takes, and its draws, named and shaped as ours."""
    code = f"""seconds <- timed(fit <- run({draws}, {warmup}))
result <- c(seconds, fit$para, fit$logvar, fit$facload)"""
    assets = returns.shape[1]
    count = assets + FACTORS
    sizes = [1, 3 * count * draws, count * draws, assets * FACTORS * draws]
    seconds, process, h, loadings = torch.from_numpy(_run_r(returns, _FACTOR_MODEL + code)).split(
        sizes
    )
    named = dict(
        zip(
            ("mu", "phi", "sigma"),
            process.view(1, draws, count, 3)[:, :, :assets].unbind(3),
            strict=True,
        )
    )
    named["h_last"], named["factor_h_last"] = h.view(1, draws, count).tensor_split([assets], 2)
    return float(seconds), named | {"loadings": loadings.view(1, draws, FACTORS, assets).mT}


def stochvol_draws(y: pd.Series, sampler: str, draws: int, warmup: int) -> tuple[float, Tensor]:
    """The seconds of one chain with the default priors, and its parameters, (1, draws, count)."""
    code = f"""invisible(loadNamespace("stochvol"))
seconds <- timed(fit <- stochvol::{sampler}(
  y[, 1], draws = {draws}, burnin = {warmup}, quiet = TRUE, keeptime = "last"))
result <- c(seconds, as.matrix(stochvol::para(fit))[, stochvol::sampled_parameters(fit)])"""
    result = torch.from_numpy(_run_r(y.to_frame(), code))
    return float(result[0]), result[1:].view(1, -1, draws).mT


def particles_filter(
    python: str, y: np.ndarray, phi: float, sigma: float, particles: int
) -> tuple[float, float]:
    """The least seconds of three bootstrap filters of `particles`, and their mean log-likelihood.

    The package needs an older NumPy, so it runs in its own Python. NaN if that lacks it.
    """
    code = f"""import sys, time, numpy, particles
from particles import state_space_models as models
y, model = numpy.loadtxt(sys.stdin), models.StochVol(mu=0, rho={phi}, sigma={sigma})
for _ in range(4):
    run = particles.SMC(fk=models.Bootstrap(ssm=model, data=y), N={particles}, collect="off")
    start = time.perf_counter()
    run.run()
    print(time.perf_counter() - start, run.logLt)"""
    if not python_version("particles", python):
        return np.nan, np.nan
    text = "\n".join(map(str, y))
    options = os.environ | {"OMP_NUM_THREADS": "1"}
    # -I keeps this directory's modules from hiding the package.
    output = subprocess.check_output([python, "-I", "-c", code], input=text, text=True, env=options)
    seconds, likelihoods = np.loadtxt(output.splitlines())[1:].T  # the first run compiles
    return seconds.min(), likelihoods.mean()


def dcc_scores(
    past: pd.DataFrame, future: pd.DataFrame, levels: tuple[float, ...] = (0.01, 0.05)
) -> pd.DataFrame:
    """multiarch's GJR-DCC with t errors, fitted once. The columns are as in `Backtest.scores`."""
    import multiarch

    model = multiarch.DCC(past, vol="gjr", dist="t", mean="zero")
    fitted = model.fit(se=None)
    days = len(future)
    whole = fitted.apply(pd.concat([past, future]), sigma2_0=fitted.sigma2_0)
    equal = np.full(past.shape[1], 1 / past.shape[1])
    covariances = np.asarray(whole.conditional_covariance)[-days:]
    weights = np.linalg.solve(covariances, equal[None, :, None])[..., 0]
    columns = {
        "log_score": np.asarray(whole.loglik_obs)[-days:],
        "portfolio_return": future @ equal,
        "minimum_variance_return": (future * weights).sum(axis=1) / weights.sum(1),
    }
    for level in levels:
        risk = whole.value_at_risk_path(equal, level)["VaR"]
        columns[f"value_at_risk_{level:g}"] = risk.to_numpy()[-days:]
    return pd.DataFrame(columns, future.index)


def _pyro_model(y: Tensor) -> None:
    """With the factors integrated out, and the paths' prior vectorised over days."""
    days, assets = y.shape
    count = assets + FACTORS
    mu = pyro.sample("mu", dist.Normal(0.0, 10**0.5).expand([assets]).to_event())
    phi = 2 * pyro.sample("unit_phi", dist.Beta(20.0, 1.5).expand([count]).to_event()) - 1
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0).expand([count]).to_event())
    loadings = pyro.sample("loadings", dist.Normal(0.0, 1.0).expand([assets, FACTORS]).to_event())
    h = pyro.sample("h", dist.Normal(0.0, 1.0).expand([days, count]).to_event().mask(False))
    x = h - torch.nn.functional.pad(mu, (0, FACTORS))
    first = dist.Normal(0.0, sigma / (1 - phi**2).sqrt()).log_prob(x[0]).sum()
    pyro.factor("paths", first + dist.Normal(phi * x[:-1], sigma).log_prob(x[1:]).sum())
    columns = loadings * (h[:, None, assets:] / 2).exp()
    law = dist.LowRankMultivariateNormal(y.new_zeros(assets), columns, h[:, :assets].exp())
    pyro.sample("y", law.to_event(), obs=y)


def pyro_autonormal(returns: pd.DataFrame, steps: int) -> float:
    """Trains Pyro's mean-field guide, and returns the mean ELBO of its last steps."""
    y = torch.tensor(returns.to_numpy(), dtype=torch.float32)
    days, assets = y.shape
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    _, singular, directions = torch.linalg.svd(y / days**0.5, full_matrices=False)
    start = {
        "mu": torch.zeros(assets),
        "unit_phi": torch.full((assets + FACTORS,), 0.9),
        "sigma": torch.full((assets + FACTORS,), 0.5),
        "loadings": (directions.T * singular)[:, :FACTORS].contiguous(),
        "h": torch.zeros(days, assets + FACTORS),
    }
    guide = AutoNormal(_pyro_model, init_loc_fn=init_to_value(values=start))
    optimiser = pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.05 ** (1 / steps)})
    svi = SVI(_pyro_model, guide, optimiser, Trace_ELBO())
    with pyro.validation_enabled(False):
        losses = [svi.step(y) for _ in range(steps)][-20:]
    return -sum(losses) / len(losses)
