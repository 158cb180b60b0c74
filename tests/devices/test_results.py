"""All that follows a fit is the same on a GPU, and whatever torch's default device is."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import pytest
import torch
from pretend_gpu import pretend_gpu
from same_on_devices import (
    GPU,
    arrays_of,
    assert_same,
    check_on_all_devices,
    check_under_meta,
    essentials,
    short_runs,
)
from support import dated, fit, market

import torchfsv as fsv
from torchfsv._utils import RunFile

pytestmark = short_runs

RETURNS = dated(market(32, 4, 1).returns)
EARLIER = RETURNS[:30]
LATER = RETURNS[30:].copy()
LATER.iloc[0, 1] = float("nan")

ENGINES = {
    "vb": (fsv.FactorSV(1, fsv.SV("t"), mean=fsv.AR(1)), fsv.VB(steps=3, draws=10)),
    "mcmc": (fsv.FactorSV(1, fsv.SV("skew-t", True), common_volatility=True), fsv.MCMC(4, 2, 2)),
    "pmmh": (fsv.PanicFSV(1, 1), fsv.PMMH(4, 2, particles=16, chains=2)),
    "sequential": (fsv.DynamicFSV(2), fsv.Sequential(2)),
}
KERNELS = {
    "vb": "path_forward",
    "mcmc": "sweep",
    "pmmh": "panic_filter",
    "sequential": "dynamic_forward",
}


def run(engine, device=None, **settings):
    model, method = ENGINES[engine]
    return fit(model, EARLIER, replace(method, **settings), device=device)


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """Opens an engine's fit anew, so that no result comes from an earlier run's cache."""
    folder = tmp_path_factory.mktemp("fits")

    @cache
    def path_of(engine):
        run(engine).save(folder / engine)
        return folder / engine

    return lambda engine: fsv.load(path_of(engine))


@pytest.mark.parametrize(
    ("engine", "options", "kernel"),
    [
        ("vb", {}, "fast_filter"),
        ("vb", {"method": "exact", "particles": 16}, "joint_filter"),
        ("vb", {"method": "vb"}, "path_forward"),
        ("mcmc", {}, "fast_filter"),
        ("mcmc", {"method": "exact", "particles": 16}, "joint_filter"),
        ("pmmh", {}, "panic_filter"),
        ("pmmh", {"method": "exact", "particles": 32}, "panic_filter"),
        ("sequential", {}, "dynamic_forward"),
        ("sequential", {"method": "vb"}, "dynamic_backward"),
    ],
)
def test_an_update(loaded, tmp_path, engine, options, kernel):
    def work(device):
        updated = loaded(engine).update(LATER, device=device, **options)
        updated.save(tmp_path / "updated")
        return essentials(updated), updated.log_scores(), essentials(fsv.load(tmp_path / "updated"))

    check_on_all_devices(work, [kernel])


def test_an_update_with_a_new_asset(loaded):
    def work(device):
        wider = LATER.assign(new=[0.5, -1.0])
        return essentials(loaded("sequential").update(wider, new_assets="add", device=device))

    check_on_all_devices(work, ["dynamic_forward"])


def views_of(posterior):
    return [
        posterior.summary(),
        posterior.log_variance(),
        posterior.factors(),
        posterior.loadings(),
        posterior.correlation(),
        posterior.covariance_draws(),
        posterior.residuals(),
    ]


def risks_of(forecast):
    return [
        forecast.mean(),
        forecast.volatility(),
        forecast.correlation(2),
        forecast.covariance_draws(),
        forecast.sample(2, seed=0),
        forecast.value_at_risk(),
        forecast.expected_shortfall(compounded=True, scale=100),
        forecast.contributions(measure="value_at_risk"),
        forecast.attribution(),
        forecast.factor_form(),
    ]


def everything_of(posterior):
    forecast = posterior.forecast(2, scenarios=1000, seed=0)
    return [
        views_of(posterior),
        risks_of(forecast),
        risks_of(forecast.conditional({"s0": -1.0})),
        forecast.log_prob(LATER),
        forecast.precision(),
        forecast.precision_draws(),
        forecast.minimum_variance_weights(long_only=True),
        forecast.target_return_weights(0.1, expected=[0.0, 0.1, 0.2, 0.3]),
        forecast.distribution().log_prob(torch.ones(4, device="cpu")),
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_results_and_forecasts_ignore_the_default_device(loaded, engine):
    check_under_meta(lambda: everything_of(loaded(engine)))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fit_on_a_gpu_leaves_it_for_good(loaded, tmp_path, engine):
    """Its file, its forecasts and an update without a `device` are those of a fit on the CPU."""

    def work(posterior):
        return arrays_of([views_of(posterior), essentials(posterior.update(LATER))])

    with pretend_gpu() as gpu:
        posterior = run(engine, GPU)
        assert gpu.kernels
        gpu.clear()
        found = work(posterior)
        posterior.save(tmp_path / "fit")
    assert gpu.kernels + gpu.operators + gpu.waits == []
    assert_same(found, work(loaded(engine)))
    assert_same(work(fsv.load(tmp_path / "fit")), found)


class Stopped(Exception):
    pass


def stop_after_a_checkpoint(engine, device, path):
    write = RunFile.write

    def write_and_stop(*arguments):
        write(*arguments)
        raise Stopped

    path.unlink(missing_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunFile, "write", write_and_stop)
        with pytest.raises(Stopped):
            run(engine, device, checkpoint=path, checkpoint_every=1e-9)


@pytest.mark.parametrize("engine", ["vb", "mcmc", "pmmh"])
def test_a_run_resumes_on_the_same_device_or_another(tmp_path, engine):
    path = tmp_path / "checkpoint"
    uninterrupted = arrays_of(dict(run(engine).draws))

    def work(device):
        for first, second in dict.fromkeys([(device, device), (device, None), (None, device)]):
            stop_after_a_checkpoint(engine, first, path)
            draws = dict(run(engine, second, checkpoint=path).draws)
            assert_same(arrays_of(draws), uninterrupted)
        return draws

    check_on_all_devices(work, [KERNELS[engine]])


def test_the_default_device_may_be_set_before_the_import():
    program = """
import torch
torch.set_default_device("meta")
import torchfsv as fsv
model = fsv.FactorSV(1, fsv.SV("t"))
returns = model.simulate(30, 3, seed=0).returns
posterior = fsv.fit(model, returns, fsv.VB(steps=2, draws=10), seed=0, progress=False)
print(posterior.forecast(seed=0).distribution().variance.sum().item())
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    model = fsv.FactorSV(1, fsv.SV("t"))
    posterior = fit(model, model.simulate(30, 3, seed=0).returns, fsv.VB(steps=2, draws=10))
    assert float(result.stdout) == posterior.forecast(seed=0).distribution().variance.sum().item()
