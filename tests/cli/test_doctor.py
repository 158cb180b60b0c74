import pytest
import torch

import torchfsv as fsv
from torchfsv.cli import main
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


@pytest.mark.cuda
@pytest.mark.parametrize("states", STATE_SAMPLERS)
def test_a_sweep_on_the_gpu_equals_the_hosts(states):
    assert sweep_error(states, torch.device("cuda")) < 1e-8
