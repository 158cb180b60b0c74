"""Makes glibc's allocator reuse large arrays.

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

# The parameters of mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_MMAP_MAX = -4
# The most that glibc raises its thresholds to by itself.
_USUAL_SETTINGS = {_TRIM_THRESHOLD: 64 << 20, _MMAP_THRESHOLD: 32 << 20, _MMAP_MAX: 65536}
_KEEPING_SETTINGS = {_TRIM_THRESHOLD: -1, _MMAP_MAX: 0}
# From this many cells, a batch of draws outgrows those thresholds.
_LARGE_PANEL = 2_000_000


def raise_thresholds() -> None:
    """Free one large, untouched block: glibc keeps freed blocks up to the largest it has seen."""
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


@contextmanager
def reusing_memory(cells: int) -> Iterator[None]:
    """Keep all memory that is freed until the end of the block, if the panel is large."""
    if cells < _LARGE_PANEL or not _may_tune_allocator():
        yield
        return
    library = ctypes.CDLL(None)
    try:
        for parameter, value in _KEEPING_SETTINGS.items():
            library.mallopt(parameter, value)
        yield
    finally:
        for parameter, value in _USUAL_SETTINGS.items():
            library.mallopt(parameter, value)
        library.malloc_trim(0)


def _may_tune_allocator() -> bool:
    if platform.libc_ver()[0] != "glibc":
        return False
    # Only the main thread's heap can hold such arrays.
    if threading.current_thread() is not threading.main_thread():
        return False
    # The setting is the whole process's, so it yields to any that the user has made.
    if "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", ""):
        return False
    return not any(name.startswith(("MALLOC_MMAP_", "MALLOC_TRIM_")) for name in os.environ)
