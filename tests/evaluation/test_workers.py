"""Backtests and chains on other processes, against the serial run."""

import os
import signal
from unittest.mock import patch

import joblib
import pytest
import torch
from distributed import Client, LocalCluster, WorkerPlugin
from support import dated, market, sample

import torchfsv as fsv

pytestmark = pytest.mark.filterwarnings("ignore::torchfsv.ConvergenceWarning")

DATA = dated(market(130, 4, 1).returns)
SKEWED = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab())
MODEL = fsv.FactorSV(1, SKEWED, SKEWED, mean=fsv.AR(1), common_volatility=True)


def backtest(**options):
    model, method = fsv.FactorSV(1, idiosyncratic=fsv.SV("t")), fsv.VB(steps=15, draws=40)
    result = fsv.backtest(
        model, DATA, 100, method, refit_every=5, seed=0, progress=False, **options
    )
    assert len(result.warnings) > 0
    tables = result.scores.to_numpy(), result.weights().to_numpy()
    return [*map(torch.tensor, tables), torch.tensor(len(result.warnings))]


def chains(**options):
    posterior = sample(MODEL, DATA, 300, 40, 3, **options)
    return posterior.draws | {"volatility": torch.tensor(posterior.volatility().to_numpy())}


@pytest.fixture(scope="module", params=[backtest, chains])
def job(request):
    return request.param, request.param()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Dask leaves its workers' settings of the allocator and the threads in our environment.
    with (
        patch.dict(os.environ),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as result,
    ):
        yield result


def test_local_workers(job):
    function, expected = job
    torch.testing.assert_close(function(n_jobs=2), expected, rtol=0, atol=0)


def test_a_backend_that_returns_all_results_at_once(job):
    class Waves(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    function, expected = job
    with joblib.parallel_config(Waves(), n_jobs=4):
        torch.testing.assert_close(function(), expected, rtol=0, atol=0)


def test_a_dask_cluster_that_loses_a_worker(job, client, tmp_path):
    class Killer(WorkerPlugin):
        """The first worker to end a task dies before it can hand the result over."""

        def transition(self, key, start, finish, **_):
            if start == "executing" and os.getpid() != tester:
                try:
                    (tmp_path / "killed").touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    (function, expected), tester = job, os.getpid()
    client.wait_for_workers(2)
    with joblib.parallel_config("dask"):
        torch.testing.assert_close(function(), expected, rtol=0, atol=0)
        client.register_plugin(Killer(), "killer")
        torch.testing.assert_close(function(), expected, rtol=0, atol=0)
    assert (tmp_path / "killed").exists()
