"""The source never leaves a new tensor's device to torch's default, which users may set."""

import ast
from pathlib import Path

import pytest
from torch.utils._device import _device_constructors

PACKAGE = Path(__file__).parents[2] / "torchfsv"
# The functions that `torch.set_default_device` acts on, and the layers that call them.
FACTORIES = {x.__name__.removeprefix("fft_") for x in _device_constructors()}
LAYERS = {"Linear", "Embedding", "LayerNorm"}


def calls_without_device(source):
    """The calls of torch's factories that have no `device`, or have `device=None`."""
    tree = ast.parse(source)
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for call in (x for x in ast.walk(tree) if isinstance(x, ast.Call)):
        first, *rest = ast.unparse(call.func).split(".")
        path = [*imported.get(first, first).split("."), *rest]
        is_factory = path[0] == "torch" and path[-1] in FACTORIES | LAYERS
        devices = [ast.unparse(x.value) for x in call.keywords if x.arg == "device"]
        if is_factory and devices in ([], ["None"]):
            yield call


def test_every_factory_call_names_its_device():
    found = [
        f"{path.relative_to(PACKAGE)}:{call.lineno}: {ast.unparse(call)}"
        for path in sorted(PACKAGE.rglob("*.py"))
        for call in calls_without_device(path.read_text())
    ]
    assert found == []


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("torch.zeros(3)", 1),
        ("torch.as_tensor(x, dtype=torch.float64).to(device)", 1),
        ("torch.eye(3, device=None)", 1),
        ("torch.full((2,), 1.0, **options)", 1),
        ("torch.fft.rfftfreq(8)", 1),
        ("from torch import arange as count\ncount(3)", 1),
        ("from torch import nn\nnn.Linear(2, 3)", 1),
        ("torch.zeros(3, device=x.device)", 0),
        ("torch.zeros_like(x) + x.new_ones(3) + np.zeros(3)", 0),
    ],
)
def test_a_call_without_a_device_is_caught(source, count):
    assert len(list(calls_without_device(source))) == count
