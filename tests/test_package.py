import ast
import importlib.metadata
import re
from pathlib import Path

import torchfsv as fsv

ROOT = Path(__file__).parents[1]
LAYERS = ["data", "ops", "distributions", "models", "variational", "posterior", "plot", "cli"]


def test_imports_point_down_the_layers():
    assert set(LAYERS) == {x.parent.name for x in ROOT.glob("torchfsv/*/__init__.py")}
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "torchfsv" / layer).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("torchfsv."):
                    assert node.module.split(".")[1] not in LAYERS[rank + 1 :], file


def test_every_public_name_resolves_and_is_documented():
    assert all(getattr(fsv, name).__doc__ for name in fsv.__all__)
    assert fsv.__version__ == importlib.metadata.version("torchfsv")


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(code, names)
    assert names["post"].converged
