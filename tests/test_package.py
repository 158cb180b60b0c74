"""The version, and the order of imports that docs/architecture.md gives."""

import ast
import importlib.metadata
import re
from pathlib import Path

import pytest

import torchfsv as fsv

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchfsv"
PARTS = {x.stem for x in PACKAGE.glob("*.py")} | {
    x.parent.name for x in PACKAGE.glob("*/__init__.py")
}


def layers():
    """Each part's row. Modules that the table leaves out are helpers, below all of it."""
    section = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("\n#")[0]
    rows = [re.findall(r"`(\w+)`", x.split("|")[1]) for x in section.splitlines() if x[:3] == "| `"]
    return {name: rank for rank, row in enumerate(rows) for name in row}


def imports(source, package):
    """The full name of all that is imported anywhere in it, and whether only for annotations."""
    tree = ast.parse(source)
    guards = (x for x in ast.walk(tree) if isinstance(x, ast.If))
    guarded = (x for x in guards if ast.unparse(x.test) == "TYPE_CHECKING")
    typing = {node for guard in guarded for x in guard.body for node in ast.walk(x)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((x.name, node in typing) for x in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, [*base, node.module]))
            yield from ((f"{module}.{x.name}", node in typing) for x in node.names)


def violations(path, source):
    """`path` is that of a file inside the package."""
    ranks = layers() | {"_C": layers()["ops"] - 0.5}
    ranks |= {"__init__": ranks["cli"] - 0.5, "__main__": ranks["cli"] + 1}
    own = Path(path.parts[0]).stem
    for name, typing in imports(source, ("torchfsv", *path.parts[:-1])):
        library, part, *_ = *name.split("."), None
        if library == "torch" and own == "data":
            yield name
        if library != "torchfsv" or part == own:
            continue
        # Figures of a backtest name its type, and a backtest's log has figures.
        if typing and own in ("plot", "_board") and name == "torchfsv.evaluation.Backtest":
            continue
        rank = ranks.get(part, -1) if part in {*PARTS, "_C"} else ranks["__init__"]
        if rank >= max(ranks.get(own, -1), 0):
            yield name


def test_the_table_of_layers_has_every_package():
    assert {x for x in PARTS if x[0] != "_"} <= layers().keys() <= PARTS


def test_imports_point_down_the_layers():
    files = (x.relative_to(PACKAGE) for x in PACKAGE.rglob("*.py"))
    assert [
        f"{x}: {name}" for x in files for name in violations(x, (PACKAGE / x).read_text())
    ] == []


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("models/_a.py", "import torchfsv.posterior"),
        ("models/_a.py", "import torchfsv as fsv"),
        ("models/_a.py", "from torchfsv import fit"),
        ("models/_a.py", "from torchfsv import plot"),
        ("models/_a.py", "if TYPE_CHECKING:\n  from torchfsv.posterior import Posterior"),
        ("mcmc/_pmmh/_a.py", "from ...posterior import load"),
        ("mcmc/_a.py", "from torchfsv.variational import VB"),
        ("posterior/_a.py", "def f():\n  from torchfsv._fit import fit"),
        ("plot/_a.py", "from torchfsv.evaluation import Backtest"),
        ("_checks.py", "from torchfsv.data import log_returns"),
        ("data/_reading/_a.py", "import torch"),
    ],
)
def test_a_wrong_import_is_caught(path, source):
    assert len(list(violations(Path(path), source))) == 1


def test_the_version_is_the_distribution_s():
    assert fsv.__version__ == importlib.metadata.version("torchfsv")
