"""The allocator keeps freed memory during a large fit, and only then."""

import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")

# Prints the megabytes that the process holds on to after freeing 100, inside the block and after.
PROGRAM = """
import os, sys
from torchfsv._utils import reusing_memory

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

def kept():
    b"x" * 10**8
    return resident() - start

start = resident()
try:
    with reusing_memory(int(sys.argv[1])):
        print(kept())
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print(kept())
"""


@pytest.mark.parametrize(
    ("cells", "environment", "keeps"),
    [(10**7, {}, True), (10**5, {}, False), (10**7, {"MALLOC_TRIM_THRESHOLD_": "4096"}, False)],
    ids=["large", "small", "the user's own setting"],
)
def test_memory_is_kept_only_during_a_large_fit(cells, environment, keeps):
    command = [sys.executable, "-c", PROGRAM, str(cells)]
    inside, after = map(
        float, subprocess.check_output(command, env=os.environ | environment).split()
    )
    assert (inside > 50) == keeps
    assert after < 50
