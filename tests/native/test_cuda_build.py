"""The choice of architectures, and the machine code that results."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

from torchfsv.ops import _backend

MODULE = Path(__file__).parents[2] / "cmake" / "CudaArchitectures.cmake"
CUDA_12_0 = [50, 52, 60, 61, 70, 75, 80, 86, 87, 89, 90]
CUDA_13_0 = [75, 80, 86, 87, 88, 89, 90, 100, 110, 103, 120, 121]
# Global, or generic: a function that is not inlined cannot tell where a pointer leads.
LOAD_OR_STORE = re.compile(r"\s(?:LD|ST)G?((?:\.\w+)+)\s")


def tool(name):
    """Return a program's path. Those that pip installs are found too."""
    folders = [sysconfig.get_path("scripts"), *os.get_exec_path()]
    folders += Path(sysconfig.get_path("purelib")).glob("nvidia/cu*/bin")
    path = shutil.which(name, path=os.pathsep.join(map(str, folders)))
    if path is None and not os.environ.get("CI"):
        pytest.skip(f"needs {name}")
    assert path is not None
    return Path(path)


def write_program(path, lines, status=0):
    path.write_text("#!/bin/sh\n" + "".join(f"echo {line}\n" for line in lines) + f"exit {status}")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("known", "cards", "expected"),
    [
        (CUDA_13_0, ["8.6"], "86"),
        (CUDA_13_0, ["12.0", "8.9", "8.9"], "89-real;120"),
        (CUDA_13_0, None, "75-real;80-real;90-real;100-real;120"),
        (CUDA_12_0, None, "75-real;80-real;90"),
        (CUDA_12_0, ["12.0"], "90"),
        (CUDA_12_0, ["6.1", "7.0"], "70"),
        (CUDA_13_0, ["7.0"], "75-real;80-real;90-real;100-real;120"),
    ],
)
def test_the_build_targets_the_cards_that_are_present(tmp_path, known, cards, expected):
    write_program(tmp_path / "nvcc", [f"sm_{x}" for x in known])
    # Without a card, the driver's program names its own version and fails.
    write_program(
        tmp_path / "nvidia-smi", cards or ["NVIDIA-SMI 580.65 has failed"], 0 if cards else 9
    )
    script = tmp_path / "choose.cmake"
    script.write_text(
        f'cmake_minimum_required(VERSION 3.24)\ninclude("{MODULE}")\n'
        f'torchfsv_choose_architectures(result "{tmp_path}/nvcc")\nmessage(STATUS "${{result}}")'
    )
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = [tool("cmake"), "-P", script]
    run = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert run.stdout == f"-- {expected}\n"
    assert ("too old" in run.stderr) == (cards in (["7.0"], ["6.1", "7.0"]))


@pytest.mark.skipif(not _backend.built_with_cuda(), reason="needs the CUDA kernels")
def test_loads_and_stores_move_whole_numbers():
    environment = os.environ | {"PATH": f"{tool('nvdisasm').parent}"}
    command = [tool("cuobjdump"), "-sass", _backend.extension.__file__]
    code = subprocess.check_output(command, env=environment, text=True)
    modifiers = LOAD_OR_STORE.findall(code)
    one_byte = [x for x in modifiers if ".U8" in x or ".S8" in x]
    assert len(modifiers) > 1000
    assert len(one_byte) <= 0.02 * len(modifiers)
