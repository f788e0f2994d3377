"""The width of the round PSF that a result keeps."""

import numpy as np

from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of

# Of the stars' own width.
_SHARE = 0.48
# Narrower stars would fall between the pixels. One colour of a Bayer mosaic has only every other pixel, but
# its stars are not widened for that.
_NARROWEST = 2.0
_NARROWEST_IN_A_MOSAIC = 3.0


def resolution_for(scene: Scene, options: Options, found: Psfs) -> float:
    """In the image's own pixels, or 0. All frames and channels share it, so that stars keep their colour."""
    if options.resolution != "auto":
        return options.resolution
    if not is_restored_as_sky(scene, options, found):
        return 0.0
    changed = zip(*np.broadcast_to(~found.unchanged, found.kernels.shape[:2]).nonzero(), strict=True)
    widest = max(psfs.mean_fwhm(found.kernels[index]) for index in changed) * scene.strides[-1]
    in_a_mosaic = min(_NARROWEST_IN_A_MOSAIC, widest) if scene.camera.bayer else 0.0
    return round(max(_SHARE * widest, in_a_mosaic, _NARROWEST), 2)


def is_restored_as_sky(scene: Scene, options: Options, found: Psfs) -> bool:
    """Whether that holds for every channel that is restored at all."""
    if len(scene.shape) == 3 or found.unchanged.all():
        return False
    is_changed = [not column.all() for column in found.unchanged.T]
    channels = (channel for channel in range(scene.channels) if is_changed[channel % len(is_changed)])
    sceneries = (inspection_of(scene, scene.frames // 2, channel).scenery for channel in channels)
    return all(options.restorer_for(scenery).meets_resolution for scenery in sceneries)
