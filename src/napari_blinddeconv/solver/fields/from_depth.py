"""The PSF down a stack whose specimen refracts otherwise than the immersion, so that spherical aberration grows."""

from dataclasses import replace

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.fields.smoothing import NODES
from napari_blinddeconv.solver.instruments import psf_models
from napari_blinddeconv.solver.model.optics import Optics

# The field pays if the first and the last PSF differ by this share of their energy.
_NOTICEABLE = 0.1


def depth_field(optics: Optics, spacing: tuple[float, ...], planes: int, support: Shape, forced: bool) -> Array | None:
    """By node along Z, Y and X, or None if one PSF does as well. The first plane lies at the optics' depth."""
    depths = optics.depth_um + spacing[0] * np.linspace(0, planes - 1, NODES)
    plain = psf_models.Aberrations()
    found = np.stack(
        [psf_models.microscope(support, spacing, replace(optics, depth_um=d), plain) for d in depths.tolist()]
    )
    pays = np.square(found[0] - found[-1]).sum() > _NOTICEABLE * np.square(found[NODES // 2]).sum()
    return found[:, None, None] if forced or pays else None
