from functools import partial
from unittest.mock import patch

import pytest
import torch
from pretend_gpu import pretend_gpu

import torchfsv as fsv
from torchfsv.cli import _doctor, _doctor_timings, main
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.mcmc._self_check import sweep_error
from torchfsv.ops._registry import TWINS


def test_it_reports_every_backend_and_kernel(capsys):
    assert main(["doctor"]) == 0
    text = capsys.readouterr().out
    names = (*fsv.ops.backends(), *TWINS, "path_backward", "sweep, pgas-eis", "CUDA kernels")
    assert all(name in text for name in names)


def test_a_wrong_kernel_fails(monkeypatch, capsys):
    right = TWINS["site_step"]
    monkeypatch.setitem(TWINS, "site_step", lambda *x: [1.0001 * y for y in right(*x)])
    monkeypatch.setattr(fsv.ops, "backends", lambda: ("baseline", "torch"))
    assert main(["doctor"]) == 1
    assert "site_step on baseline: the error is" in capsys.readouterr().out


def test_a_kernel_that_is_wrong_only_in_float32_fails(monkeypatch, capsys):
    right = TWINS["site_step"]
    gains = {torch.float64: 1, torch.float32: 1.01}
    monkeypatch.setitem(TWINS, "site_step", lambda *x: [gains[y.dtype] * y for y in right(*x)])
    monkeypatch.setattr(fsv.ops, "backends", lambda: ("baseline", "torch"))
    assert main(["doctor"]) == 1
    assert capsys.readouterr().out.splitlines()[-1].startswith("site_step on baseline f32: the")


def test_it_says_when_a_card_goes_unchecked(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(_doctor, "_describe", str)
    monkeypatch.setattr(_doctor, "built_with_cuda", lambda: False)
    monkeypatch.setattr(_doctor, "_checks", dict)
    assert main(["doctor"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("No GPU was checked")


@pytest.fixture
def small_benchmark(monkeypatch):
    sizes = {
        "_DAYS": 60,
        "_ASSETS": 5,
        "_FACTORS": 1,
        "_NEW_DAYS": 2,
        "_SWEEPS": 4,
        "_MOST_RUNS": 1,
    }
    for name, size in sizes.items():
        monkeypatch.setattr(_doctor_timings, name, size)
    monkeypatch.setattr(fsv, "VB", partial(fsv.VB, steps=2, draws=8))
    monkeypatch.setattr(fsv.ops, "backends", lambda: ("baseline", "torch"))


def table_in(text):
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]
    return rows[0], {title: cells for title, *cells in rows[2:]}


@pytest.mark.usefixtures("small_benchmark")
def test_the_benchmark_runs_on_the_cpu_alone(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert main(["doctor", "--benchmark"]) == 0
    columns, rows = table_in(capsys.readouterr().out)
    assert columns == ["Job", "cpu"]
    assert len(rows) == 7
    assert all(float(seconds) > 0 for (seconds,) in rows.values())


@pytest.mark.usefixtures("small_benchmark")
def test_the_benchmark_checks_and_times_a_gpu_and_survives_a_failure(monkeypatch, capsys):
    def run_out_of_memory(returns, process, device):
        if device.type == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory.\nMore advice")

    monkeypatch.setattr(_doctor_timings, "_filter", run_out_of_memory)
    every_check = _doctor._checks()
    checks = {name: every_check[name] for name in ("path_backward", "sweep, mixture")}
    monkeypatch.setattr(_doctor, "_checks", lambda: checks)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    with pretend_gpu() as gpu, patch.object(torch.cuda, "device_count", lambda: 1):
        assert main(["doctor", "--benchmark"]) == 1
    text = capsys.readouterr().out
    columns, rows = table_in(text)
    assert columns == ["Job", "cpu", "cuda:0", "cpu / cuda:0"]
    assert rows.pop("Particle filter, 1,000 particles")[1] == "FAILED"
    assert text.endswith("\n\nParticle filter, 1,000 particles on cuda:0: CUDA out of memory.\n")
    for on_cpu, on_gpu, ratio in rows.values():
        assert float(ratio) == pytest.approx(float(on_cpu) / float(on_gpu), rel=0.02, abs=0.01)
    assert "cuda:0 f32" in text
    launched = {event.name for event in gpu.kernels}
    assert launched >= {"student_likelihood", "dynamic_backward", "sweep", "fast_filter"}


@pytest.mark.cuda
@pytest.mark.parametrize("states", STATE_SAMPLERS)
def test_a_sweep_on_the_gpu_equals_the_hosts(states):
    assert sweep_error(states, torch.device("cuda")) < 1e-8
