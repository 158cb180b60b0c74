"""Counter-based standard normal noise. See csrc/core/random.hpp."""

import math

import torch
from torch import Tensor

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define

_TURNS = {32: (13, 15, 26, 6, 17, 29, 16, 24), 64: (16, 42, 12, 31, 16, 32, 24, 21)}


def counter_normal(like: Tensor, size: int, key: int) -> Tensor:
    """`size` draws in the dtype and on the device of `like`, as a function of a 64-bit key."""
    function = _operator if has_kernel(like.device) else _twin
    return function(like.new_empty(()), size, *key_words(key))[0]


def key_words(key: int) -> tuple[int, int]:
    return key >> 32, key & 0xFFFFFFFF


def threefry(
    first: Tensor, second: Tensor, key0: int, key1: int | Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """Threefry with two words of `width` bits, held in int64 tensors, and 20 rounds."""
    mask = 2**32 - 1 if width == 32 else -1
    keys = (key0, key1, key0 ^ key1 ^ (0x1BD11BDAA9FC1A22 >> (64 - width)))
    for group in range(6):
        first = (first + keys[group % 3]) & mask
        second = (second + keys[(group + 1) % 3] + group) & mask
        for turn in _TURNS[width][group % 2 * 4 :][: 4 if group < 5 else 0]:
            first = (first + second) & mask
            wrapped = (second >> (width - turn)) & (2**turn - 1)
            second = (((second << turn) & mask) | wrapped) ^ first
    return first, second


def uniform(bits: Tensor, dtype: torch.dtype, unused: int = 0) -> Tensor:
    """From a word as wide as `dtype`, less its `unused` highest bits."""
    count = 8 * dtype.itemsize - unused
    high, low = (bits >> 16) & (2 ** (count - 16) - 1), bits & 0xFFFF
    return (high.to(dtype) + (low.to(dtype) + 0.5) / 2**16) / 2 ** (count - 16)


def normal_pair(first: Tensor, second: Tensor, dtype: torch.dtype) -> Tensor:
    """Two standard normals, on a new first axis, from each pair of words."""
    width = 8 * dtype.itemsize
    radius = (-2 * uniform(first, dtype).log()).sqrt()
    radius = radius.where((second >> (width - 1)) & 1 == 0, -radius)
    angle = (uniform(second, dtype, 2) - 0.5) * (math.pi / 2)
    pair = radius * torch.stack([angle.cos(), angle.sin()])
    return pair.where((second >> (width - 2)) & 1 == 0, pair.flip(0))


def _twin(like: Tensor, size: int, key0: int, key1: int) -> Outputs:
    counter = torch.arange((size + 1) // 2, device=like.device)
    words = threefry(counter, counter >> 32, key0, key1, 8 * like.element_size())
    return (normal_pair(*words, like.dtype).flatten()[:size],)


_operator = define(
    "normal(Tensor like, int size, int key0, int key1) -> Tensor[] noise",
    lambda like, size, *_: [like.new_empty(size)],
    twin=_twin,
)
