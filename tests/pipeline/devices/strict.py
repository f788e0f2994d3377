"""Holding PyTorch on the CPU to what a GPU allows, and counting what it would send and keep there."""

import weakref

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

TYPES_OF_MPS = {torch.float32, torch.complex64, torch.bool, torch.int64}


class LikeAGpu(TorchFunctionMode):
    """NumPy's arrays mix with tensors only by `asarray` and `to`, and a tensor that is made must name its device."""

    def __init__(self):
        super().__init__()
        self.sent, self.fetched, self.calls, self.peak = [], [], 0, 0
        self._fetched, self._held = weakref.WeakSet(), {}

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = keywords or {}, getattr(function, "__name__", "")
        given = tree_leaves((arguments, keywords))
        from_host = [each for each in given if isinstance(each, np.ndarray)]
        if name in ("asarray", "as_tensor", "tensor", "zeros", "ones", "empty", "full", "arange"):
            assert keywords.get("device") is not None, f"{name} names no device"
            self.sent += from_host
        else:
            assert not from_host, f"{name} was given a NumPy array"
        if name in ("__array__", "numpy"):
            assert arguments[0].untyped_storage() in self._fetched, "a tensor was taken for a NumPy array"
        result = function(*arguments, **keywords)
        if name == "to" and "cpu" in map(str, given[1:]):
            result = result.clone()
            self._fetched.add(result.untyped_storage())
            self.fetched.append(result.numel())
        elif isinstance(result, torch.Tensor):
            assert result.dtype in TYPES_OF_MPS, f"{name} gives {result.dtype}"
            self._count(result.untyped_storage())
        return result

    def _count(self, storage):
        self.calls += 1
        if id(storage) not in self._held:
            self._held[id(storage)] = storage.nbytes()
            weakref.finalize(storage, self._held.pop, id(storage))
            self.peak = max(self.peak, sum(self._held.values()))
