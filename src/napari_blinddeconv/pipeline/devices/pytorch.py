"""All that is asked of PyTorch itself. Importing this module imports it, which takes seconds."""

import threading
from functools import partial
from typing import Any

import torch
from array_api_compat import torch as array_api

from napari_blinddeconv.lazy import memory

ON_THE_CPU = "torch-cpu"
_turns: dict[str, threading.Lock] = {}


class Namespace:
    """PyTorch's functions under the array API's names. Those that make an array put it on one device.

    A thread holds the device's `turn` while it iterates there. Many at once would mostly wait for the interpreter.
    """

    def __init__(self, name: str) -> None:
        device = torch.device("cpu" if name == ON_THE_CPU else name)
        self.turn = _turns.setdefault(name, threading.Lock())
        self.asarray, self.empty, self.zeros = (
            partial(function, device=device) for function in (array_api.asarray, array_api.empty, array_api.zeros)
        )

    def add_at(self, target: torch.Tensor, indices: torch.Tensor, values: torch.Tensor) -> None:
        """As `np.add.at`. On a GPU, `index_add_` would sum in another order each time."""
        target.index_put_((indices,), values, accumulate=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(array_api, name)


def gpu_names() -> list[str]:
    """PyTorch names AMD's GPUs as it does NVIDIA's."""
    if torch.cuda.is_available():
        return [f"cuda:{number}" for number in range(torch.cuda.device_count())]
    return ["mps:0"] if torch.backends.mps.is_available() else []


def free_memory(name: str) -> int:
    """In bytes, with what PyTorch holds for use again."""
    if name == ON_THE_CPU:
        return memory.limit()
    if name.startswith("mps"):
        return int(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory())
    held = torch.cuda.memory_reserved(name) - torch.cuda.memory_allocated(name)
    return int(torch.cuda.mem_get_info(name)[0] + held)


def is_out_of_memory(error: Exception) -> bool:
    """Apple's back end and cuFFT raise plain errors."""
    words = "out of memory", "can't allocate memory", "CUFFT_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR"
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)


def release_freed() -> None:
    """For cuFFT, which cannot use what PyTorch holds."""
    torch.cuda.empty_cache()
