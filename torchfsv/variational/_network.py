"""What training needs when the model's mean is a network."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from torchfsv._utils import stream_key
from torchfsv.inference import Adam, Problem
from torchfsv.models import network_of, predict
from torchfsv.variational._optimiser import NETWORK_BETAS

_WARMUP_STEPS = 100


@contextmanager
def seeded_dropout(
    network: nn.Module | None, seed: int, purpose: str, device: torch.device | None = None
) -> Iterator[None]:
    """Seed torch's global generators, from which a network's dropout draws, and then restore them.

    Those are the CPU's and each GPU's that holds the network's weights, or is the `device` of its
    covariates.
    """
    generators = [] if network is None else _global_generators(network, device)
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(stream_key(seed, purpose))
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def warm_up_network(problem: Problem, rate: float, seed: int) -> None:
    """Fit any network by least squares, so that the factors do not start by explaining the mean."""
    network = network_of(problem.model.mean)
    if network is None:
        return
    y = problem.scale.new_tensor(problem.panel.values)
    assets = y.shape[1]
    with seeded_dropout(network, seed, "warm-up"):
        predict(network.train(), problem.covariates, assets)  # lazy layers get their weights
        weights = [weight for weight in network.parameters() if weight.requires_grad]
        if not weights:
            return
        optimiser = Adam(weights)
        for _ in range(_WARMUP_STEPS):
            error = (y - predict(network, problem.covariates, assets)) / problem.scale
            objective = -error.where(~y.isnan(), 0).square().sum()
            gradients = torch.autograd.grad(objective, weights, materialize_grads=True)
            optimiser.ascend(gradients, rate, NETWORK_BETAS)


def _global_generators(network: nn.Module, device: torch.device | None) -> list[torch.Generator]:
    places = {device, *(weight.device for weight in network.parameters())}
    gpus = [place.index for place in places if place is not None and place.type == "cuda"]
    return [torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)]
