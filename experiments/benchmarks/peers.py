"""The benchmark model in other software."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch import Tensor

from benchmarks.common import FACTORS

# Running moments are switched off, which is the package's fastest setting.
_SWEEPS = """
y <- as.matrix(read.csv("{path}"))
run <- function(sweeps) factorstochvol::fsvsample(
  y, factors = {factors}, draws = sweeps, burnin = 0, quiet = TRUE, runningstore = 0,
  priormu = c(0, sqrt(10)), priorphiidi = c(20, 1.5), priorphifac = c(20, 1.5),
  priorsigmaidi = 1, priorsigmafac = 1, priorfacloadtype = "normal", priorfacload = 1)
timed <- function(sweeps) system.time(run(sweeps))[["elapsed"]]
invisible(run(2))
cat((timed({sweeps} + 2) - timed(2)) / {sweeps})
"""


def factorstochvol_version() -> str | None:
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("factorstochvol")))']
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout or None


def factorstochvol_sweep(returns: pd.DataFrame, sweeps: int) -> float:
    """Seconds a sweep, without the time to start R or to set the sampler up."""
    with tempfile.TemporaryDirectory() as directory:
        path, script = Path(directory, "returns.csv"), Path(directory, "sweeps.R")
        returns.to_csv(path, index=False)
        script.write_text(_SWEEPS.format(path=path, factors=FACTORS, sweeps=sweeps))
        return float(subprocess.check_output(["Rscript", script], text=True))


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
