"""Makes chosen draws of variational Bayes overflow."""

from contextlib import contextmanager
from unittest.mock import patch

import torch

from torchfsv.variational._approximation import Approximation
from torchfsv.variational._manual_gradient import ManualGradient


@contextmanager
def overflowing(calls):
    """Give NaN for noise to the training draws with these numbers, which start at 1."""
    purposes = {f"call {call}" for call in calls}
    noise_of = Approximation._noise
    draw_noise = ManualGradient.draw_noise

    def for_autograd(q, purpose, *shapes):
        noise = noise_of(q, purpose, *shapes)
        return [x * torch.nan for x in noise] if purpose in purposes else noise

    def for_manual_gradient(manual):
        draw_noise(manual)
        if manual._approximation.calls in calls:
            manual._flat_noise.fill_(torch.nan)

    with (
        patch.object(Approximation, "_noise", for_autograd),
        patch.object(ManualGradient, "draw_noise", for_manual_gradient),
    ):
        yield


def skipping(calls):
    """Never make the training draws with these numbers. Discarding them must come to the same."""
    next_call = Approximation.next_call

    def next_other_call(q):
        while q.calls + 1 in calls:
            q.calls += 1
        return next_call(q)

    return patch.object(Approximation, "next_call", next_other_call)
