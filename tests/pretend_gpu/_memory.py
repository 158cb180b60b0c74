"""Which device a tensor is on. The label is on its storage, so that views share it."""

import torch
from torch import Tensor

CPU = torch.device("cpu")


def device_of(tensor):
    """Return the device that the tensor pretends to be on, or else its true one."""
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "pretend_device", None) or tensor.device


def place(tensor, device):
    """Label the tensor's memory as that of `device`, and return the tensor."""
    with torch._C.DisableTorchFunction():
        tensor.untyped_storage().pretend_device = device if is_gpu(device) else None
    return tensor


def is_gpu(device):
    return device.type == "cuda"


def true_device(device):
    """Return the device that holds the memory of `device`."""
    return CPU if is_gpu(device) else device


def first_gpu(tensors):
    """Return the first GPU that one of the tensors is on, or `None`."""
    return next(filter(is_gpu, map(device_of, tensors)), None)


def tensors_in(values):
    """Return the tensors among the values, and in the lists and tuples among them."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found
