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
from torchfsv.pmmh import _checkpoint as pmmh
from torchfsv.variational import _checkpoint as variational

# A checkpoint knows its data by a checksum, so these are the same to the last bit on any machine.
RETURNS = pd.DataFrame((np.arange(1, 91).reshape(30, 3) ** 3 % 47 - 23.5) / 16, columns=list("abc"))
MODEL = fsv.FactorSV(1, idiosyncratic=fsv.SV("t"))
UNITS, DONE = 10, 7
NEWEST = {"vb": variational, "mcmc": mcmc, "pmmh": pmmh, "backtest": _progress}
FILES = sorted(Path(__file__).parent.glob("*.safetensors"))


def run(kind, path):
    """It has `UNITS` steps, sweeps, iterations or windows."""
    saving = {"checkpoint": path, "checkpoint_every": 1e-9}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.FSVWarning)
        if kind == "backtest":
            options = {"refit_every": 1, "checkpoint": path, "seed": 0, "progress": False}
            return fsv.backtest(MODEL, RETURNS, 20, fsv.VB(steps=2, draws=20), **options).scores
        model, method = {
            "vb": (MODEL, fsv.VB(steps=UNITS, **saving)),
            "mcmc": (MODEL, fsv.MCMC(6, 4, 1, **saving)),
            "pmmh": (fsv.PanicFSV(1, 1), fsv.PMMH(6, 4, 16, chains=1, **saving)),
        }[kind]
        return fsv.fit(model, RETURNS, method, seed=0, progress=False).volatility()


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


if __name__ == "__main__":
    count_units(pytest.MonkeyPatch(), sys.argv[1], DONE)
    run(*sys.argv[1:])
