"""A user's `nn.Module` as the mean."""

from typing import NoReturn

import torch
from torch import Tensor, nn

from torchfsv.models._means import Mean


class UnsavedNetwork(nn.Module):
    """Stands in for a network whose weights a file holds, but not its code."""

    def __init__(self, description: str) -> None:
        super().__init__()
        self.description = description
        self.weights: dict[str, Tensor] = {}

    def __repr__(self) -> str:
        return self.description

    def forward(self, _: Tensor) -> NoReturn:
        raise ValueError(
            "a file holds the weights of a network, but not its code. Build the network, and open "
            "the file with load(path, mean=network)"
        )


def network_of(mean: nn.Module | None) -> nn.Module | None:
    """Return a model's mean if it is a user's network, and otherwise `None`."""
    return None if isinstance(mean, Mean) else mean


def weights_of(network: nn.Module) -> dict[str, Tensor]:
    """Return the tensors that a file keeps of the network."""
    if isinstance(network, UnsavedNetwork):
        return network.weights
    return {name: x for name, x in network.state_dict().items() if isinstance(x, Tensor)}


def predict(network: nn.Module, covariates: Tensor, assets: int) -> Tensor:
    """Return the network's mean, (days, assets), with the dtype and device of `covariates`."""
    like = next((x for x in network.parameters() if x.is_floating_point()), covariates)
    try:
        mean = network(covariates.to(like))
    except RuntimeError as error:
        error.add_note(f"The mean's network was given covariates of {tuple(covariates.shape)}")
        raise
    return checked_prediction("the network's output", mean, len(covariates), assets).to(covariates)


def checked_prediction(what: str, mean: object, days: int, assets: int) -> Tensor:
    """Return a predicted mean as (days, assets). One column serves all assets."""
    shapes = [(days, assets), (days, 1), (days,)]
    if not isinstance(mean, Tensor) or mean.shape not in shapes:
        found = tuple(mean.shape) if isinstance(mean, Tensor) else f"a {type(mean).__name__}"
        raise ValueError(f"{what} must be a tensor of days × assets, {shapes[0]}, not {found}")
    return mean.reshape(days, -1).expand(-1, assets)


@torch.no_grad()
def predict_after(network: nn.Module, past: Tensor, future: Tensor, assets: int) -> Tensor:
    """Return the mean of the `future` rows. A recurrent network must see the `past` ones first."""
    return predict(network, torch.cat([past, future]), assets)[len(past) :]
