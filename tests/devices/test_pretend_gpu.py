"""The pretend GPU catches each kind of fault, and allows what CUDA allows."""

import copy
import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pretend_gpu import WaitError, pretend_gpu

from torchfsv.ops import _backend
from torchfsv.ops.internal import counter_normal, recur, undispatched

CPU = torch.device("cpu")
FIRST = torch.device("cuda:0")
SECOND = torch.device("cuda:1")


@pytest.fixture
def gpu():
    with pretend_gpu() as record:
        yield record


@pytest.fixture
def x(gpu):
    values = torch.arange(1.0, 4.0, device="cuda")
    gpu.clear()
    return values


def cases(table):
    return pytest.mark.parametrize("call", table.values(), ids=table)


@cases(
    {
        "factory": lambda x: torch.zeros(2, device="cuda"),
        "data": lambda x: torch.tensor([1.0], device=x.device),
        "to": lambda x: torch.ones(2).to("cuda", torch.float64),
        "to a tensor": lambda x: torch.ones(2).to(x),
        "cuda": lambda x: torch.ones(2).cuda(),
        "new": lambda x: x.new_empty(2),
        "like": lambda x: torch.ones_like(x),
        "view": lambda x: x[1:].unsqueeze(0),
        "dtype": lambda x: x.to(torch.float64),
        "arithmetic": lambda x: torch.where(x > 1, 1.0, 0.0) * torch.tensor(2.0),
        "deep copy": lambda x: copy.deepcopy(x),
        "module": lambda x: copy.deepcopy(torch.nn.Linear(3, 2).to("cuda"))(x),
        "kernel": lambda x: counter_normal(x, 4, 0),
    }
)
def test_a_result_is_on_the_gpu(x, call):
    result = call(x)
    assert result.device == FIRST
    assert result.is_cuda
    assert not result.is_cpu


@cases(
    {
        "factory": lambda x: torch.zeros(2),
        "cpu": lambda x: x.cpu(),
        "to": lambda x: x.to("cpu"),
        "as_tensor": lambda x: torch.as_tensor(x, device="cpu"),
        "like": lambda x: torch.ones_like(x, device="cpu"),
        "copy": lambda x: torch.zeros(3).copy_(x),
    }
)
def test_a_result_is_on_the_host(x, call):
    assert call(x).device == CPU
    assert x.device == FIRST


def test_a_move_copies_the_values(x):
    on_host = x.cpu()
    x.zero_()
    assert on_host.tolist() == [1, 2, 3]


def test_the_default_and_the_current_device_apply(gpu):
    with torch.device("cuda"):
        assert torch.nn.Linear(1, 1).weight.device == FIRST
        assert torch.ones(1, device="cpu").device == CPU
        with torch.cuda.device(1):
            assert torch.tensor(1.0).device == SECOND
    with pytest.raises(RuntimeError, match="invalid device ordinal"):
        torch.ones(1, device="cuda:2")


@cases(
    {
        "pointwise": lambda x: x + torch.ones(3),
        "one element": lambda x: x + torch.ones(1),
        "product": lambda x: torch.ones(2, 3) @ x,
        "stacked scalar": lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        "host scalar in place": lambda x: torch.tensor(1.0).add_(x[0]),
        "device scalar": lambda x: torch.ones(3) * x[0],
        "device index": lambda x: torch.ones(5)[x.long()],
        "gather": lambda x: x.gather(0, torch.tensor([0])),
        "numpy's memory": lambda x: x * torch.from_numpy(np.ones(3)),
        "two GPUs": lambda x: x + x.to(SECOND),
    }
)
def test_mixed_devices_are_refused(x, call):
    with pytest.raises(RuntimeError, match="same device"):
        call(x)


def test_a_backward_pass_sees_the_devices(x):
    def gradient(device):
        leaf = x.clone().requires_grad_()
        y = leaf * 2
        y.register_hook(lambda g: g * torch.ones(3, device=device or g.device))
        return torch.autograd.grad(y[1:].sum(), leaf)[0]

    assert gradient(None).device == FIRST
    with pytest.raises(RuntimeError, match="same device"):
        gradient("cpu")


def test_a_gradient_returns_to_the_device_of_its_leaf(x):
    leaf = torch.ones(3, requires_grad=True)
    (leaf.to("cuda") * x).sum().backward()
    assert leaf.grad.numpy().tolist() == [1, 2, 3]


def test_a_backward_pass_may_begin_on_the_host(x):
    y = x.requires_grad_().where(x > 1, 0).cpu()
    (gradient,) = torch.autograd.grad(y.where(y < 3, 0).sum(), x)
    assert gradient.device == FIRST
    assert gradient.tolist() == [0, 1, 0]


@cases(
    {
        "factory": lambda x, generator: torch.randn(2, device="cuda", generator=generator),
        "in place": lambda x, generator: x.normal_(generator=generator),
        "of a tensor": lambda x, generator: torch.multinomial(x, 1, generator=generator),
    }
)
def test_a_cpu_generator_is_refused(x, call):
    with pytest.raises(RuntimeError, match="generator"):
        call(x, torch.Generator())


@cases({"numpy": lambda x: x.numpy(), "asarray": np.asarray})
def test_numpy_is_refused(x, call):
    with pytest.raises(TypeError, match="to numpy"):
        call(x)


