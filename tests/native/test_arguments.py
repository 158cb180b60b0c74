"""A launch finds its arrays and numbers by name, and refuses a wrong one before it writes."""

import pytest
import torch

from torchfsv.ops._backend import launch


def arguments():
    """The inputs, outputs and numbers of x[t] = b[t] + a[t] x[t - 1]."""
    inputs = {"b": torch.ones(3, 2), "a": torch.full((3, 2), 2.0), "c": torch.empty(0, 2)}
    return inputs, {"x": torch.zeros(3, 2)}, {"backward": False}


def test_the_order_of_the_names_does_not_matter(kernel):
    inputs, outputs, numbers = arguments()
    launch("recurrence", dict(reversed(inputs.items())), outputs, numbers)
    assert outputs["x"][:, 0].tolist() == [1, 3, 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda inputs, numbers: inputs.pop("a"), "recurrence needs the array 'a'"),
        (lambda inputs, numbers: numbers.clear(), "recurrence needs the number 'backward'"),
        (lambda inputs, numbers: inputs.update(d=inputs["a"]), "recurrence takes no array 'd'"),
        (lambda inputs, numbers: numbers.update(rate=1), "recurrence takes no number 'rate'"),
        (lambda inputs, numbers: numbers.update(backward="no"), "read the number 'backward'"),
        (lambda inputs, numbers: inputs.update(x=inputs["a"]), "'x' as both an input and an out"),
        (lambda inputs, numbers: inputs.update(a=torch.ones(2, 2)), r"a must have shape \(3, 2\)"),
        (lambda inputs, numbers: inputs.update(b=torch.ones(3)), "b has too few axes"),
    ],
)
def test_a_wrong_argument_is_named_and_nothing_is_written(kernel, change, message):
    inputs, outputs, numbers = arguments()
    change(inputs, numbers)
    with pytest.raises(ValueError, match=message):
        launch("recurrence", inputs, outputs, numbers)
    assert not outputs["x"].any()


def test_a_strided_output_is_refused_rather_than_copied():
    inputs, _, numbers = arguments()
    with pytest.raises(ValueError, match="recurrence cannot read the array 'x'"):
        launch("recurrence", inputs, {"x": torch.zeros(2, 3).T}, numbers)
