"""Writing a stack in one of the formats."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.io import formats
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy import rounding, tasks
from napari_blinddeconv.lazy.copying import copy, loaded


def save(
    stack: Stack,
    path: Path,
    name: str,
    dtype: np.dtype[Any],
    listen: tasks.Listener,
    journal: Path | None = None,
    final_metadata: Callable[[], dict[str, Any]] | None = None,
) -> list[str]:
    """Write a stack, whose data is a source, in the format that `name` ends in. Says what was lost to `dtype`.

    `final_metadata` is asked once the pixels are written, since only then is all known of a lazy result.
    """
    kind, source = formats.for_writing(Path(name)), stack.data
    if kind is formats.PICTURES:
        values, losses = rounding.with_losses(loaded(source, listen, cluster=not source.in_memory), dtype)
        metadata = final_metadata() if final_metadata else stack.metadata
        kind.module.write(path, values, Path(name).suffix.lower(), metadata.get("kind"))
        return rounding.sentences_on(losses, source.dtype, dtype)
    channel_axis = stack.axes.index("C") if stack.axes and "C" in stack.axes else None
    losses = copy(source, kind.module.create(path, stack, dtype, name), listen, journal, channel_axis)
    sentences = rounding.sentences_on(losses, source.dtype, dtype)
    if final_metadata:
        stack = replace(stack, metadata=final_metadata())
    kind.module.finish(path, stack, dtype, lambda *_: listen(source.count, source.count))
    return sentences
