"""Torch's Python interface to devices: asking for one, reading one, and moving between two."""

import copy
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._device import DeviceContext, _device_constructors
from torch.utils._python_dispatch import _disable_current_modes

from pretend_gpu._memory import CPU, device_of, first_gpu, is_gpu, place, tensors_in, true_device

# What a tensor on a GPU answers, from that GPU.
_ANSWERS = {
    Tensor.device.__get__: lambda gpu: gpu,
    Tensor.is_cuda.__get__: lambda gpu: True,
    Tensor.is_cpu.__get__: lambda gpu: False,
    Tensor.get_device: lambda gpu: gpu.index,
}
_MOVES = {Tensor.to, Tensor.cpu, Tensor.cuda, Tensor.type_as}
_FROM_DATA = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
# These name a device, and put nothing on it.
_PARSERS = {torch.device, torch._C._nn._parse_to}


class FunctionMode(TorchFunctionMode):
    """Turns each request for a GPU into one for the CPU, and labels the result.

    Attributes:
        gpu_of_call: The GPU of the function that is running, or `None`. Tensors that torch makes
            from nothing within that function belong there.
    """

    def __init__(self, record, runtime):
        super().__init__()
        self._record = record
        self._runtime = runtime
        self.gpu_of_call = None

    def kept_in_backward_passes(self):
        """Return a context manager in which the Python code of a backward pass has this mode.

        Torch leaves a mode while the mode handles a call, and `backward` is such a call. A graph
        may span devices, so each of its nodes is a call on the device of its gradients.
        """
        run_backward = torch.autograd._engine_run_backward

        def follow_gradients(gradients):
            self.gpu_of_call = first_gpu(tensors_in(gradients))

        def run_in_mode(outputs, *args, **kwargs):
            with ExitStack() as stack:
                for node in _nodes_behind(outputs):
                    stack.enter_context(node.register_prehook(follow_gradients))
                stack.enter_context(self)
                return run_backward(outputs, *args, **kwargs)

        return patch.object(torch.autograd, "_engine_run_backward", run_in_mode)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function in _PARSERS:
            return function(*args, **kwargs)
        if function in _MOVES:
            return self._convert(function, args, kwargs)
        if function is Tensor.pin_memory:
            return args[0].clone()
        kwargs.pop("pin_memory", None)
        requested = self._requested_device(function, kwargs)
        if function in _FROM_DATA:
            return self._from_data(function, args, kwargs, requested)
        if requested is not None:
            kwargs["device"] = true_device(requested)
            with self._calling_on(requested if is_gpu(requested) else None):
                return place(function(*args, **kwargs), requested)
        gpu = first_gpu(tensors_in([*args, *kwargs.values()]))
        with self._calling_on(gpu):
            if gpu is None:
                return function(*args, **kwargs)
            return self._call_on_gpu(function, args, kwargs, gpu)

    @contextmanager
    def _calling_on(self, gpu):
        previous = self.gpu_of_call
        self.gpu_of_call = gpu
        try:
            yield
        finally:
            self.gpu_of_call = previous

    def _requested_device(self, function, kwargs):
        """Return the device that is given, or else torch's default if it applies, or `None`."""
        if kwargs.get("device") is not None:
            return self._runtime.resolve(kwargs["device"])
        if function in _device_constructors():
            for mode in _get_current_function_mode_stack():
                if isinstance(mode, DeviceContext):
                    return self._runtime.resolve(mode.device)
        return None

    def _call_on_gpu(self, function, args, kwargs, gpu):
        if function in _ANSWERS:
            return _ANSWERS[function](gpu)
        if function in (Tensor.numpy, Tensor.__array__):
            raise TypeError(f"can't convert {gpu} device type tensor to numpy. Use Tensor.cpu()")
        if function in (Tensor.tolist, Tensor.__repr__):
            self._record.add_wait(function.__name__, gpu)
        if function is Tensor.__deepcopy__:
            # Torch copies the storage itself, in steps that would look like a copy to the host.
            with _disable_current_modes():
                return place(copy.deepcopy(*args), gpu)
        return function(*args, **kwargs)

    def _from_data(self, function, args, kwargs, requested):
        """Make a tensor where its data is, and then move it."""
        if function is Tensor.new_tensor:
            like, *args = args
            requested = requested or device_of(like)
            kwargs.setdefault("dtype", like.dtype)
            function = torch.tensor
        data = args[0]
        if isinstance(data, Tensor):
            source = device_of(data)
        else:
            source = CPU
            for gpu in filter(is_gpu, map(device_of, tensors_in([data]))):
                self._record.add_wait("item", gpu)
        kwargs["device"] = true_device(source)
        with self._calling_on(None):
            return self._move(function(*args, **kwargs), requested or source)

    def _convert(self, function, args, kwargs):
        """Run `to` or one of its short forms, as a change of type and then a move."""
        tensor, *rest = args
        if function is Tensor.cpu:
            return self._move(tensor, CPU)
        if function is Tensor.cuda:
            device = self._runtime.resolve(rest[0] if rest else kwargs.get("device"))
            return self._move(tensor, device, kwargs.get("non_blocking", False))
        copies = kwargs.pop("copy", False)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*rest, **kwargs)
        if rest and isinstance(rest[0], Tensor):
            device = device_of(rest[0])
        device = self._runtime.resolve(device or device_of(tensor))
        converted = tensor.to(
            dtype=dtype or tensor.dtype,
            copy=copies,
            memory_format=layout or torch.preserve_format,
        )
        return self._move(converted, device, non_blocking)

    def _move(self, tensor, target, non_blocking=False):
        source = device_of(tensor)
        if source == target:
            return tensor
        if not is_gpu(source) and not is_gpu(target):
            return tensor.to(target)
        return _Move.apply(tensor, target, non_blocking, self._record)


def _nodes_behind(outputs):
    """Return the nodes of the graph that computed the outputs."""
    nodes = set()
    pending = [x.grad_fn for x in outputs]
    while pending:
        node = pending.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
    return nodes


class _Move(torch.autograd.Function):
    """A copy to another device, whose gradient is copied back."""

    @staticmethod
    def forward(ctx, tensor, target, non_blocking, record):
        ctx.source = device_of(tensor)
        record.add_copy(ctx.source, target, non_blocking)
        with _disable_current_modes():
            return place(tensor.to(true_device(target), copy=True), target)

    @staticmethod
    def backward(ctx, gradient):
        return gradient.to(ctx.source), None, None, None
