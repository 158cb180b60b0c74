"""Reads the CUDA code in the extension, with NVIDIA's cuobjdump, nvdisasm and ptxas."""

import re
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from torchfsv.ops._backend import extension

# A function that is not inlined cannot tell where a pointer leads, so its accesses are generic.
ACCESSES = {"Global": r"\s(?:LD|ST)G((?:\.\w+)+)\s", "Generic": r"\s(?:LD|ST)((?:\.\w+)+)\s"}
# In a mangled name, the kernel's length and name come before its type, which is f for float32.
FLOAT32_KERNEL = re.compile(r"entryINS_\d+([A-Za-z]\w*?)IfEEE")


def dump(option: str) -> str:
    return subprocess.check_output(["cuobjdump", option, extension.__file__], text=True)


def loads_and_stores() -> pd.DataFrame:
    code = dump("-sass")
    rows = {}
    for kind, pattern in ACCESSES.items():
        modifiers = re.findall(pattern, code)
        one_byte = sum(".U8" in x or ".S8" in x for x in modifiers)
        rows[kind] = {
            "In the machine code": f"{len(modifiers):,}",
            "Of one byte": f"{one_byte:,} ({one_byte / len(modifiers):.1%})",
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("Loads and stores")


def resources() -> dict[str, dict[str, int]]:
    """Return what each float32 kernel uses, with the functions that it calls, by its name.

    Only ptxas reports spills, so this assembles the build's PTX again.
    """
    listing = dump("-ptx")
    ptx = listing[listing.index(".version") :].partition("\nFatbin ")[0]
    (architecture,) = re.findall(r"^\.target (\w+)", ptx, re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "all.ptx").write_text(ptx)
        command = ["ptxas", "--verbose", f"--gpu-name={architecture}", "all.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr

    found = {}
    for report in log.split("Compiling entry function")[1:]:
        if kernel := FLOAT32_KERNEL.search(report.partition("\n")[0]):
            found[kernel[1]] = {
                "Registers": _numbers(r"Used (\d+) registers", report)[0],
                "Stack": _numbers(r"(\d+) bytes stack frame", report)[0],
                "Spills": sum(_numbers(r"(\d+) bytes spill stores", report)),
            }
    return found


def _numbers(pattern: str, text: str) -> list[int]:
    return [int(x) for x in re.findall(pattern, text)]
