"""FITS, plain or compressed."""

import base64
import bz2
import gzip
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from napari_blinddeconv.errors import DamageError, InputError
from napari_blinddeconv.io import fits_header, fits_sizes, formats, limits, provenance
from napari_blinddeconv.io.access import Opened, Raw, Reader
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.io.fits_values import STORED, Flagged, Scaled, Variance
from napari_blinddeconv.io.fits_writing import PROVENANCE_TABLE, STATED_CARDS, append_sources, create, finish
from napari_blinddeconv.io.stack import WCS_TABLES
from napari_blinddeconv.lazy.sources import Source

__all__ = ["append_sources", "create", "finish", "read"]

_MASKS = ("DQ", "MASK", "BPM", "QUALITY", "FLAGS")
# By how their names end, the extensions that state the noise, and the power of their values that is the variance.
_NOISES = {"IVAR": -1, "INVVAR": -1, "WHT": -1, "WEIGHT": -1, "WEIGHTS": -1, "VAR": 1, "VARIANCE": 1, "STAT": 1}
_NOISES |= dict.fromkeys(("ERR", "ERROR", "SIGMA", "RMS", "UNCERT"), 2)
# Astropy's CCDData names the kind of its UNCERT.
_UNCERTAINTIES = {"VarianceUncertainty": 1, "InverseVariance": -1}
# These are read too, but after the images that they describe.
_AUXILIARY = (*_NOISES, "CON", "CTX", "SAMP", "TIME", "AREA", "WCSDVARR", "D2IM")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


def read(path: Path) -> list[Found]:
    with (_unpacker(path) or open)(path, "rb") as file:
        fits_sizes.check_counts(file)
    with _hdus(path) as hdus:
        _check_whole(path, hdus)
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) > 1 and all(hdu.shape)]
        masks = [hdu for hdu in images if hdu.name.upper().endswith(_MASKS)]
        own = provenance.from_text(hdus[PROVENANCE_TABLE].data[0][0]) if PROVENANCE_TABLE in hdus else {}
        others = [hdu for hdu in images if hdu not in masks] or masks
        noises = [hdu for hdu in others if _power_of(hdu)]
        described = [hdu for hdu in others if hdu not in noises]
        others = [hdu for hdu in others if hdu not in noises or all(hdu.shape != each.shape for each in described)]
        found = []
        for hdu in sorted(others, key=lambda each: each.name.upper().startswith(_AUXILIARY)):
            header = fits_header.merged(hdus[0].header, hdu.header)
            source = _source(path, hdus, hdu)
            mask: Source | None = None
            if flags := _companion_of(hdu, masks, hdus):
                mask = Flagged(_source(path, hdus, flags, scaled=False), fits_header.harmless_flags(flags.header))
            noise = None if hdu in noises else _companion_of(hdu, noises, hdus)
            variance: Source | None = Variance(_source(path, hdus, noise), _power_of(noise)) if noise else None
            if len(others) == 1:
                flagged, weights = (
                    _beside(path, kinds, hdu.shape) for kinds in (formats.FLAG_FILES, formats.WEIGHT_FILES)
                )
                mask, variance = (
                    mask or (flagged and Flagged(flagged, 0)),
                    variance or (weights and Variance(weights, -1)),
                )
            stated = fits_header.facts_in(header, source)
            number = hdu.ver if hdu.name else hdus.index(hdu)
            found.append(
                Found(
                    source=source,
                    letters=fits_header.letters(header, hdu.shape, own if hdu is hdus[0] else {}),
                    name=f"{hdu.name} {number}".strip() if len(others) > 1 else "",
                    metadata=stated | _tables_for(header, hdus),
                    provenance=_still_true(own, header, stated) if hdu is hdus[0] else {},
                    mask=mask,
                    variance=variance,
                )
            )
        return found


def _beside(path: Path, kinds: tuple[str, ...], shape: tuple[int, ...]) -> Source | None:
    """The map of one of these kinds in a file of its own, as SExtractor and SWarp name it."""
    for other in filter(Path.is_file, formats.maps_beside(path, kinds)):
        found = read(other)
        if [each.source.shape for each in found] != [shape]:
            raise InputError(
                f"{other} does not have the shape {shape} of {path.name}. Mend it, or give it another name."
            )
        return found[0].source
    return None


