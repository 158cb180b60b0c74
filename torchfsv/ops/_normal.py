"""Counter-based standard normal noise. See csrc/core/base/random.hpp.

A draw is a function of a key and a position, so it does not depend on the threads or the device.
"""

import math

import torch
from torch import Tensor

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define

# Threefry's rotations, by the width of a word. Its groups of four rounds take the two sets in turn.
_ROTATIONS = {
    32: ((13, 15, 26, 6), (17, 29, 16, 24)),
    64: ((16, 42, 12, 31), (16, 32, 24, 21)),
}
_GROUPS = 5
_KEY_PARITY = 0x1BD11BDAA9FC1A22


def counter_normal(like: Tensor, size: int, key: int) -> Tensor:
    """Return `size` draws in the dtype and on the device of `like`, for a 64-bit key.

    Raises:
        RuntimeError: while a CUDA graph is being captured, since the graph would hold the key.
    """
    if like.is_cuda and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "this call cannot be captured in a CUDA graph: torchfsv chooses its noise on the host, "
            "so every replay would repeat the same draw. Call it outside the graph, and capture "
            "the rest, such as a network, with torch.cuda.make_graphed_callables"
        )
    function = _operator if has_kernel(like.device) else _twin
    (noise,) = function(like.new_empty(()), size, *key_words(key))
    return noise


def key_words(key: int) -> tuple[int, int]:
    """Split a 64-bit key into its high and low halves, which are exact as doubles."""
    return key >> 32, key & 0xFFFFFFFF


def word_width(dtype: torch.dtype) -> int:
    """Return the bits in the random words from which draws of that dtype are made."""
    return 8 * dtype.itemsize


def threefry(
    first: Tensor, second: Tensor, key0: int, key1: int | Tensor, width: int
) -> tuple[Tensor, Tensor]:
    """Map two counters to two random words, by Threefry with 20 rounds (Salmon et al., 2011).

    The words have `width` bits, and are held in int64 tensors.
    """
    mask = 2**32 - 1 if width == 32 else -1
    keys = (key0, key1, key0 ^ key1 ^ (_KEY_PARITY >> (64 - width)))

    def add_keys(first: Tensor, second: Tensor, group: int) -> tuple[Tensor, Tensor]:
        return (first + keys[group % 3]) & mask, (second + keys[(group + 1) % 3] + group) & mask

    for group in range(_GROUPS):
        first, second = add_keys(first, second, group)
        for rotation in _ROTATIONS[width][group % 2]:
            first = (first + second) & mask
            wrapped = (second >> (width - rotation)) & (2**rotation - 1)
            second = (((second << rotation) & mask) | wrapped) ^ first
    return add_keys(first, second, _GROUPS)


def uniform(bits: Tensor, dtype: torch.dtype, unused: int = 0) -> Tensor:
    """Map words to (word + 1/2) / 2^width, in (0, 1], without their `unused` highest bits."""
    width = word_width(dtype) - unused
    high = (bits >> 16) & (2 ** (width - 16) - 1)
    low = bits & 0xFFFF
    return (high.to(dtype) + (low.to(dtype) + 0.5) / 2**16) / 2 ** (width - 16)


def normal_pair(first: Tensor, second: Tensor, dtype: torch.dtype) -> Tensor:
    """Map each pair of words to two standard normals, on a new first axis (Box and Muller, 1958).

    The first word gives the radius. The second's two highest bits choose a quarter of the circle,
    and the rest an angle in it.
    """
    width = word_width(dtype)
    keeps_sign = (second >> (width - 1)) & 1 == 0
    keeps_order = (second >> (width - 2)) & 1 == 0
    radius = (-2 * uniform(first, dtype).log()).sqrt()
    angle = (uniform(second, dtype, unused=2) - 0.5) * (math.pi / 2)
    pair = radius.where(keeps_sign, -radius) * torch.stack([angle.cos(), angle.sin()])
    return pair.where(keeps_order, pair.flip(0))


def _twin(like: Tensor, size: int, key0: int, key1: int) -> Outputs:
    counter = torch.arange((size + 1) // 2, device=like.device)
    words = threefry(counter, counter >> 32, key0, key1, word_width(like.dtype))
    return (normal_pair(*words, like.dtype).flatten()[:size],)


_operator = define(
    "normal(Tensor like, int size, int key0, int key1) -> Tensor[] noise",
    lambda like, size, *_: [like.new_empty(size)],
    twin=_twin,
)
