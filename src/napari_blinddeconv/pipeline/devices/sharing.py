"""Sharing tiles among the devices of this process, and halving a tile that does not fit."""

import logging
import math
import queue
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.pipeline.devices.finding import found_for
from napari_blinddeconv.solver import restoration
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.tiling import tiles

# An axis is halved only if it is over this many halos long, or the halves would be hardly smaller.
_LEAST_HALOS = 4


class Devices:
    """Each takes as many tiles at once as fit it, so that it works on one while the host prepares others."""

    def __init__(self, asked: str, plan: tiles.Plan) -> None:
        self._asked, self._plan = asked, plan
        self._lock = threading.Lock()
        self._free: queue.SimpleQueue[str] | None = None
        self._has_none = asked == "cpu"
        self._too_many = math.inf  # pixels, for which the memory has run out

    def restore(self, exposures: Sequence[Exposure], restorer: Restorer, settings: Settings) -> Array:
        """As `restoration.restore` does."""
        free = self._places()
        if free is None:
            return restoration.restore(exposures, restorer, settings)
        name = free.get()
        try:
            return self._restored_on(name, exposures, restorer, settings)
        finally:
            free.put(name)

    def _places(self) -> queue.SimpleQueue[str] | None:
        """A device's name for each tile that it can take. They are found on first use, which may be on a worker."""
        with self._lock:
            if self._free is None and not self._has_none:
                found = found_for(self._asked)
                if found.memory is None and self._asked != "auto":
                    raise InputError(f'A worker cannot use device="{self._asked}": {found.reason}.')
                self._has_none = found.memory is None
                if found.memory is not None:
                    self._free = queue.SimpleQueue()
                    fitting = int(found.memory / (tiles.ON_A_DEVICE * self._plan.tile_memory))
                    for name in found.names * max(min(fitting, self._plan.at_once), 1):
                        self._free.put(name)
            return self._free

    def _restored_on(self, name: str, exposures: Sequence[Exposure], restorer: Restorer, settings: Settings) -> Array:
        from napari_blinddeconv.pipeline.devices import pytorch

        shape = exposures[0].view.shape
        if math.prod(shape) < self._too_many:
            try:
                return restoration.restore(exposures, restorer, replace(settings, xp=pytorch.Namespace(name)))
            except RuntimeError as error:
                if not pytorch.is_out_of_memory(error):
                    raise
            pytorch.release_freed()
            self._too_many = min(self._too_many, math.prod(shape))
            logging.getLogger(__name__).warning("The memory of %s ran out, so the run goes on in smaller tiles.", name)
        halo = tiles.halo_for(np.array([[each.psf for each in exposures]]))
        axis = int(np.argmax(np.divide(shape, halo)))
        if shape[axis] <= _LEAST_HALOS * halo[axis]:
            return restoration.restore(exposures, restorer, settings)
        middle, before = shape[axis] // (2 * tiles.STEP) * tiles.STEP or shape[axis] // 2, (slice(None),) * axis

        def half(read: slice, kept: slice) -> Array:
            window = (*before, read, *[slice(None)] * (len(shape) - axis - 1))
            return self._restored_on(name, [each.cropped(window) for each in exposures], restorer, settings)[
                *before, kept
            ]

        factor = settings.upsample if axis >= len(shape) - 2 else 1
        first = half(slice(middle + halo[axis]), slice(factor * middle))
        return np.concatenate([first, half(slice(middle - halo[axis], None), slice(factor * halo[axis], None))], axis)
