"""The tables that tie the model to the sweep's kernels."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import torchfsv as fsv
from torchfsv.distributions import ERROR_LAWS, NormalErrors
from torchfsv.inference import make_problem
from torchfsv.mcmc import MCMCEngine, SweepInputs
from torchfsv.mcmc._rows import PathMean, PriorTerm, SelectionRow, Setting, States, Tuning
from torchfsv.mcmc._support import TAIL_KERNELS
from torchfsv.models import FACTOR, ProcessGroup, ProcessGroups, Role

HEADERS = Path(__file__).parents[2] / "csrc" / "core" / "mcmc"


class UnknownErrors(NormalErrors):
    name = "unknown"


def native_enum(name):
    """Return the values of a C++ enum, by names like those of Python's."""
    source = "".join(re.sub("//.*", "", x.read_text()) for x in HEADERS.glob("*.hpp"))
    body = re.search(rf"enum {name} {{(.*?)}}", source, re.DOTALL)[1]
    values = {}
    value = -1
    for member, given in re.findall(r"k(\w+)(?: = (\d+))?", body):
        value = int(given) if given else value + 1
        values["_".join(re.findall("[A-Z][a-z]*", member)).upper()] = value
    return values


@pytest.mark.parametrize("rows", [PriorTerm, Setting, SelectionRow, Tuning, PathMean, States])
def test_rows_have_the_names_and_places_that_the_kernels_give_them(rows):
    native = native_enum(rows.__name__)
    if rows is not States:
        _, count = native.popitem()
        assert count == max(rows) + 1
    assert native == {row.name: row.value for row in rows}


def test_every_error_law_has_a_kernel():
    assert set(TAIL_KERNELS) == set(ERROR_LAWS.values())


@pytest.mark.parametrize(
    ("role", "law", "message"),
    [
        (FACTOR, UnknownErrors, "MCMC does not support unknown tails"),
        (Role("new", "new_", "new", FACTOR), NormalErrors, "MCMC does not support the new process"),
    ],
)
def test_a_law_or_a_role_without_a_kernel_is_refused(returns, role, law, message):
    problem = make_problem(fsv.SV(), returns)
    groups = ProcessGroups([*problem.structure.groups, ProcessGroup(role, pd.Index(["x"]), law)])
    problem = replace(problem, structure=replace(problem.structure, groups=groups))
    for refuse in (MCMCEngine(fsv.MCMC()).check, SweepInputs):
        with pytest.raises(ValueError, match=message):
            refuse(problem)
