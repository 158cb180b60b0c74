"""The default step of VB could be a CUDA graph, and what could not refuses to be captured."""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import pytest
import torch
from overflows import overflowing
from pretend_gpu import pretend_gpu
from pretend_gpu._memory import device_of, is_gpu
from support import market
from torch import Tensor
from torch.distributions import Normal
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchfsv as fsv
from torchfsv.ops import _backend
from torchfsv.ops.internal import undispatched
from torchfsv.variational._checkpoint import _training_tensors
from torchfsv.variational._family import approximation_of
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import WINDOW, Schedule

RETURNS = market(40, 6).returns
MODEL = fsv.FactorSV(2)


@pytest.fixture
def gpu():
    with pretend_gpu() as record:
        yield record


class Graph(TorchDispatchMode):
    """Records launches as a CUDA graph does: arrays by their address, and numbers by value.

    Unlike a CUDA graph, it also runs them while it records.
    """

    def __init__(self):
        super().__init__()
        self.launches = []

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view:
            frozen = tree_map_only(Tensor, freeze, (args, kwargs or {}, result))
            self.launches.append(partial(run_operator, operator, *frozen))
        return result

    @contextmanager
    def capture(self):
        extension, export = _backend.extension, _backend.to_dlpack

        def run_kernel(name, target, arrays, numbers):
            exported = {key: export(x) for key, x in arrays.items()}
            with patch.object(_backend, "to_dlpack", export):  # for the workspace
                getattr(extension, name)(target, exported, numbers)

        def record_kernel(name, *arguments):
            self.launches.append(partial(run_kernel, name, *arguments))
            run_kernel(name, *arguments)

        class Recorder:
            def __getattr__(self, name):
                is_kernel = name.islower() and name != "instruction_sets"
                return partial(record_kernel, name) if is_kernel else getattr(extension, name)

        with patch.multiple(_backend, extension=Recorder(), to_dlpack=freeze), self:
            yield

    @torch.no_grad()
    def replay(self):
        for launch in self.launches:
            launch()


def freeze(x):
    """A tensor on the host reaches a launch as a number."""
    return x.detach() if is_gpu(device_of(x)) else x.detach().clone()


def run_operator(operator, args, kwargs, recorded):
    result = operator(*args, **kwargs)
    for old, new in zip(tree_leaves(recorded), tree_leaves(result), strict=True):
        if isinstance(old, Tensor):
            old.copy_(new)


def new_stepper(model, new_days):
    family = fsv.GaussianSites(model, RETURNS, seed=0).cuda()
    if new_days:
        approximation_of(family).start_new_days(len(RETURNS) - new_days)
    return Stepper(family, network_rate=0.01)


@pytest.mark.parametrize(
    ("model", "new_days"),
    [(MODEL, 0), (MODEL, 3), (fsv.FactorSV(2, loadings=fsv.Loadings(Normal(0, 1))), 0)],
    ids=["default", "update", "normal loadings"],
)
def test_replays_of_the_body_equal_eager_steps(gpu, model, new_days):
    # The betas change after one window. The rates fall from step 12, and the last draws overflow.
    schedule = Schedule(WINDOW + 6)
    eager, replayed = new_stepper(model, new_days), new_stepper(model, new_days)
    graphs = {}
    found, expected = [], []
    with overflowing(calls={schedule.total - 1}), gpu.no_waits():
        for rates in map(schedule.rates, range(schedule.total)):
            expected.append(eager.step(rates).elbo)

            approximation_of(replayed.family).rate = rates.sites
            replayed.manual_step.prepare(rates.adam)
            if rates.betas in graphs:
                graphs[rates.betas].replay()
            else:
                graphs[rates.betas] = Graph()
                with graphs[rates.betas].capture():
                    gradient = replayed.manual_step.advance(rates.betas)
            found.append(replayed.guard.reported(gradient.elbo))

    assert len(graphs) == 2
    assert torch.stack(expected).isnan().tolist() == [False] * (schedule.total - 2) + [True] * 2
    assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0, equal_nan=True)
    assert_equal(torch.stack(found).cpu(), torch.stack(expected).cpu())
    assert_equal(on_host(_training_tensors(replayed)), on_host(_training_tensors(eager)))


def on_host(tensors):
    return {name: x.cpu() for name, x in tensors.items()}


def test_the_prologue_is_three_launches_and_the_body_copies_no_input(gpu):
    step = new_stepper(MODEL, new_days=0).manual_step
    gpu.clear()
    step.prepare(0.1)
    assert [x.name for x in gpu.kernels + gpu.operators] == ["normal", "fill_", "fill_"]
    step.advance((0.5, 0.7))
    assert [x.source for x in gpu.operators if x.name == "clone"] == []


@pytest.mark.parametrize(
    "kind",
    [fsv.GaussianSites, fsv.StructuredFamily, fsv.CovarianceLoss],
    ids=lambda kind: kind.__name__,
)
def test_a_module_whose_replays_would_repeat_its_noise_refuses_capture(gpu, monkeypatch, kind):
    module = kind(MODEL, RETURNS, seed=0)
    arguments = [torch.zeros(RETURNS.shape)] if kind is fsv.CovarianceLoss else []
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    module(*arguments)  # the CPU's work is no part of any graph
    with pytest.raises(RuntimeError, match="cannot be captured in a CUDA graph"):
        module.cuda()(*(x.cuda() for x in arguments))


@pytest.mark.parametrize(
    "make",
    [partial(fsv.ConditionalGaussian, days=5), partial(fsv.YeoJohnsonCopula, rank=1)],
    ids=["ConditionalGaussian", "YeoJohnsonCopula"],
)
def test_a_block_takes_its_noise_from_torch_so_each_replay_has_its_own(gpu, make):
    block = make(torch.zeros(2, 3)).cuda()
    graph = Graph()
    with torch.no_grad(), undispatched(), gpu.no_waits(), graph.capture():
        draw = block()
    torch.manual_seed(0)
    graph.replay()
    torch.manual_seed(0)
    for found, expected in zip(draw, block(), strict=True):
        assert torch.equal(found, expected)
