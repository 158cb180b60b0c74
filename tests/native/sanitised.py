"""Every kernel on every instruction set, for `make sanitise`. A finding ends the process."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import assert_usable, market, panic_market, pmmh, quick, sample

import torchfsv as fsv
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.ops import _backend
from torchfsv.ops._examples import examples, moved

FULL = fsv.SV("skew-t", leverage=True)
SELECTING = fsv.SV("skew-t", leverage=True, rho=fsv.SpikeSlab(), skew=fsv.SpikeSlab())
SHRUNK = fsv.Loadings(fsv.NormalGamma(), "lower")


def awkward(days, assets):
    """Return a panel with a late listing, a missing day, a zero and a wild day."""
    y = market(days, assets).returns.copy()
    y.iloc[:5, 0] = y.iloc[9] = np.nan
    y.iloc[11, 1] = 0
    y.iloc[12, 2] = 40
    return y


@pytest.fixture(autouse=True)
def _without_warnings(recwarn):
    """These runs are too short to converge."""


def test_the_build_is_sanitised():
    content = Path(_backend.extension.__file__).read_bytes()
    assert b"__asan_report_load" in content
    assert b"__ubsan_handle_" in content


def test_an_overrun_is_caught():
    code = """import numpy as np, torch
from torchfsv.ops._backend import launch
long = np.lib.stride_tricks.as_strided(np.ones(1000), (1016,))
outputs = {x: torch.empty(1016, dtype=torch.float64) for x in ("exp", "log", "log1p", "rough_exp")}
launch("elementary", {"x": torch.from_numpy(long)}, outputs)"""
    run = subprocess.run([sys.executable, "-S", "-P", "-c", code], capture_output=True, text=True)
    assert "heap-buffer-overflow" in run.stderr


@pytest.mark.parametrize("shape", [(1, 3), (70, 5), (17, 35)])
def test_operators(kernel, dtype, shape):
    for name, arguments in examples(*shape).items():
        outputs = getattr(torch.ops.torchfsv, name)(*moved(arguments, dtype))
        assert not any(x.isnan().any() for x in outputs), name


@pytest.mark.parametrize("family", ["sites", "q1"])
@pytest.mark.parametrize("sv", [fsv.SV(), fsv.SV("t"), FULL], ids=["normal", "t", "full"])
def test_variational_bayes_and_updates(kernel, family, sv):
    y = awkward(21, 7)
    model = fsv.FactorSV(2, sv, sv, mean=fsv.AR(1), common_volatility=True)
    posterior = quick(model, y[:-2], 2, 18, family)
    assert_usable(posterior.update(y[-2:-1]).update(y[-1:], "exact", particles=16))


@pytest.mark.parametrize("states", STATE_SAMPLERS)
@pytest.mark.parametrize("plain", [True, False])
def test_sweeps(kernel, dtype, monkeypatch, states, plain):
    monkeypatch.setattr(
        "torchfsv.mcmc._sampler.Sampler.needs_double", lambda _: dtype.itemsize == 8
    )
    model = fsv.FactorSV(2, SELECTING, SELECTING, SHRUNK, fsv.AR(1), common_volatility=True)
    particles = 19 if STATE_SAMPLERS[states].particles else None
    options = {"states": states, "particles": particles}
    models = [fsv.FactorSV(2), fsv.FactorSV(2, common_volatility=True)] if plain else [model]
    for model in models:
        assert_usable(sample(model, awkward(35, 7), 4, 0, 2, **options))


def test_a_gpus_whole_blocks(dtype):
    model = fsv.FactorSV(2, SELECTING, SELECTING, SHRUNK, fsv.AR(1), common_volatility=True)
    with _backend.gpu_on_host():
        for name, arguments in examples(17, 15).items():
            outputs = getattr(torch.ops.torchfsv, name)(*moved(arguments, dtype))
            assert not any(x.isnan().any() for x in outputs), name
        for states in ("mixture", "multi-move", "pgas-eis"):
            assert_usable(sample(model, awkward(35, 15), 1, 0, 1, states=states))


def test_pmmh(kernel):
    assert_usable(pmmh(fsv.PanicFSV(2, 2), panic_market(20, 6).returns, 3, 3, 19))
    assert_usable(pmmh(FULL, awkward(20, 3), 3, 3, 19))
