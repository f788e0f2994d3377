"""What `upsample` does to a result's light and to its metadata."""

import re
from collections.abc import Mapping
from typing import Any

from napari_blinddeconv.io import geometry
from napari_blinddeconv.pipeline.options import Options

# Units of surface brightness, such as MJy/sr, Jy/beam, erg/s/cm2/arcsec2 and the kelvins of a radio map.
_PER_AREA = re.compile(
    r"^BUNIT *= *'(?:[^']*(?:(?<![a-z])sr(?![a-z])|ster|beam|arcsec|arcmin|deg|rayleigh)|[mu]?K[ '_(.])",
    re.IGNORECASE | re.MULTILINE,
)


def brightness_of(metadata: Mapping[str, Any], factor: int) -> float:
    """That of a finer pixel, over the input's."""
    return 1.0 if _PER_AREA.search(str(metadata.get("header", ""))) else 1 / factor**2


def metadata_of(metadata: Mapping[str, Any], options: Options) -> Mapping[str, Any]:
    if options.upsample == 1:
        return metadata
    steps = dict(zip("XYZ", reversed(options.spacing or ()), strict=False))
    moved = geometry.on_finer_pixels(metadata, steps, options.upsample)
    if "header" not in metadata:
        return moved
    from napari_blinddeconv.io import wcs  # astropy is loaded by now

    return wcs.on_finer_pixels(moved, options.upsample, brightness_of(metadata, options.upsample))
