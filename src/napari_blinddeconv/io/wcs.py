"""Moving the sky coordinates of a FITS header along with its pixels."""

import base64
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from astropy.io import fits

from napari_blinddeconv.io import fits_header
from napari_blinddeconv.io.stack import FILES, WCS_TABLES

# The cards that name a pixel, with the number of their axis. CNPIX is that of a scanned plate's corner.
_PIXEL = re.compile(r"(CRPIX|LTV|CNPIX)([12])[A-Z]?")
_PIXINSIGHT_SOLUTION = "PCL:AstrometricSolution"


def frames_with_wcs(metadata: Mapping[str, Any], frames: int) -> list[int]:
    """Those whose sky coordinates are known. A cube's one header holds for all of its planes."""
    if WCS_TABLES in metadata and FILES in metadata:  # only the first file's tables are kept
        return [0]
    has_wcs = [frame for frame in range(frames) if _has_wcs(metadata, frame)]
    is_solved = any(_PIXINSIGHT_SOLUTION in text for text in metadata.get("xisf_properties", ()))
    return has_wcs or [0] * is_solved


def moved(metadata: Mapping[str, Any], frame: int, shift: Sequence[float]) -> dict[str, Any]:
    """The metadata of an image that is this `frame`, moved by `shift` pixels along Y and X."""
    by_number = {"1": shift[-1], "2": shift[-2]}
    changed = without_wcs(metadata)
    with fits_header.quietly():
        header = fits_header.parsed(changed.get("header", ""))
        header.extend(
            [card for card in header_of(metadata, frame).cards if fits_header.WCS_CARD.match(card.keyword)],
            strip=False,
        )
        for key in list(header):
            if (found := _PIXEL.fullmatch(key)) and isinstance(header[key], int | float):
                header[key] += by_number[found[2]] * (-1 if found[1] == "CNPIX" else 1)
        changed["header"] = fits_header.as_text(header)
        if WCS_TABLES in metadata:
            changed[WCS_TABLES] = _moved_tables(metadata[WCS_TABLES], by_number)
    return changed


def without_wcs(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """PixInsight's own solution is not ours to move, so it goes too. It reads the FITS keywords in its place."""
    kept = {key: value for key, value in metadata.items() if key != WCS_TABLES}
    with fits_header.quietly():
        cards = fits_header.parsed(metadata.get("header", "")).cards
        kept["header"] = fits_header.as_text(
            fits.Header([card for card in cards if not fits_header.WCS_CARD.match(card.keyword)])
        )
    if "xisf_properties" in kept:
        kept["xisf_properties"] = [text for text in kept["xisf_properties"] if _PIXINSIGHT_SOLUTION not in text]
    return kept


def _has_wcs(metadata: Mapping[str, Any], frame: int) -> bool:
    return bool(re.search(r"^(CRVAL1|CNPIX1) *=", _text_of(metadata, frame), re.MULTILINE))


def header_of(metadata: Mapping[str, Any], frame: int) -> fits.Header:
    return fits_header.parsed(_text_of(metadata, frame))


def _text_of(metadata: Mapping[str, Any], frame: int) -> str:
    """A folder's header is its first file's, with that file's own cards in place of this frame's."""
    text, files = str(metadata.get("header", "")), metadata.get(FILES, ())
    if frame == 0 or frame >= len(files):
        return text
    first, own = (files[index].get("cards", "").splitlines() for index in (0, frame))
    return "\n".join([*(line for line in text.splitlines() if line not in first), *own])


def _moved_tables(packed: str, by_number: Mapping[str, float]) -> str:
    """A table of distortions has coordinates of its own, which are the image's pixels."""
    hdus, moved_hdus = fits.HDUList.fromstring(base64.b64decode(packed)), io.BytesIO()
    for hdu in (each for each in hdus if each.name in ("WCSDVARR", "D2IMARR")):
        for number, pixels in by_number.items():
            hdu.header[f"CRVAL{number}"] = hdu.header.get(f"CRVAL{number}", 0.0) + pixels
    hdus.writeto(moved_hdus, output_verify="ignore")
    return base64.b64encode(moved_hdus.getvalue()).decode()
