"""Checkpoints of every format version resume. The files beside this are never rewritten.

For a new version, `python tests/checkpoints/test_formats.py KIND FILE` writes a run that stopped.
"""

import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfsv as fsv
from torchfsv._utils._monitor import Monitor
from torchfsv._utils._safetensors import read_safetensors
from torchfsv.evaluation import _progress
from torchfsv.mcmc import _checkpoint as mcmc
from torchfsv.models import model_of_run
from torchfsv.pmmh import _checkpoint as pmmh
from torchfsv.variational import _checkpoint as variational

# A checkpoint knows its data by a checksum, so these are the same to the last bit on any machine.
RETURNS = pd.DataFrame((np.arange(1, 91).reshape(30, 3) ** 3 % 47 - 23.5) / 16, columns=list("abc"))
MODEL = fsv.FactorSV(1, idiosyncratic=fsv.SV("t"))
UNITS, DONE = 10, 7
NEWEST = {"vb": variational, "mcmc": mcmc, "pmmh": pmmh, "backtest": _progress}
FILES = sorted(Path(__file__).parent.glob("*.safetensors"))


def result_of(kind, path, model=MODEL):
    """A run of `UNITS` steps, sweeps, iterations or windows."""
    saving = {"checkpoint": path, "checkpoint_every": 1e-9}
    if kind == "backtest":
        options = {"refit_every": 1, "checkpoint": path, "seed": 0, "progress": False}
        return fsv.backtest(model, RETURNS, 20, fsv.VB(steps=2, draws=20), **options)
    model, method = {
        "vb": (model, fsv.VB(steps=UNITS, **saving)),
        "mcmc": (model, fsv.MCMC(6, 4, 1, **saving)),
        "pmmh": (fsv.PanicFSV(1, 1), fsv.PMMH(6, 4, 16, chains=1, **saving)),
    }[kind]
    return fsv.fit(model, RETURNS, method, seed=0, progress=False)


def run(kind, path, model=MODEL):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.FSVWarning)
        result = result_of(kind, path, model)
    return result.scores if kind == "backtest" else result.volatility()


def count_units(patch, kind, limit=None):
    owner, name = (
        (_progress.BacktestProgress, "add") if kind == "backtest" else (Monitor, "advance")
    )
    calls, function = [], getattr(owner, name)

    def counted(*arguments):
        if len(calls) == limit:
            raise SystemExit
        calls.append(function(*arguments))

    patch.setattr(owner, name, counted)
    return calls


def test_every_version_has_a_file():
    versions = {kind: range(1, 1 + module.FORMAT_VERSION) for kind, module in NEWEST.items()}
    assert {x.stem for x in FILES} == {f"{kind}-{v}" for kind, vs in versions.items() for v in vs}


@pytest.mark.parametrize("file", FILES, ids=lambda x: x.stem)
def test_a_stored_run_goes_on_from_where_it_stopped(tmp_path, monkeypatch, file):
    kind = file.stem.partition("-")[0]
    calls = count_units(monkeypatch, kind)
    result = run(kind, shutil.copy(file, tmp_path))
    assert len(calls) == UNITS - DONE
    assert np.isfinite(result).all(axis=None)


def test_a_backtest_keeps_its_stored_scores(tmp_path):
    file = Path(shutil.copy(FILES[0].with_stem("backtest-1"), tmp_path))
    stored = np.concatenate(
        [x.flatten() for x in read_safetensors(file, _progress._KIND, 1)[1].values()]
    )
    assert np.isin(run("backtest", file)["log_score"][:DONE], stored).all()


@pytest.mark.parametrize("kind", ["vb", "mcmc", "backtest"])
def test_a_run_of_version_1_keeps_its_prior_however_often_it_stops(tmp_path, monkeypatch, kind):
    path = shutil.copy(FILES[0].with_stem(f"{kind}-1"), tmp_path)
    fixed = fsv.Loadings(fsv.FactorScales(df=None, scale=1, spread=None))
    expected = run(kind, path, fsv.FactorSV(1, idiosyncratic=fsv.SV("t"), loadings=fixed))

    path = shutil.copy(FILES[0].with_stem(f"{kind}-1"), tmp_path)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        count_units(patch, kind, limit=1)
        run(kind, path)
    with pytest.warns(fsv.FSVWarning) as caught:
        result_of(kind, path)
    assert any("began with the earlier default prior" in str(x.message) for x in caught)
    pd.testing.assert_frame_equal(run(kind, path), expected)


def test_a_run_of_pmmh_resumes_under_the_prior_that_version_1_stands_for(tmp_path):
    model = fsv.PanicFSV(1, 1, loadings=fsv.Loadings(fsv.FactorScales(None, 1, None), "unit-lower"))
    method = fsv.PMMH(6, 4, 16, chains=1, checkpoint=tmp_path / "run")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.FSVWarning)
        first, again = (fsv.fit(model, RETURNS, method, seed=0, progress=False) for _ in range(2))
    pd.testing.assert_frame_equal(first.volatility(), again.volatility())


def test_a_run_of_version_1_whose_factors_are_all_observed_keeps_its_model():
    assert model_of_run(MODEL, 1, FILES[0].with_stem("vb-1")) is MODEL


@pytest.mark.parametrize("resumed_before", [False, True])
def test_a_backtest_of_version_1_takes_its_bias_from_the_later_windows(tmp_path, resumed_before):
    path = shutil.copy(FILES[0].with_stem("backtest-1"), tmp_path)
    if resumed_before:
        run("backtest", path)
    with pytest.warns(fsv.FSVWarning) as caught:
        result = result_of("backtest", path)
    assert any("bias covers only" in str(x.message) for x in caught)
    assert np.isfinite(result._rows.standardised[:, 0, 0]).tolist() == [False] * DONE + [True] * 3
    assert result.summary().loc["portfolio_bias", 1] > 0


if __name__ == "__main__":
    count_units(pytest.MonkeyPatch(), sys.argv[1], DONE)
    run(*sys.argv[1:])
