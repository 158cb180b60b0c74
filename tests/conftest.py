import os

import pytest
import torch
from support import dated, fit, market

import torchfsv as fsv


def pytest_addoption(parser):
    parser.addoption("--geweke-chains", type=int, default=4000, help="raise it for more power")


def pytest_configure(config):
    # There is a worker for each core, and threads that wait for a busy core are very slow.
    if hasattr(config, "workerinput"):
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="needs a GPU"))


@pytest.fixture(params=fsv.ops.backends()[:-1])
def kernel(request):
    """Runs a test on each instruction set of this machine."""
    with fsv.ops.use_backend(request.param):
        yield request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def returns():
    return dated(market().returns)


@pytest.fixture(scope="session")
def posterior():
    """A fit that uses every part: factors, t tails, a mean and a missing cell."""
    table = dated(market().returns) + 0.2
    table.iloc[3, 1] = float("nan")
    return fit(fsv.FactorSV(2, fsv.SV("t"), fsv.SV("t"), mean=fsv.Constant()), table)
