"""A batch of draws must give what each draw gives alone."""

import pytest
import torch
from support import assert_near, noise

from torchfsv import ops
from torchfsv.ops._examples import DIFFERENTIABLE, examples
from torchfsv.ops._registry import ARGUMENT_NAMES, TWINS

DRAWS = 3
# The arguments that differ by draw. The others are shared.
CASES = [
    ("path_forward", "mu phi sigma noise"),
    ("path_forward", "shift noise"),
    ("gaussian_likelihood", "loadings log_variance"),
    ("gaussian_likelihood", "returns log_variance"),
    ("student_proposal", "augmented_loadings log_variance nu noise"),
    ("student_likelihood", "loadings log_variance nu factor_draws log_proposal"),
    ("student_likelihood", "returns log_variance"),
]


def with_gradients(name, outputs, leaves):
    total = sum((x * noise(*x.shape)).sum() for x in outputs if x.requires_grad)
    return [*outputs, *(torch.autograd.grad(total, leaves) if name in DIFFERENTIABLE else ())]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("name", "drawn_names"), CASES)
def test_a_batch_equals_its_draws(kernel, name, drawn_names, threads):
    arguments = examples(70, 130)[name]
    operator = getattr(torch.ops.torchfsv, name)
    drawn = [ARGUMENT_NAMES[name].index(x) for x in drawn_names.split()]
    for i in drawn:
        arguments[i] = torch.stack([arguments[i] * (1 - j / 20) for j in range(DRAWS)])
    leaves = [x.requires_grad_() for x in arguments[: DIFFERENTIABLE.get(name, 0)]]
    alone = [
        operator(*(x[j] if i in drawn else x for i, x in enumerate(arguments)))
        for j in range(DRAWS)
    ]
    twin = TWINS[name](*arguments)
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(threads)
        batch = operator(*arguments)[: len(twin)]
    finally:
        torch.set_num_threads(before)
    stacks = [torch.stack(x) for x in zip(*alone, strict=True)][: len(twin)]
    expected = with_gradients(name, stacks, leaves)
    assert_near(with_gradients(name, batch, leaves), expected)
    assert_near(with_gradients(name, twin, leaves), expected)


@pytest.mark.parametrize(
    ("loadings", "paths", "message"),
    [((2,), (3,), "loadings"), ((2,), (), "loadings"), ((), (0,), "at least one draw")],
)
def test_draws_that_do_not_match_are_refused(loadings, paths, message):
    with pytest.raises(ValueError, match=message):
        ops.gaussian_likelihood(noise(4, 3), noise(*loadings, 3, 2), noise(*paths, 4, 5))
