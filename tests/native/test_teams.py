"""The CUDA form of team and split kernels, on host threads, under the sanitisers."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux"
)


def build(directory, sanitiser):
    command = ["g++", "-std=c++17", "-O0", "-g1", "-pthread", f"-fsanitize={sanitiser}"]
    command += ["-Dalways_inline="]  # with one instruction set, inlining only slows the build
    command += ["-fno-sanitize-recover=all", "-I", HERE.parents[1] / "csrc", HERE / "teams.cpp"]
    subprocess.run([*command, "-o", directory / "teams"], check=True)
    return directory / "teams"


def run(program, *arguments):
    options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    command = [program, *arguments]
    # Older sanitisers cannot start under the address randomisation of newer kernels.
    if (tool := shutil.which("setarch")) and not subprocess.call([tool, "-R", "true"]):
        command = [tool, "-R", *command]
    return subprocess.run(command, capture_output=True, text=True, env=options, check=False)


def assert_agrees(result):
    assert (result.returncode, result.stderr) == (0, ""), result.stdout + result.stderr
    assert result.stdout.count("agrees") == 19


def test_indexing_and_arithmetic(tmp_path):
    assert_agrees(run(build(tmp_path, "address,undefined")))


def test_barriers(tmp_path):
    program = build(tmp_path, "thread")
    assert_agrees(run(program))
    assert "data race" in run(program, "--skip-barriers").stderr