@cases(
    {
        "item": lambda x: x[0].item(),
        "float": lambda x: float(x[0]),
        "bool": lambda x: bool(x.isfinite().all()),
        "tolist": lambda x: x.tolist(),
        "equal": lambda x: torch.equal(x, x),
        "nonzero": lambda x: x.nonzero(),
        "unique": lambda x: x.unique(),
        "repeats": lambda x: x.repeat_interleave(x.long()),
        "mask": lambda x: x[x > 1],
        "masked assignment": lambda x: x.__setitem__(x > 1, x[0].clone()),
        "tensor as a fill": lambda x: x.masked_fill(x > 1, x[0]),
        "scalar index": lambda x: x[x.argmax()],
        "list index": lambda x: x[[0, 2]],
        "host index": lambda x: x[torch.tensor([0, 2])],
        "number at indices": lambda x: x.__setitem__(x.long() - 1, 0.0),
        "number in a cell": lambda x: x.__setitem__(0, 0.0),
        "cholesky": lambda x: torch.linalg.cholesky(x.diag()),
        "eigh": lambda x: torch.linalg.eigh(x.diag()),
        "to the host": lambda x: x.cpu(),
        "from the host": lambda x: torch.ones(3).to(x.device),
        "copy_": lambda x: x.copy_(torch.ones(3)),
        "tensor": lambda x: torch.tensor(1.0, device=x.device),
        "as_tensor": lambda x: torch.as_tensor(1.0, device=x.device),
        "new_tensor": lambda x: x.new_tensor([1.0]),
        "synchronize": lambda x: torch.cuda.synchronize(),
        "stream": lambda x: torch.cuda.current_stream().synchronize(),
    }
)
def test_a_wait_is_recorded_and_can_be_forbidden(gpu, x, call):
    with gpu.no_waits(), pytest.raises(WaitError):
        call(x)
    gpu.clear()
    call(x)
    assert gpu.waits


@cases(
    {
        "host scalar": lambda x: x * torch.tensor(2.0),
        "full": lambda x: x.new_full((2,), 1.0),
        "number in a slice": lambda x: x.__setitem__(slice(2), 0.0),
        "number under a mask": lambda x: x.__setitem__(x > 1, 0.0),
        "device index": lambda x: x[x.long() - 1],
        "cholesky_ex": lambda x: torch.linalg.cholesky_ex(x.diag()),
        "non-blocking": lambda x: torch.ones(3).pin_memory().to("cuda", non_blocking=True),
        "non-blocking copy_": lambda x: x.copy_(torch.ones(3), non_blocking=True),
        "backward": lambda x: x.requires_grad_().exp().sum().backward(),
    }
)
def test_a_launch_is_not_a_wait(gpu, x, call):
    with gpu.no_waits():
        call(x)
    assert gpu.operators


def test_views_and_work_on_the_host_are_not_recorded(gpu, x):
    x[1:].view(2, 1).new_empty(3)
    counter_normal(torch.ones(3).exp(), 2, 0).sum().item()
    assert gpu.operators + gpu.kernels + gpu.waits == []


@pytest.fixture(params=["dispatched", "undispatched"])
def route(request):
    if request.param == "dispatched":
        yield
    else:
        with undispatched():
            yield


def test_kernels_are_recorded_apart_with_their_source(gpu, x, route):
    counter_normal(x.to(SECOND), 4, 0).exp()
    (kernel,) = gpu.kernels
    assert kernel[:2] == ("normal", SECOND)
    assert re.fullmatch(r"ops/_normal.py:\d+", kernel.source)
    assert [event.name for event in gpu.operators] == ["copy", "exp"]


def test_a_kernel_s_adjoint_runs_on_the_gpu(gpu, x, route):
    b = x[:, None].requires_grad_()
    result = recur(torch.ones_like(b), b).sum()
    gpu.clear()
    result.backward()
    assert [event.device for event in gpu.kernels] == [FIRST]
    assert b.grad.device == FIRST


@pytest.mark.parametrize("other", [CPU, SECOND], ids=str)
def test_a_kernel_refuses_mixed_devices(x, route, other):
    with pytest.raises(ValueError, match="not on the first argument's device"):
        recur(torch.ones(3, 1, device=other), x[:, None])


def test_a_kernel_must_be_on_the_current_stream_of_its_device(gpu, x):
    stale = torch.cuda.current_stream()
    with torch.cuda.stream(torch.cuda.Stream()):
        counter_normal(x, 4, 0)
        for wrong in (stale, torch.cuda.current_stream(SECOND), SimpleNamespace(cuda_stream=0)):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(torch.cuda, "current_stream", lambda device, wrong=wrong: wrong)
                with pytest.raises(AssertionError, match="current stream"):
                    counter_normal(x, 4, 0)


def test_everything_is_restored_after_an_error():
    modules = (torch.cuda, torch.autograd, _backend)
    before = [dict(vars(module)) for module in modules]
    with pytest.raises(RuntimeError, match="same device"), pretend_gpu():
        torch.ones(2, device="cuda") + torch.ones(2)
    assert [vars(module) for module in modules] == before
    assert torch._C._len_torch_function_stack() == 0
    assert torch._C._len_torch_dispatch_stack() == 0
