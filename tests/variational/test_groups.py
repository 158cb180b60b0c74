"""What the families do with roles and error laws, including those that no model has."""

from dataclasses import replace

import pytest
import torch

import torchfsv as fsv
from torchfsv.distributions import StudentErrors
from torchfsv.inference import make_problem
from torchfsv.models import COMMON, FACTOR, RESIDUAL, ProcessGroups
from torchfsv.variational import _likelihood
from torchfsv.variational._family import approximation_of, make_family
from torchfsv.variational._likelihood import GAUSSIAN, SKEW_LEVERAGE, STUDENT, choose_kernel

SV, FactorSV = fsv.SV, fsv.FactorSV


def with_group_changed(problem, changed, **changes):
    groups = [replace(x, **changes) if x.role == changed else x for x in problem.structure.groups]
    return replace(problem, structure=replace(problem.structure, groups=ProcessGroups(groups)))


@pytest.mark.parametrize(
    ("model", "kernel"),
    [
        (FactorSV(1), GAUSSIAN),
        (FactorSV(0, factor=SV("skew-t", leverage=True)), GAUSSIAN),
        (FactorSV(1, factor=SV("t")), STUDENT),
        (FactorSV(1, SV("t"), SV(leverage=True)), SKEW_LEVERAGE),
        (SV("skew-t"), SKEW_LEVERAGE),
    ],
    ids=["normal", "an empty group", "t factors", "leverage", "skew"],
)
def test_the_kernel_is_the_simplest_that_serves_every_component(returns, model, kernel):
    assert choose_kernel(make_problem(model, returns).structure.groups) is kernel


def test_a_law_without_a_kernel_is_refused(returns):
    class SlashErrors(StudentErrors):
        name = "slash"

    problem = with_group_changed(make_problem(SV("t"), returns), RESIDUAL, law=SlashErrors)
    with pytest.raises(ValueError, match="variational Bayes does not support slash tails"):
        make_family(problem, "sites", seed=0)


@pytest.mark.parametrize("kind", ["sites", "q3"])
def test_an_offset_may_add_to_the_factors(returns, monkeypatch, kind):
    role = replace(COMMON, adds_to=FACTOR)
    monkeypatch.setattr(_likelihood, "OFFSET_ROLES", (role,))
    problem = make_problem(FactorSV(2, common_volatility=True), returns)
    family = make_family(with_group_changed(problem, COMMON, role=role), kind, seed=0).double()
    family().backward()
    assert all(p.grad.isfinite().all() for p in family.parameters())

    batch = approximation_of(family).draw("test", 2)
    residual_h, factor_h, offset = batch.paths.path.path.split([returns.shape[1], 2, 1], 2)
    h = torch.cat([residual_h, factor_h + offset], 2)
    expected = fsv.ops.gaussian_likelihood(batch.paths.errors, batch.parameters.loadings, h)
    torch.testing.assert_close(batch.paths.likelihood.total, expected.total)
