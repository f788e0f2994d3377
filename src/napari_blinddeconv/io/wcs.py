"""Moving the sky coordinates of a FITS header along with its pixels."""

import base64
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from napari_blinddeconv.io import facts, fits_header
from napari_blinddeconv.io.stack import FILES, WCS_TABLES

# The cards that name a pixel, with the number of their axis. CNPIX is that of a scanned plate's corner.
_PIXEL = re.compile(r"(CRPIX|LTV|CNPIX)([12])[A-Z]?")
# Those that state an angle or a length for each pixel, and those that count pixels.
_FOR_EACH_PIXEL = re.compile(r"(CDELT[12]|CD\d_[12])[A-Z]?|[XY]PIX(EL)?SZ|PIXSCAL[E12]|SECPIX[12]?|PIXSIZE[12]")
_IN_PIXELS = re.compile(r"CNPIX[12]|LTM[12]_[12]|[AB]_DMAX")
_PIXINSIGHT_SOLUTION = "PCL:AstrometricSolution"


def frames_with_wcs(metadata: Mapping[str, Any], frames: int) -> list[int]:
    """Those whose sky coordinates are known. A cube's one header holds for all of its planes."""
    # Results of early releases kept only the first file's tables.
    has_tables = [frame for frame in range(frames) if WCS_TABLES not in metadata or tables_of(metadata, frame)]
    has_wcs = [frame for frame in has_tables if _has_wcs(metadata, frame)]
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
        if packed := tables_of(metadata, frame):
            changed[WCS_TABLES] = _changed_tables(packed, by_number, 1)
    return changed


def tables_of(metadata: Mapping[str, Any], frame: int) -> str | None:
    files = metadata.get(FILES, ())
    packed: str | None = (files[frame] if 0 < frame < len(files) else metadata).get(WCS_TABLES)
    return packed


def on_finer_pixels(metadata: Mapping[str, Any], factor: int, brightness: float) -> dict[str, Any]:
    """Of an image whose pixels are this many times finer and brighter, and cover the same field."""
    files, changed = metadata.get(FILES, ()), dict(metadata)
    if "xisf_properties" in metadata:
        changed["xisf_properties"] = without_wcs(metadata)["xisf_properties"]
    with fits_header.quietly():
        headers = [_finer_header(header_of(metadata, frame), factor, brightness) for frame in range(len(files) or 1)]
        tables = [
            {WCS_TABLES: _changed_tables(packed, {"1": 0, "2": 0}, factor)}
            if (packed := tables_of(metadata, n))
            else {}
            for n in range(len(headers))
        ]
    *planes, height, width = metadata.get("header_shape") or (0, 0)
    changed |= {"header": headers[0], "header_shape": [*planes, factor * height, factor * width]} | tables[0]
    if files:
        each = zip(files, fits_header.own_cards(headers), tables, strict=True)
        changed[FILES] = [file | {"cards": cards} | own for file, cards, own in each]
    return changed


def _finer_header(header: fits.Header, factor: int, brightness: float) -> str:
    if "CRVAL1" in header and not any(re.fullmatch(r"CD[12]_[12]", key) for key in header):
        header.update({key: header.get(key, 1.0) for key in ("CDELT1", "CDELT2")})
    for key in {key for key in header if isinstance(header[key], int | float)}:
        if re.fullmatch(r"(CRPIX|LTV)[12][A-Z]?", key):
            header[key] = factor * (header[key] - 0.5) + 0.5
        elif sip := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            header[key] *= float(factor) ** (1 - int(sip[1]) - int(sip[2]))
        elif _FOR_EACH_PIXEL.fullmatch(key):
            header[key] /= factor
        elif _IN_PIXELS.fullmatch(key):
            header[key] *= factor
        elif key in ("SATURATE", "SATLEVEL"):
            header[key] *= brightness
    return fits_header.as_text(header)


def totals_of(metadata: Mapping[str, Any], frames: Sequence[int]) -> dict[str, tuple[float, str]]:
    """The cards of an image that these frames were fused into. EXPTIME stays that of one, as the image is a mean."""
    with fits_header.quietly():
        headers = [header_of(metadata, frame) for frame in frames]
        times = [facts.number(header.get("EXPTIME", header.get("EXPOSURE"))) for header in headers]
    cards: dict[str, tuple[float, str]] = {"NCOMBINE": (len(frames), "the number of exposures that were fused")}
    if all(times):
        total = sum(filter(None, times))
        cards["EXPTIME"] = total / len(frames), "[s] their mean exposure, as the image is a mean"
        cards["TEXPTIME"] = total, "[s] their total exposure"
    return cards


def with_cards(metadata: Mapping[str, Any], cards: Mapping[str, tuple[float, str]]) -> dict[str, Any]:
    with fits_header.quietly():
        header = fits_header.parsed(metadata["header"])
        header.update(cards)
        return {**metadata, "header": fits_header.as_text(header)}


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


def _changed_tables(packed: str, shifts: Mapping[str, float], factor: int) -> str:
    """A table of distortions has coordinates and values that are in the image's pixels."""
    hdus, moved_hdus = fits.HDUList.fromstring(base64.b64decode(packed)), io.BytesIO()
    for hdu in (each for each in hdus if each.name in ("WCSDVARR", "D2IMARR")):
        hdu.data = hdu.data * np.float32(factor)
        for number, pixels in shifts.items():
            hdu.header[f"CRVAL{number}"] = factor * (hdu.header.get(f"CRVAL{number}", 0.0) - 0.5) + 0.5 + pixels
            hdu.header[f"CDELT{number}"] = factor * hdu.header.get(f"CDELT{number}", 1.0)
    hdus.writeto(moved_hdus, output_verify="ignore")
    return base64.b64encode(moved_hdus.getvalue()).decode()
