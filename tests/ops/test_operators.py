"""What every operator must do: register properly, run anywhere, and refuse bad arguments."""

import os
import subprocess
import sys

import pytest
import torch
from support import assert_near, panel_inputs
from torch._subclasses import FakeTensorMode

import torchfsv as fsv
from torchfsv import ops
from torchfsv.ops import _backend
from torchfsv.ops._examples import DIFFERENTIABLE, examples


def moved(arguments, change):
    return [change(x) if isinstance(x, torch.Tensor) else x for x in arguments]


def operator(name):
    return getattr(torch.ops.torchfsv, name).default


every_operator = pytest.mark.parametrize("name", list(examples()))


def test_the_examples_cover_every_operator():
    registered = torch._C._dispatch_get_all_op_names()
    assert {x for x in registered if "torchfsv" in x} == {f"torchfsv::{x}" for x in examples()}


@every_operator
def test_opcheck(kernel, dtype, name):
    arguments = examples()[name]
    # opcheck compares its inputs before and after, and NaN equals nothing.
    arguments = moved(arguments, lambda x: x.nan_to_num().to(dtype))
    for x in arguments[: DIFFERENTIABLE.get(name, 0)]:
        x.requires_grad_()
    assert set(torch.library.opcheck(operator(name), arguments).values()) == {"SUCCESS"}


@every_operator
def test_threads_and_strides_change_no_bit(kernel, name):
    arguments = examples(130, 300)[name]
    strided = moved(arguments, lambda x: torch.stack([x, x], -1)[..., 0])
    before = torch.get_num_threads()
    results = []
    try:
        for threads, inputs in ((1, arguments), (3, strided)):
            torch.set_num_threads(threads)
            results.append(operator(name)(*inputs))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(a, b) for a, b in zip(*results, strict=True))


@every_operator
def test_outputs_stay_on_a_fake_gpu(name):
    arguments = examples()[name]
    expected = operator(name)(*arguments)
    with FakeTensorMode():
        fake = moved(arguments, lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda:1"))
        outputs = operator(name)(*fake)
    assert [(x.shape, str(x.device)) for x in outputs] == [(x.shape, "cuda:1") for x in expected]


@pytest.mark.cuda
@every_operator
def test_gpu_equals_cpu(dtype, name):
    resampling = ("fit_proposal", "particle_filter", "conditional_smc", "panic_filter")
    if dtype == torch.float32 and name in resampling:
        pytest.skip("rounding changes which particles are resampled, and when a fit stops")
    arguments = moved(examples()[name], lambda x: x.to(dtype))
    with torch.cuda.stream(torch.cuda.Stream()):
        outputs = [x.cpu() for x in operator(name)(*moved(arguments, torch.Tensor.cuda))]
    assert_near(outputs, operator(name)(*arguments), dtype)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, w, h: (y, w, h[:, 1:]), r"log_variance must have shape \(4, 5\)"),
        (lambda y, w, h: (y, w[1:], h), "loadings"),
        (lambda y, w, h: (y, w, h.float()), "log_variance differs in dtype"),
        (lambda y, w, h: (y[0], w, h), "too few axes"),
        (lambda y, w, h: (y.half(), w.half(), h.half()), "float32 or float64"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        ops.gaussian_likelihood(*change(*panel_inputs(4, 3, 2)))


def test_a_device_without_kernels_warns(monkeypatch):
    monkeypatch.setattr(_backend.extension, "WITH_CUDA", False)
    with pytest.warns(fsv.FallbackWarning, match="cuda.*nvcc"):
        assert not _backend.has_kernel(torch.device("cuda"))


def test_torchs_thread_pool_is_found():
    assert _backend._parallel_for() != 0


def test_choosing_a_backend():
    with pytest.raises(ValueError, match=r"baseline.*not 'sse9'"), ops.use_backend("sse9"):
        pass
    code = "import torchfsv; print(torchfsv.ops.backend())"
    environment = os.environ | {"TORCHFSV_BACKEND": "scalar"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"scalar\n"


@pytest.mark.skipif(sys.platform != "linux", reason="uses ldd")
def test_the_extension_links_neither_torch_nor_openmp():
    libraries = subprocess.check_output(["ldd", _backend.extension.__file__], text=True)
    assert "libc.so" in libraries
    assert not any(name in libraries for name in ("libtorch", "libc10", "omp", "libcudart"))
