import pytest
import torch
from support import noise

from torchfsv.inference import Adam


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)], ids=["contiguous", "permuted"])
def test_it_takes_the_steps_of_torchs_plain_adam(order):
    ours = noise(2, 3, 4).permute(order)
    theirs = ours.clone()
    adam = Adam([ours])
    reference = torch.optim.Adam([theirs], 0.1, (0.7, 0.9), maximize=True, foreach=False)
    for step in range(3):
        theirs.grad = noise(*ours.shape, seed=step + 1)
        adam.ascend([theirs.grad], 0.1, (0.7, 0.9))
        reference.step()
    torch.testing.assert_close(ours, theirs)
