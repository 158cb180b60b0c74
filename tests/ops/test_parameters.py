"""The draws of the sites family's parameters, against their twins."""

import pytest
import torch
from support import assert_near, leaves, market, noise, quick

import torchfsv as fsv
from torchfsv.ops import _registry
from torchfsv.ops._examples import DIFFERENTIABLE, examples, moved


def values_and_gradients(function, name, arguments, dtype):
    count = DIFFERENTIABLE[name]
    learned = leaves(arguments[:count], dtype)
    outputs = function(*learned, *moved(arguments[count:], dtype))
    weights = [noise(*x.shape, seed=7).float().to(dtype) for x in outputs]
    return [*outputs, *torch.autograd.grad(outputs, learned, weights)]


@pytest.mark.parametrize("name", ["process_forward", "low_rank_forward"])
@pytest.mark.parametrize("columns", [3, 37])
def test_kernel_equals_twin(kernel, dtype, name, columns):
    arguments = examples(11, columns)[name]
    expected = values_and_gradients(_registry.TWINS[name], name, arguments, torch.float64)
    found = values_and_gradients(getattr(torch.ops.torchfsv, name), name, arguments, dtype)
    assert_near(found, expected, dtype)


def test_a_fit_is_the_same_through_the_dispatcher(monkeypatch):
    model = fsv.FactorSV(2, idiosyncratic=fsv.SV("t"), mean=fsv.Constant())
    y = market(60).returns
    direct = quick(model, y)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(quick(model, y).draws, direct.draws, rtol=0, atol=0)
