import ast
import importlib.metadata
import re
from pathlib import Path

import pytest

import torchfsv as fsv

ROOT = Path(__file__).parents[1]
LAYERS = [
    "data",
    "ops",
    "distributions",
    "models",
    "variational",
    "mcmc",
    "filtering",
    "posterior",
    "evaluation",
    "plot",
    "integrations",
    "cli",
]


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


EXAMPLES = {
    f"{page.name} {i}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for i, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_in_the_docs_run_without_a_warning(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(EXAMPLES[name], names)
    assert any(isinstance(x, fsv.Posterior | fsv.FactorSV | fsv.Filtered) for x in names.values())
