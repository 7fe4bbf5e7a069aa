"""A stand-in for a GPU: CPU tensors that are marked as elsewhere, and held to CUDA's rules on mixing."""

import time

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CPU, ELSEWHERE = torch.device("cpu"), torch.device("cpu", 1)
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}
_WAITS = {"item", "tolist", "nonzero", "__bool__", "__float__", "__int__"}  # And every copy to the host.
# The documentation of torch.use_deterministic_algorithms lists these as having no repeatable form on CUDA.
_UNREPEATABLE = {"cumsum", "histc", "put_", "kthvalue"}
_UNREPEATABLE_GRADIENT = {"adaptive_avg_pool2d", "adaptive_max_pool2d", "avg_pool3d", "grid_sample", "nll_loss"}


class Generator(torch.Generator):
    def __init__(self, device="cpu"):
        self._place = torch.device(device)

    @property
    def device(self):
        return self._place


def is_elsewhere(value):
    if isinstance(value, Generator):
        return value.device == ELSEWHERE
    return isinstance(value, Tensor) and hasattr(value.untyped_storage(), "elsewhere")


class SecondDevice(TorchFunctionMode):
    """Needs `torch.Generator` replaced by `Generator`. The mark is on the storage, so views keep it."""

    def __init__(self):
        super().__init__()
        self.calls_elsewhere = self.waits = 0
        self.seconds = [0.0, 0.0]
        """Of the processor, in torch's calls on the host and elsewhere."""
        self.unrepeatable = set()

    def __torch_function__(self, function, _types, arguments=(), options=None):
        name, options = function.__name__, options or {}
        values = tree_leaves((arguments, options))
        if function == Tensor.device.__get__:
            return ELSEWHERE if is_elsewhere(arguments[0]) else CPU
        if name in ("numpy", "__array__") and is_elsewhere(arguments[0]):
            raise TypeError("a tensor on the device was turned into an array without .cpu()")
        asked = _destination(name, values)
        if asked is None or "generator" in options:
            _refuse_mixing(name, arguments, values, asked)
        start, result = time.process_time(), function(*arguments, **options)
        seconds = time.process_time() - start
        if name in _MAY_MIX or name == "_parse_to":
            return result
        there = any(map(is_elsewhere, values)) if asked is None else asked == ELSEWHERE
        self.calls_elsewhere += there
        self.seconds[there] += seconds
        self.waits += (asked == CPU or name in _WAITS) and any(map(is_elsewhere, values))
        learns = isinstance(result, Tensor) and result.requires_grad
        if there and (name in _UNREPEATABLE or (learns and name in _UNREPEATABLE_GRADIENT)):
            self.unrepeatable.add(name)
        if asked is not None and isinstance(result, Tensor) and is_elsewhere(result) != there:
            result = result.clone()
        return tree_map(_mark, result) if there else result


def _destination(name, values):
    if name == "cpu":
        return CPU
    if name in ("to", "type_as") and isinstance(values[1], Tensor):
        return ELSEWHERE if is_elsewhere(values[1]) else CPU
    places = [value for value in values if isinstance(value, torch.device | str) and str(value)[:3] == "cpu"]
    return torch.device(places[0]) if places else None


def _refuse_mixing(name, arguments, values, asked):
    if name in _MAY_MIX:
        return
    if name in ("__getitem__", "__setitem__") and is_elsewhere(arguments[0]):
        return  # CUDA takes indices from the CPU.
    held = [v for v in values if isinstance(v, Generator) or (isinstance(v, Tensor) and v.numel())]
    # A number on the CPU may meet a tensor anywhere.
    places = {is_elsewhere(v) for v in held if isinstance(v, Generator) or v.ndim or is_elsewhere(v)}
    if asked is not None or not any(isinstance(value, Tensor) for value in values):
        places.add(asked == ELSEWHERE)
    if len(places) > 1:
        raise RuntimeError(f"{name} met tensors on two devices")


def _mark(value):
    if isinstance(value, Tensor):
        value.untyped_storage().elsewhere = True
    return value
