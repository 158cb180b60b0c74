"""CUDA's rules for torch's operators, applied below autograd, so in backward passes too."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from pretend_gpu._memory import CPU, device_of, first_gpu, is_gpu, place, tensors_in

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These read a value that is given as a tensor on the host.
_FILLS = {"masked_fill", "masked_fill_", "index_fill", "index_fill_"}
# Like the pointwise operators, these take a CPU tensor with no dimensions as a number.
_TAKE_CPU_SCALARS = _FILLS | _INDEXING | {"fill", "fill_", "where", "_foreach_mul_", "floor_divide"}
# The host needs a result of these: a value, the size of the output, or a solver's status.
_WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_WAITING = {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "histc",
    "linalg_eig",
    "linalg_matrix_exp",
    "linalg_pinv",
}
_LAUNCH_NOTHING = {
    "_linalg_check_errors",
    "_local_scalar_dense",
    "_unsafe_view",
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
}
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)


class OperatorMode(TorchDispatchMode):
    """Checks each operator's devices, records it, and puts its results on its device."""

    def __init__(self, record, functions):
        super().__init__()
        self._record = record
        self._functions = functions

    @classmethod
    def _should_skip_dynamo(cls):
        # Otherwise the first operator imports torch's compiler stack, which takes seconds.
        return False

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operator.namespace == "torchfsv":
            # Its body is Python that allocates and launches, and both modes must see that.
            with self, self._functions:
                return operator.redispatch(_CPU_KERNEL, *args, **kwargs)
        with torch._C.DisableTorchFunction():
            return self._run(operator, args, kwargs)

    def _run(self, operator, args, kwargs):
        name = operator.overloadpacket.__name__
        if name == "copy_":
            self._record_copy(*args, **kwargs)
            return operator(*args, **kwargs)
        inputs = tensors_in([*args, *kwargs.values()])
        gpu = first_gpu(inputs) if inputs else self._functions.gpu_of_call
        if gpu is None:
            return operator(*args, **kwargs)

        _require_one_device(operator, args, inputs, gpu)
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if not operator.is_view and name not in _LAUNCH_NOTHING:
            self._record.add_operator(name, gpu)
        wait = _wait_of(operator, args, kwargs)
        if wait is not None:
            self._record.add_wait(wait, gpu)
        result = operator(*args, **kwargs)
        for tensor in tensors_in([result]):
            place(tensor, gpu)
        return result

    def _record_copy(self, target, source, non_blocking=False):
        if first_gpu([target, source]) is not None:
            self._record.add_copy(device_of(source), device_of(target), non_blocking)


def _require_one_device(operator, args, inputs, gpu):
    name = operator.overloadpacket.__name__
    takes_cpu_scalars = torch.Tag.pointwise in operator.tags or name in _TAKE_CPU_SCALARS
    cpu_indices = []
    if name in _INDEXING:
        cpu_indices = [x for x in tensors_in(args[1]) if device_of(x) == CPU]
    for tensor in inputs:
        device = device_of(tensor)
        if device == gpu or any(tensor is x for x in cpu_indices):
            continue
        is_number = takes_cpu_scalars and device == CPU and tensor.dim() == 0
        is_written = operator._schema.is_mutable and tensor is args[0]
        if is_written or not is_number:
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"{gpu} and {device}, in {name}"
            )


def _wait_of(operator, args, kwargs):
    """Return why an operator on a GPU blocks the host, or `None` if it does not."""
    name = operator.overloadpacket.__name__
    if name in _INDEXING:
        return _wait_of_indexing(*args[1:3])
    if name in _FILLS:
        return "item" if first_gpu(tensors_in(args[-1:])) is not None else None
    if name == "_local_scalar_dense":
        return "item"
    if name == "normal" and tensors_in(args[1:2]):
        return "check of a standard deviation"
    if name == "repeat_interleave" and kwargs.get("output_size") is not None:
        return None
    if name in _WAITING or _WAITING_TAGS.intersection(operator.tags):
        return name
    return None


def _wait_of_indexing(indices, value=None):
    indices = tensors_in(indices)
    if not all(is_gpu(device_of(x)) for x in indices):
        return "index from the host"
    has_mask = any(x.dtype == torch.bool for x in indices)
    has_host_value = value is not None and device_of(value) == CPU
    if has_mask and has_host_value and len(indices) == 1:
        return None  # torch turns this into masked_fill_
    if has_mask:
        return "mask"
    return "copy to cuda" if has_host_value else None
