"""Between pixels and the sky, by a FITS header's WCS with its distortions. Astropy is imported only if there is one."""

import base64
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.io.stack import FILES
from napari_blinddeconv.solver.arrays import Array

_CELESTIAL = re.compile(r"^(CTYPE[12] *= *'(RA--|[GE]LON)|PLTRAH *=)", re.MULTILINE)


def are_stated(metadata: Mapping[str, Any]) -> bool:
    return bool(_CELESTIAL.search(str(metadata.get("header", ""))))


def wcs_of(metadata: Mapping[str, Any], frame: int) -> Any:
    """Astropy's, for the two axes of the image plane. None if the frame has none that can be used."""
    if not are_stated(metadata) and FILES not in metadata:
        return None
    from astropy.io import fits
    from astropy.wcs import WCS

    from napari_blinddeconv.io import fits_header, wcs

    if frame not in wcs.frames_with_wcs(metadata, frame + 1):
        return None
    with fits_header.quietly():
        tables = (
            fits.HDUList.fromstring(base64.b64decode(packed)) if (packed := wcs.tables_of(metadata, frame)) else None
        )
        try:
            found = WCS(wcs.header_of(metadata, frame), tables, naxis=2)
        except (ValueError, KeyError, MemoryError):  # all of which wcslib raises for cards that make no sense
            return None
    return found if found.has_celestial else None


def between(source: Any, target: Any, places: Array) -> Array:
    """Rows of Y and X, from the pixels under one WCS to those under another. NaN where they cannot be taken back."""
    from napari_blinddeconv.io import fits_header

    if not len(places):
        return places
    with fits_header.quietly(), np.errstate(all="ignore"):  # far outside the image, the distortions cannot be undone
        sky = source.pixel_to_world(*places.T[::-1])
        x, y = target.world_to_pixel(sky)
        is_true = target.pixel_to_world(x, y).separation(sky).deg < np.abs(target.pixel_scale_matrix).max() / 10
    return np.where(is_true[:, None], np.column_stack([y, x]), np.nan)


def pixel_arcseconds(metadata: Mapping[str, Any]) -> tuple[float, float] | None:
    """Along Y and X."""
    if not are_stated(metadata) or (found := wcs_of(metadata, 0)) is None:
        return None
    along_x, along_y = 3600 * np.linalg.norm(found.pixel_scale_matrix, axis=0)
    return float(along_y), float(along_x)


def of_pixels(metadata: Mapping[str, Any], frames: Array, places: Array) -> dict[str, Array]:
    """The `ra` and `dec` in ICRS degrees of rows of Y and X. NaN in a frame without a WCS, or else absent."""
    degrees = np.full((2, len(places)), np.nan)
    for frame in np.unique(frames).tolist():
        if found := wcs_of(metadata, frame):
            sky = found.pixel_to_world(*places[frames == frame].T[::-1]).icrs
            degrees[:, frames == frame] = sky.ra.deg, sky.dec.deg
    return dict(zip(("ra", "dec"), degrees, strict=True)) if np.isfinite(degrees).any() else {}


def to_pixels(metadata: Mapping[str, Any], ra: Array, dec: Array) -> Array | None:
    """Rows of Y and X in the first frame, from ICRS degrees. None if it has no WCS."""
    if (found := wcs_of(metadata, 0)) is None:
        return None
    from astropy.coordinates import SkyCoord

    from napari_blinddeconv.io import fits_header

    with fits_header.quietly():  # far outside the image, the distortions cannot be undone
        return np.column_stack(found.world_to_pixel(SkyCoord(ra, dec, unit="deg"))[::-1])
