"""The kernels' own elementary functions and random numbers."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import assert_near

from torchfsv import ops
from torchfsv.ops._backend import launch
from torchfsv.ops._normal import counter_normal, threefry


def elementary(x):
    outputs = {name: torch.empty_like(x) for name in ("exp", "log", "log1p", "rough_exp")}
    launch("elementary", {"x": x}, outputs)
    return outputs


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_within_two_units_in_the_last_place(kernel, dtype, name):
    limit = 87 if dtype == torch.float32 else 708
    x = torch.cat([torch.linspace(-end, end, 100_001, dtype=dtype) for end in (limit, 2, 1e-3)])
    x = x if name == "exp" else x.exp()
    actual = elementary(x)[name].numpy()
    exact = getattr(np, name)(x.numpy().astype(np.longdouble))
    assert (np.abs(actual - exact) / np.spacing(np.abs(actual))).max() <= 2


def test_the_rough_exponential_is_within_1e_5(kernel, dtype):
    x = torch.linspace(-80, 80, 100_001, dtype=dtype)
    torch.testing.assert_close(
        elementary(x)["rough_exp"].double(), x.double().exp(), rtol=1e-5, atol=0
    )


def test_nan_passes_through_and_exp_saturates(kernel, dtype):
    outputs = elementary(torch.tensor([torch.nan, -1e4, 1e4], dtype=dtype))
    assert all(outputs[name][0].isnan() for name in ("exp", "log", "log1p"))
    assert 0 < outputs["exp"][1] < 1e-37
    assert 1e37 < outputs["exp"][2] < torch.inf


@pytest.mark.parametrize(
    ("width", "counter", "key", "expected"),
    [  # The known answers published with Random123 (Salmon, Moraes, Dror and Shaw, 2011).
        (32, (0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        (32, (0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
        (64, (0, 0), (0, 0), (0xC2B6E3A8C2C69865, 0x6F81ED42F350084D)),
    ],
)
def test_threefry_gives_the_published_words(width, counter, key, expected):
    words = threefry(*torch.tensor(counter), *key, width)
    assert tuple(int(word) % 2**width for word in words) == expected


@pytest.mark.parametrize("size", [0, 1, 33, 20_001])
def test_normal_kernel_equals_twin(kernel, dtype, size):
    like = torch.zeros((), dtype=dtype)
    key = 0xFEDCBA9876543210
    with ops.use_backend("torch"):
        expected = counter_normal(like, size, key)
    assert_near([counter_normal(like, size, key)], [expected], dtype)


def test_noise_is_independent_and_standard_normal(dtype):
    size = 1_000_000
    first, second = (
        counter_normal(torch.zeros((), dtype=dtype), size, key).double() for key in (1, 2)
    )
    assert stats.kstest(first, "norm").pvalue > 1e-4
    assert stats.binomtest(int((first.abs() > 4).sum()), size, 2 * stats.norm.sf(4)).pvalue > 1e-4
    for a, b in [(first, second), (first[1:], first[:-1]), first.chunk(2)]:
        for power in (1, 2):
            assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / len(a) ** 0.5