def _still_true(own: dict[str, Any], header: fits.Header, stated: dict[str, Any]) -> dict[str, Any]:
    """Our provenance, less the facts whose cards were edited since. Early files did not note their cards."""
    if own.get(STATED_CARDS) == fits_header.stated_cards(header):
        outdated = []
    else:
        outdated = [name for name in ("gain", "saturation", "bayer") if STATED_CARDS in own or name in stated]
    return {key: value for key, value in own.items() if key not in (*outdated, STATED_CARDS)}


def _tables_for(header: fits.Header, hdus: fits.HDUList) -> dict[str, str]:
    """The extensions that the header's WCS refers to, as a FITS file in base64."""
    names = {str(header[key]) for key in header if re.fullmatch(r"PS\d+_0[A-Z]?", key)}
    if any(key.startswith(("CPDIS", "CQDIS", "D2IM", "AXISCORR")) for key in header):
        names |= {"WCSDVARR", "D2IMARR"}
    tables = [hdu.copy() for hdu in hdus[1:] if hdu.name in names]
    if not tables:
        return {}
    packed = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(packed, output_verify="ignore")
    return {WCS_TABLES: base64.b64encode(packed.getvalue()).decode()}


def _source(path: Path, hdus: fits.HDUList, hdu: Any, scaled: bool = True) -> Source:
    header = hdu.header
    stored = np.dtype(STORED[hdu.header["BITPIX"]])
    limits.check_shape(hdu.shape)
    if isinstance(hdu, fits.CompImageHDU) or _unpacker(path):
        if isinstance(hdu, fits.CompImageHDU):
            limits.check_piece(math.prod(hdu.tile_shape) * stored.itemsize)
        source: Source = Opened(path, hdu.shape, stored, partial(_sections, hdus.index(hdu)))
    else:
        source = Raw(path, hdu.fileinfo()["datLoc"], hdu.shape, stored)
    blank = header.get("BLANK") if scaled and stored.kind != "f" and isinstance(header.get("BLANK"), int) else None
    return Scaled(source, float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)), blank)


def _power_of(hdu: Any) -> int:
    """That of its values which is a variance, or 0 if it states no noise."""
    power = _NOISES.get(re.split(r"[_. -]", hdu.name.upper())[-1], 0)
    return power and _UNCERTAINTIES.get(hdu.header.get("UTYPE"), power)


def _companion_of(hdu: Any, masks: list[Any], hdus: fits.HDUList) -> Any:
    """Of the masks or noise maps with its shape and version, the next one, or else the only one."""
    fitting = [mask for mask in masks if mask is not hdu and (mask.shape, mask.ver) == (hdu.shape, hdu.ver)]
    later = [mask for mask in fitting if hdus.index(mask) > hdus.index(hdu)]
    if later:
        return later[0]
    return fitting[0] if len(fitting) == 1 else None


def _check_whole(path: Path, hdus: fits.HDUList) -> None:
    """Many programs leave out the padding after the last values, so only those must be there."""
    last = hdus[-1].fileinfo()
    size = path.stat().st_size
    end = last["datLoc"] + last["datSpan"]
    needed = end - fits_sizes.BLOCK + 1 if isinstance(hdus[-1], fits.CompImageHDU) else last["datLoc"] + hdus[-1].size
    unpacker = _unpacker(path)
    if unpacker is None:
        limits.check_held(needed, size)
    with (unpacker or open)(path, "rb") as file:
        limits.check_held(needed, file.seek(needed))
        file.seek(end)
        if (rest := file.read(8)) and b"XTENSION".startswith(rest):
            raise DamageError("it is truncated (cut short) in the header of an extension")


def _unpacker(path: Path) -> Any:
    with path.open("rb") as file:
        return _UNPACKERS.get(file.read(2))


@contextmanager
def _sections(index: int, path: Path) -> Iterator[Reader]:
    with fits_header.quietly():
        hdus = _open(path)
    with hdus:
        yield hdus[index].section.__getitem__


@contextmanager
def _hdus(path: Path) -> Iterator[fits.HDUList]:
    with fits_header.quietly(), _open(path) as hdus:
        yield hdus


def _open(path: Path) -> fits.HDUList:
    return fits.open(path, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True, uint=False)
