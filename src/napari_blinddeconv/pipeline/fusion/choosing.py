"""How the frames are fused: as a sky's exposures, as views with pixels of their own, or as a burst."""

from collections.abc import Mapping, Sequence
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.pipeline.fusion import exposures, selection, views
from napari_blinddeconv.pipeline.fusion.selection import Selection
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.scene import Scene


def placed_apart(
    scene: Scene, options: Options, metadata: Mapping[str, Any], with_wcs: list[int], worlds: Sequence[Array] | None
) -> Selection | None:
    """None for a burst, whose frames only a shift and a ripple set apart."""
    if stacked := exposures.stacked(scene, options, metadata, with_wcs):
        return stacked
    is_burst = len(scene.shape) == 2 or scene.frames == 1 or scene.camera.bayer or selection.is_needed(scene, options)
    if is_burst and not (scene.shapes or (worlds and scene.lies_on_first)):
        return None
    if options.keep not in ("auto", 1):
        raise InputError("keep does not choose among views that have shapes or places of their own. List fewer.")
    return views.placed_views(scene, worlds, metadata)
