"""How a model describes itself: its groups of processes, its variables and its features."""

from dataclasses import dataclass, fields

import pandas as pd
import pytest
import torch
from support import market

import torchfsv as fsv
from torchfsv.distributions import NormalErrors, SkewTErrors, StudentErrors
from torchfsv.inference import make_problem
from torchfsv.models._groups import COMMON, FACTOR, RESIDUAL, ProcessGroup, ProcessGroups, Role
from torchfsv.models._structure import Structure
from torchfsv.models._variables import VARIABLES
from torchfsv.ops.internal import GAUSSIAN_NU

SKEWED = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab())
MODELS = {
    "sv": fsv.SV("t", mean=fsv.AR(2)),
    "no factors": fsv.FactorSV(0, SKEWED),
    "factors": fsv.FactorSV(2, SKEWED, fsv.SV("t"), common_volatility=True),
    "panic": fsv.PanicFSV(2, 1),
}
OF_FACTORS = Role("of_factors", "of_factors_", "of_factors", adds_to=FACTOR)


def problem_of(model):
    return make_problem(model, market(40).returns)


def with_two_offsets():
    sizes = {RESIDUAL: 3, FACTOR: 2, COMMON: 1, OF_FACTORS: 1}
    return ProcessGroups(ProcessGroup(role, pd.RangeIndex(n)) for role, n in sizes.items())


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_variables_give_the_shape_of_everything_that_is_simulated(model):
    labels = problem_of(model).labels
    for name, value in model.simulate(3, labels["assets"], seed=0).parameters.items():
        assert value.shape == tuple(len(labels[axis]) for axis in VARIABLES[name].axes), name


def test_the_groups_lie_side_by_side_with_their_own_laws():
    groups = problem_of(MODELS["factors"]).structure.groups
    assets = groups[RESIDUAL].size
    assert [(x.role, x.law, x.columns) for x in groups] == [
        (RESIDUAL, StudentErrors, slice(0, assets)),
        (FACTOR, SkewTErrors, slice(assets, assets + 2)),
        (COMMON, NormalErrors, slice(assets + 2, assets + 3)),
    ]
    assert groups[FACTOR].parameters == ("mu", "phi", "sigma", "nu", "rho", "skew")


def test_each_offset_is_added_to_its_own_role():
    h = torch.tensor([1.0, 2, 3, 4, 5, 10, 100])
    assert with_two_offsets().by_component(h).tolist() == [11, 12, 13, 104, 105]


def test_by_process_is_the_adjoint_of_by_component():
    groups = with_two_offsets()
    h = torch.zeros(4, groups.size, requires_grad=True)
    slopes = torch.arange(20.0).view(4, 5)
    (expected,) = torch.autograd.grad(groups.by_component(h), h, slopes)
    assert torch.equal(groups.by_process(slopes), expected)


def test_a_group_without_a_parameter_gets_the_value_that_kernels_read_as_absent():
    model = fsv.FactorSV(1, fsv.SV("t", nu=5))
    groups = problem_of(model).structure.groups
    values = model.simulate(1, groups[RESIDUAL].size, seed=0).parameters
    found = groups.scatter("nu", groups.gather(values, "nu"))
    assert (found["nu"] == GAUSSIAN_NU).all()
    assert found["factor_nu"].tolist() == [5]


def test_an_unknown_role_or_law_is_refused():
    with pytest.raises(ValueError, match="This engine does not support the of_factors process"):
        with_two_offsets().require_supported(
            "This engine", [RESIDUAL, FACTOR, COMMON], [NormalErrors]
        )
    groups = problem_of(fsv.SV("t")).structure.groups
    with pytest.raises(ValueError, match="This engine does not support t tails"):
        groups.require_supported("This engine", [RESIDUAL], [NormalErrors])


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({"common_volatility": True}, {"common_mu", "common_phi", "common_sigma"}),
        ({"factor": fsv.SV("t")}, {"law", "factor_nu"}),
        ({"idiosyncratic": fsv.SV(leverage=True)}, {"leverage", "rho"}),
        ({"factor": fsv.SV(initial_variance=1)}, {"initial_variance"}),
        ({"mean": fsv.Constant()}, {"terms", "coefficients"}),
    ],
)
def test_each_option_shows_among_the_features(options, added):
    plain = problem_of(fsv.FactorSV(1)).structure.features
    assert problem_of(fsv.FactorSV(1, **options)).structure.features == plain | added


def test_a_new_field_is_a_feature_without_being_listed():
    @dataclass(frozen=True)
    class Extended(Structure):
        drift: float = 0

    plain = problem_of(fsv.FactorSV(1)).structure
    values = {x.name: getattr(plain, x.name) for x in fields(plain)}
    assert Extended(**values).features == plain.features
    assert Extended(**values, drift=0.1).features == plain.features | {"drift"}
