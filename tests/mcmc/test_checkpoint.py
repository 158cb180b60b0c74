import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from support import market, sample

import torchfsv as fsv
from torchfsv.mcmc._sampler import Sampler


def run(checkpoint=None, draws=150, seed=0, returns=None, **options):
    sv = fsv.SV("t", True)
    model = fsv.FactorSV(2, sv, sv, fsv.Loadings(fsv.NormalGamma()), fsv.AR(1))
    returns = market(100).returns if returns is None else returns
    returns.iloc[40, 1] = float("nan")
    return sample(model, returns, draws, 60, thin=2, seed=seed, checkpoint=checkpoint, **options)


def assert_same(first, second):
    torch.testing.assert_close(first.draws, second.draws, rtol=0, atol=0)
    assert first.volatility().equals(second.volatility())
    assert first.covariance(50).equals(second.covariance(50))


@pytest.fixture
def interrupt_at(monkeypatch):
    """Sends this process a Ctrl-C during a sweep, and lists the sweeps made."""
    sweep = Sampler.sweep
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def arrange(number):
        made = []

        def counted(sampler):
            made.append(sampler.sweeps)
            if sampler.sweeps == number:
                signal.raise_signal(signal.SIGINT)
            sweep(sampler)

        monkeypatch.setattr(Sampler, "sweep", counted)
        return made

    yield arrange
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.parametrize("stop", [20, 200, 201])
def test_ctrl_c_leaves_a_checkpoint_that_resumes(tmp_path, interrupt_at, stop):
    expected = run()
    made = interrupt_at(stop)
    with pytest.raises(KeyboardInterrupt, match="resumes"):
        run(tmp_path / "run")
    assert made[-1] == stop
    assert_same(run(tmp_path / "run", seed=None), expected)
    assert_same(run(tmp_path / "run"), expected)
    assert made == list(range(360))


def test_ctrl_c_without_a_checkpoint_gives_the_draws_so_far(interrupt_at):
    model = fsv.SV()
    returns = market(100).returns
    expected = sample(model, returns, 100, 10).draws["phi"]
    interrupt_at(39)
    with pytest.warns(fsv.ConvergenceWarning, match="interrupted: each chain has 30 of 100"):
        posterior = fsv.fit(model, returns, fsv.MCMC(100, 10, 2), seed=0, progress=False)
    assert torch.equal(posterior.draws["phi"], expected[:, :30])
    assert posterior.converged is False
    interrupt_at(3)
    with pytest.raises(KeyboardInterrupt):
        sample(model, returns, 100, 10)


def test_a_killed_process_resumes_to_the_same_draws(tmp_path, interrupt_at):
    path = tmp_path / "run"
    here = Path(__file__).parent
    code = f"from test_checkpoint import run; run({str(path)!r}, 3000, checkpoint_every=0.05)"
    environment = os.environ | {"PYTHONPATH": f"{here}{os.pathsep}{here.parent}"}
    with subprocess.Popen([sys.executable, "-c", code], env=environment) as process:
        while process.poll() is None and not path.exists():
            time.sleep(0.01)
        time.sleep(0.15)
        process.kill()
    expected = run(draws=3000)
    made = interrupt_at(None)
    assert_same(run(path, 3000), expected)
    assert 0 < made[0] < 6000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"draws": 6}, "draws"),
        ({"returns": market(100, seed=1).returns}, "data or model"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, message):
    run(tmp_path / "run", 5)
    content = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"a run with other {message}"):
        run(tmp_path / "run", **({"draws": 5} | change))
    assert (tmp_path / "run").read_bytes() == content


def test_a_file_that_is_not_a_checkpoint_is_not_overwritten(tmp_path):
    run(draws=5).save(tmp_path / "fit")
    with pytest.raises(fsv.FormatError, match="not a checkpoint"):
        run(tmp_path / "fit", 5)
    assert fsv.load(tmp_path / "fit").draws["mu"].shape == (2, 5, 6)
