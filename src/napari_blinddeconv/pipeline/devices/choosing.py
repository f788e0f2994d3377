"""Where a job's tiles are restored, and why there."""

import logging
import math
from dataclasses import dataclass

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.pipeline.devices.finding import Found, found_for
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.numerics import cores
from napari_blinddeconv.tiling.scene import Scene

# Importing PyTorch and starting a GPU take some seconds, in which a core restores about this many pixels.
_PIXELS_FOR_EACH_CORE = 2_000_000
TOO_SMALL = "the job is too small to gain from a GPU"


@dataclass(frozen=True)
class Place:
    """`asked` is what each process that restores a tile looks for, or "cpu"."""

    asked: str
    found: Found

    @property
    def details(self) -> dict[str, str | None]:
        return {"device": ", ".join(self.found.names) or "cpu", "why_on_cpu": self.found.reason}

    @property
    def warnings(self) -> list[str]:
        return [f"The GPU was not used: {self.found.reason}."] if self.found.has_failed else []


def place_for(scene: Scene, options: Options, cluster: bool) -> Place:
    """On a `cluster`, a worker is asked, since this process may have no GPU."""
    asked = options.device
    if asked == "cpu":
        return Place("cpu", Found())
    if not options.restorer.takes_a_device:
        found = Found(reason=f"the {options.restorer.name} restorer runs only on the CPU")
    elif asked == "auto" and math.prod(scene.image.shape) < _PIXELS_FOR_EACH_CORE * cores.available():
        found = Found(reason=TOO_SMALL)
    else:
        (found,) = tasks.each(found_for, [asked], lambda *_: None, at_once=1, cluster=cluster)
    if found.names:
        return Place(asked, found)
    if asked != "auto":
        raise InputError(f'device="{asked}" cannot be used: {found.reason}. Or use device="cpu".')
    logging.getLogger(__name__).info("Restoring on the CPU: %s.", found.reason)
    return Place("cpu", found)
