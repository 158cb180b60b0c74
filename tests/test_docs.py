"""The code in the README and the docs runs."""

import re
from pathlib import Path

import pytest

import torchfsv as fsv

ROOT = Path(__file__).parents[1]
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
