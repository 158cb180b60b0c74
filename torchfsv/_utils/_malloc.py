"""Has glibc's allocator reuse large arrays.

Each step of a fit frees and allocates the same arrays. glibc hands the large ones back to the
system every time, and the page faults then cost more than the kernels.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# The parameters of mallopt, and the most that glibc raises its thresholds to by itself.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_USUAL = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}
_KEEPING = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
# From this many cells, a batch of draws outgrows those thresholds.
_LARGE = 2_000_000


def raise_thresholds() -> None:
    """glibc keeps freed blocks up to the largest that it has seen. This one is never touched."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


@contextmanager
def reusing_memory(cells: int) -> Iterator[None]:
    """For a large panel, keeps all that is freed until the end of the block.

    The setting is the whole process's, so it yields to any that the user has made. Only the main
    thread's heap can hold such arrays.
    """
    if (
        cells < _LARGE
        or platform.libc_ver()[0] != "glibc"
        or threading.current_thread() is not threading.main_thread()
        or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
        or any(name.startswith(("MALLOC_MMAP_", "MALLOC_TRIM_")) for name in os.environ)
    ):
        yield
        return
    library = ctypes.CDLL(None)
    try:
        for setting in _KEEPING.items():
            library.mallopt(*setting)
        yield
    finally:
        for setting in _USUAL.items():
            library.mallopt(*setting)
        library.malloc_trim(0)
