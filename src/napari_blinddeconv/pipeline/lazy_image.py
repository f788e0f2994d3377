"""A lazy result's image as dask reads it, which is outside `write` and `compute`."""

import sys
from collections.abc import Callable
from typing import Any

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.sources import Relabelled
from napari_blinddeconv.pipeline.messages import report_warnings
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.solver.arrays import Array


class LazyImage(Relabelled):
    """If a frame that dask has asked for deserves a warning, `on_warning` is called.

    That function stays behind when this is sent to a worker, where dask passes the warning on to its client instead.
    """

    base: Restored

    def __init__(self, restored: Restored, axes: str) -> None:
        super().__init__(restored, restored.scene.layout.order, axes)
        self.on_warning: Callable[[], None] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyImage, (self.base, self.wanted)

    def __getitem__(self, key: Any) -> Array:
        known = len(self.base.reports)
        values = super().__getitem__(key)
        if len(self.base.reports) > known:
            self._tell(known)
        return values

    def _tell(self, known: int) -> None:
        scene, new = self.base.scene, dict(list(self.base.reports.items())[known:])
        sentences = report_warnings(new, (scene.frames, scene.channels), is_fused=False)
        if self.on_warning and (sentences or any(report.is_blank for report in new.values())):
            self.on_warning()
        elif tasks.worker_threads():
            for sentence in sentences:
                sys.modules["distributed"].warn(sentence)
