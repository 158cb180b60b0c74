"""Every engine gives the CPU's fit on a GPU, and whatever torch's default device is."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from same_on_devices import check_on_all_devices, essentials, short_runs
from support import dated, fit, market, noise
from torch.distributions import Gamma, Laplace, MultivariateNormal

import torchfsv as fsv
from torchfsv import SV, FactorSV, Loadings
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.variational._structured import KINDS

pytestmark = short_runs

RETURNS = dated(market(30, 5, 1).returns)
RETURNS.iloc[:2, 1] = np.nan
RETURNS.iloc[9] = np.nan
OTHER = pd.DataFrame(noise(30, 1).numpy(), RETURNS.index, ["x"])

VB = fsv.VB(steps=3, draws=10)
MCMC = fsv.MCMC(4, 2, 2)
PMMH = fsv.PMMH(4, 2, particles=16, chains=2)


def everywhere(*arguments, **options):
    return FactorSV(1, SV(*arguments, **options), SV(*arguments, **options))


def network():
    layer = torch.nn.Linear(1, 5)
    layer.load_state_dict({"weight": noise(5, 1) / 10, "bias": torch.zeros(5)})
    return torch.nn.Sequential(layer, torch.nn.Dropout(0.1))


MODELS = {
    "series": SV(),
    "factors": FactorSV(2),
    "t tails": everywhere("t"),
    "skew and leverage": everywhere("skew-t", True),
    "common volatility": FactorSV(1, common_volatility=True),
    "constant variances": SV(constant=["s1"]),
    "initial variance": SV(initial_variance=1.0),
    "fixed values": FactorSV(1, SV(phi=0.9), SV(sigma2=Gamma(0.5, 0.5)), Loadings(np.ones((5, 1)))),
    "unit-lower": FactorSV(2, loadings=Loadings(restrict="unit-lower")),
    "auto": FactorSV(2, loadings=Loadings(restrict="auto")),
    "anchors": FactorSV(2, loadings=Loadings(anchors=["s3"])),
    "shrinkage": FactorSV(2, loadings=Loadings(fsv.NormalGamma())),
    "lags": FactorSV(1, mean=fsv.AR(1)),
    "regression": SV(mean=fsv.Regression(MultivariateNormal(torch.zeros(1), torch.eye(1)))),
    "observed factors": FactorSV(2),
    "other priors": FactorSV(1, None, SV(mu=Laplace(0.0, 1.0)), Loadings(Laplace(0.0, 1.0))),
    "network": FactorSV(1, mean=network()),
    "spikes": everywhere("skew-t", True, rho=fsv.SpikeSlab(), skew=fsv.SpikeSlab()),
    "series with everything": SV("skew-t", True, fsv.Constant()),
    "panics": fsv.PanicFSV(1, 1),
    "dynamic": fsv.DynamicFSV(2),
    "dynamic by default": fsv.DynamicFSV(fixed={"drift": 0}),
}
INPUTS = {
    "regression": {"covariates": OTHER},
    "network": {"covariates": OTHER},
    "observed factors": {"observed_factors": OTHER},
}
# The models that both VB and MCMC fit.
SHARED = list(MODELS)[: list(MODELS).index("other priors")]
# VB steps these without autograd, at a rate that CUDA's Adam takes only in float32.
EQUAL_TO_ROUNDING = {"factors", "unit-lower", "auto", "anchors"}


def check_fit(name, method, kernels, tolerance=0.0):
    inputs = INPUTS.get(name, {})
    future = OTHER.to_numpy()[:2] if "covariates" in inputs else None

    def work(device):
        return essentials(fit(MODELS[name], RETURNS, method, device=device, **inputs), future)

    check_on_all_devices(work, kernels, tolerance)


@pytest.mark.parametrize("name", [*SHARED, "other priors", "network"])
def test_variational_bayes(name):
    tolerance = 1e-5 if name in EQUAL_TO_ROUNDING else 0.0
    check_fit(name, VB, ["process_forward", "process_backward"], tolerance)


@pytest.mark.parametrize("family", KINDS)
def test_a_structured_family(family):
    check_fit("factors", replace(VB, family=family), ["normal"])


def test_a_refined_fit():
    check_fit("t tails", replace(VB, refine=True), ["path_forward", "sweep"])


@pytest.mark.parametrize("name", [*SHARED, "spikes"])
def test_mcmc(name):
    check_fit(name, MCMC, ["sweep"])


@pytest.mark.parametrize("states", STATE_SAMPLERS)
def test_a_state_sampler(states):
    check_fit("factors", replace(MCMC, states=states), ["sweep"])


def test_mcmc_that_starts_from_a_fit_and_keeps_everything():
    start = fit(MODELS["factors"], RETURNS, VB)
    check_fit("factors", replace(MCMC, start=start, keep="all", matrices=True), ["sweep"])


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("series", "particle_filter"),
        ("series with everything", "particle_filter"),
        ("panics", "panic_filter"),
    ],
)
def test_pmmh(name, kernel):
    check_fit(name, PMMH, [kernel])


@pytest.mark.parametrize("name", ["dynamic", "dynamic by default"])
def test_the_sequential_engine(name):
    check_fit(name, fsv.Sequential(2), ["dynamic_forward", "dynamic_backward"])


@pytest.mark.parametrize(("name", "method"), [("t tails", VB), ("dynamic", fsv.Sequential(1))])
def test_the_twins_which_serve_a_device_without_kernels(name, method):
    def work(device):
        with fsv.ops.use_backend("torch"):
            posterior = fit(MODELS[name], RETURNS[:14], method, device=device)
            return posterior.update(RETURNS[14:15], device=device).volatility()

    check_on_all_devices(work, [])


@pytest.mark.parametrize(("name", "method"), [("t tails", VB), ("factors", MCMC)])
def test_a_fit_that_reports_its_progress(tmp_path, name, method):
    def work(device):
        options = {"seed": 0, "device": device, "progress": True, "log_dir": tmp_path}
        return fsv.fit(MODELS[name], RETURNS, method, **options).volatility()

    check_on_all_devices(work, [])
