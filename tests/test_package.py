"""The version, and the boundaries between packages that docs/architecture.md gives."""

import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import torchfsv as fsv

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchfsv"
PACKAGES = {x.parent.name for x in PACKAGE.glob("*/__init__.py")}
SOURCES = {x.relative_to(PACKAGE): x.read_text() for x in sorted(PACKAGE.rglob("*.py"))}
# The modules whose `__all__` other packages may import from.
DOORS = {f"torchfsv.{name}" for name in PACKAGES} | {"torchfsv.ops.internal"}
PUBLIC_DOORS = {"torchfsv.ops", "torchfsv.plot", "torchfsv.cli"}
# Other libraries' attributes: those of named tuples, of torch and of sys.
FOREIGN = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
FOREIGN |= {"_standard_gamma", "_fused_adam_", "_validate_args", "_getframe"}


@cache
def layers():
    """Each package's row in the manual's table, and the ranks of what lies outside packages."""
    section = (ROOT / "docs" / "architecture.md").read_text().split("## Layers")[1].split("\n#")[0]
    rows = [re.findall(r"`(\w+)`", x.split("|")[1]) for x in section.splitlines() if x[:3] == "| `"]
    ranks = {name: rank for rank, row in enumerate(rows) for name in row}
    return ranks | {
        "_C": ranks["ops"] - 0.5,
        "__init__": ranks["cli"] - 0.5,
        "__main__": ranks["cli"] + 1,
    }


def module_of(path):
    return ".".join(["torchfsv", *path.with_suffix("").parts]).removesuffix(".__init__")


def owner(path):
    return Path(path.parts[0]).stem


def imports(path, source):
    """Each module and name that is imported, even in a function or for annotations alone."""
    package = ("torchfsv", *path.parts[:-1])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((x.name, None) for x in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, [*base, node.module]))
            yield from ((module, x.name) for x in node.names)


def wrong_imports(path, source):
    """The imports that point up the layers, or that go round another package's door."""
    own = owner(path)
    for module, name in imports(path, source):
        if module == "torchfsv" and name in PACKAGES:
            module, name = f"torchfsv.{name}", None
        library, part, *_ = *module.split("."), "__init__"
        if library == "torch" and own == "data":
            yield module
        if library != "torchfsv" or part == own:
            continue
        if layers()[part] >= layers()[own]:
            yield f"{module} is not below {own}"
        elif part in PACKAGES and module not in DOORS:
            yield f"{module} is private"
        elif name is not None and name not in import_module(module).__all__:
            yield f"{module} does not export {name}"


def private_reads(source):
    """The uses of `other._name`, unless a class in the same file has that attribute."""
    tree = ast.parse(source)
    attributes = [x for x in ast.walk(tree) if isinstance(x, ast.Attribute)]
    of_self = {x for x in attributes if ast.unparse(x.value) in ("self", "cls", "super()")}
    defined = {x.attr for x in of_self if isinstance(x.ctx, ast.Store)}
    for kind in (x for x in ast.walk(tree) if isinstance(x, ast.ClassDef)):
        defined |= {x.name for x in kind.body if isinstance(x, ast.FunctionDef)}
        defined |= {x.target.id for x in kind.body if isinstance(x, ast.AnnAssign)}
    private = (x for x in attributes if re.fullmatch("_[^_].*", x.attr) and x not in of_self)
    return [ast.unparse(x) for x in private if x.attr not in defined | FOREIGN]


def check_no_circles(sources):
    modules = set(map(module_of, sources))
    graph = {}
    for path, source in sources.items():
        targets = (
            f"{module}.{name}" if f"{module}.{name}" in modules else module
            for module, name in imports(path, source)
        )
        graph[module_of(path)] = set(targets) & modules
    graphlib.TopologicalSorter(graph).prepare()


def test_the_table_of_layers_has_every_package():
    loose = {x.stem for x in PACKAGE.glob("*.py")}
    assert loose == {"__init__", "__main__"}
    assert layers().keys() == PACKAGES | loose | {"_C"}


def test_imports_point_down_the_layers_and_through_the_doors():
    found = [f"{path}: {x}" for path, text in SOURCES.items() for x in wrong_imports(path, text)]
    assert found == []


@pytest.mark.parametrize(
    ("path", "source"),
    [
        ("models/_a.py", "import torchfsv.posterior"),
        ("models/_a.py", "import torchfsv as fsv"),
        ("models/_a.py", "from torchfsv import fit"),
        ("models/_a.py", "from torchfsv import plot"),
        ("models/_a.py", "if TYPE_CHECKING:\n  from torchfsv.posterior import Posterior"),
        ("data/_reading/_a.py", "from ...posterior import load"),
        ("mcmc/_a.py", "from torchfsv.variational import VB"),
        ("mcmc/_a.py", "from torchfsv.pmmh import PMMH"),
        ("posterior/_a.py", "def f():\n  from torchfsv.fitting import fit"),
        ("plot/_a.py", "if TYPE_CHECKING:\n  from torchfsv.evaluation import backtest"),
        ("_utils/_a.py", "from torchfsv.data import log_returns"),
        ("data/_reading/_a.py", "import torch"),
        ("mcmc/_a.py", "from torchfsv.models._sv import SV"),
        ("mcmc/_a.py", "import torchfsv.models._sv"),
        ("mcmc/_a.py", "from torchfsv.models import _sv"),
        ("mcmc/_a.py", "from torchfsv.ops import internal"),
    ],
)
def test_a_wrong_import_is_caught(path, source):
    assert len(list(wrong_imports(Path(path), source))) == 1


@pytest.mark.parametrize("door", sorted(DOORS - PUBLIC_DOORS))
def test_a_package_exports_only_what_another_uses(door):
    used = {
        name
        for path, source in SOURCES.items()
        for module, name in imports(path, source)
        if module == door and owner(path) != door.split(".")[1]
    }
    assert set(import_module(door).__all__) == used


def test_no_imports_form_a_circle():
    check_no_circles(SOURCES)


def test_a_circle_is_caught():
    sources = {
        Path("cli/_a.py"): "from torchfsv.cli._b import b",
        Path("cli/_b.py"): "def b():\n  from torchfsv.cli import _a",
    }
    with pytest.raises(graphlib.CycleError):
        check_no_circles(sources)


def test_no_module_reads_the_private_attributes_of_another_s_objects():
    assert [f"{path}: {x}" for path, text in SOURCES.items() for x in private_reads(text)] == []


def test_a_private_read_is_caught():
    own = "class A:\n  def f(self, other):\n    self._x = other._x\n"
    assert private_reads(own) == []
    assert private_reads(own + "    return other.part._y") == ["other.part._y"]


def test_reading_data_and_the_command_s_help_do_not_import_torch():
    program = """
import contextlib, sys
from torchfsv import log_returns, read_returns
from torchfsv.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert "torch" not in sys.modules
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "--factors" in result.stdout


def test_the_version_is_the_distribution_s():
    assert fsv.__version__ == importlib.metadata.version("torchfsv")
