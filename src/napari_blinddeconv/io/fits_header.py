"""What a FITS header says, and the header that a result gets."""

import json
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from napari_blinddeconv.io import facts
from napari_blinddeconv.io.assembly import NOT_SPACE
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.solver.arrays import Shape

# These describe the stored bytes or the place in the file, and no longer hold for other values.
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "INHERIT", "NEXTEND", "EXTNAME", "EXTVER")
_RESOLUTION = "DECFWHM"
KEYS = "header", "header_shape"
_SPECTRAL = ("FREQ", "WAV", "AWAV", "VELO", "VRAD", "VOPT", "ZOPT", "BETA", "FELO", "ENER", "LAMBDA", "STOKES")
_TIMES = ("TIME", "UTC", "TAI", "TT", "MJD", "JD")
_STATING = ("GAIN", "EGAIN", "BUNIT", "SATURATE", "SATLEVEL", "BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF")
WCS_CARD = re.compile(
    r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|CPDIS|CQDIS|DP|DQ|PC|CD|PV|PS)\d|[AB]P?_|D2IM|WCS|L(ON|AT)POLE"
)
_OF_ONE_ARRAY = re.compile(f"{WCS_CARD.pattern}|BUNIT|BLANK")
_COUNTS = ("", "adu", "adus", "dn", "dns", "count", "counts", "ct")
_ELECTRONS = ("electron", "electrons", "e-", "photon", "photons")
# Capture programs write the camera's gain setting as GAIN. They can be told by these cards, or by its size.
_CAPTURED = ("XPIXSZ", "ROWORDER", "BAYERPAT", "SWCREATE")
_MOST_GAIN = 50
_MJD_ZERO = datetime(1858, 11, 17)


def merged(primary: fits.Header, own: fits.Header) -> fits.Header:
    """An extension's readable cards, after those of the primary header that it does not overrule or decline.

    Coordinates, units and scaling describe one array, so an extension takes none from a primary image.
    """
    header = fits.Header()
    inherited = [card for card in primary.cards if card.keyword not in own or card.keyword in ("HISTORY", "COMMENT")]
    if primary is own or own.get("INHERIT") is False:
        inherited = []
    if primary.get("NAXIS") or "CTYPE1" in own:
        inherited = [card for card in inherited if not _OF_ONE_ARRAY.match(card.keyword)]
    for card in [*inherited, *own.cards]:
        with suppress(fits.VerifyError, ValueError):
            card.verify("silentfix+ignore")
            copy = fits.Card.fromstring(card.image)
            if copy.value is not None and copy.image.isascii() and copy.image.isprintable():
                header.append(copy, end=True)
    header.strip()
    return header


def letters(header: fits.Header, shape: Shape, own: dict[str, Any]) -> str:
    """Planes are frames, unless they are spectral, or three colours."""
    with suppress(KeyError, TypeError):
        written = dict(zip(own["layout"]["axes"], own["layout"]["shape"], strict=False))
        last = "YX" if "Y" in written else "ZX"
        leading = [axis for axis, n in written.items() if axis not in last and n > 1]
        if [written[axis] for axis in leading] == [n for n in shape[:-2] if n > 1]:
            return "".join(leading.pop(0) if n > 1 else "?" for n in shape[:-2]) + last
    found = ""
    for number, n in enumerate(reversed(shape[:-2]), 3):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        if n == 1:
            letter = "?"
        elif kind.startswith(_SPECTRAL):
            letter = "C"
        elif n == 3 and number == 3 and kind in ("", "RGB"):
            letter = "S"
        elif kind and not kind.startswith(_TIMES):
            letter = NOT_SPACE if "T" in found else "T"
        else:
            letter = "?" if "T" in found and not kind else "T"
        found = letter + found
    return found + "YX"


def facts_in(header: fits.Header, source: Source) -> dict[str, Any]:
    level = facts.number(header.get("SATURATE")) or facts.number(header.get("SATLEVEL"))
    unit = str(header.get("BUNIT", "")).strip().lower()
    known = {"saturation": level, "gain": _gain(header, unit, source), "bayer": _bayer(header, source.shape)}
    kept = {"header": as_text(header), "header_shape": list(source.shape)}
    kept |= facts.of_time(_time(header)) | facts.of_place({}, _time_step(header))
    return kept | {name: value for name, value in known.items() if value is not None}


def parsed(text: object) -> fits.Header:
    """A header as the metadata holds it."""
    return fits.Header.fromstring(str(text), sep="\n")


def as_text(header: fits.Header) -> str:
    return str(header.tostring(sep="\n", endcard=False, padding=False))


def own_cards(texts: Sequence[str]) -> list[str]:
    """Of each header, the cards that not all of them have."""
    cards = [re.split(r"\n(?!CONTINUE)", text) for text in texts]
    shared = set(cards[0]).intersection(*cards)
    return ["\n".join(card for card in own if card not in shared) for own in cards]


def harmless_flags(header: fits.Header) -> int:
    """The Rubin pipeline's masks also flag every source that it detected."""
    planes = (header[key] for key in header if key.startswith("MP_DETECTED"))
    return sum(1 << plane for plane in planes if isinstance(plane, int) and 0 <= plane < 63)


def stated_cards(header: fits.Header) -> dict[str, str]:
    """The cards from which facts are read, to tell later whether they were edited."""
    return {key: str(header[key]) for key in _STATING if key in header}


@contextmanager
def quietly() -> Iterator[None]:
    """Few real headers keep to the standard, and astropy warns of each lapse."""
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        yield


def for_writing(stack: Stack, shape: Shape, bits: int, zero: int) -> fits.Header:
    header = fits.Header([("SIMPLE", True), ("BITPIX", bits), ("NAXIS", len(shape))])
    header.extend([*((f"NAXIS{i}", n) for i, n in enumerate(reversed(shape), 1)), ("EXTEND", True)], strip=False)
    if zero:
        header.extend([("BSCALE", 1), ("BZERO", zero)], strip=False)
    header.extend(carried_over(stack, shape).cards, end=True)
    return header


def carried_over(stack: Stack, shape: Shape) -> fits.Header:
    """The cards that still hold of the header that the stack came with, and what was done to it."""
    given = parsed(stack.metadata.get("header", ""))
    header = fits.Header([card for card in merged(given, given).cards if card.keyword not in _STALE])
    if stack.metadata.get("bayer") and _bayer(header, shape) != stack.metadata["bayer"]:
        header.update(BAYERPAT=stack.metadata["bayer"], XBAYROFF=0, YBAYROFF=0)
    if isinstance(recipe := stack.metadata.get("recipe"), dict):
        what = "PSF" if stack.metadata.get("kind") == "psf" else "Deconvolved"
        header.remove(_RESOLUTION, ignore_missing=True, remove_all=True)
        resolution = (recipe.get("measured") or {}).get("resolution")
        if resolution and what != "PSF":
            header[_RESOLUTION] = resolution, "[pixel] FWHM of the result's round PSF"
        lines = [f"{what} by napari-blinddeconv {version('napari-blinddeconv')}, with these options:"]
        lines += [json.dumps(recipe.get("options")), *stack.metadata.get("warnings", ())]
        for line in lines:
            for part in textwrap.wrap(json.dumps(line.replace("µ", "u"))[1:-1].replace('\\"', '"'), 72):
                header.add_history(part)
    return header


def _time(header: fits.Header) -> str | None:
    """Older headers have the time of day in a card of its own."""
    date = str(header.get("DATE-BEG") or header.get("DATE-OBS") or "")
    if "T" not in date and (days := facts.number(header.get("MJD-OBS"))):
        with suppress(OverflowError):
            return (_MJD_ZERO + timedelta(days)).isoformat()
    time_of_day = header.get("TIME-OBS") or header.get("UT")
    return f"{date}T{time_of_day}" if "T" not in date and time_of_day else date


def _time_step(header: fits.Header) -> float | None:
    if not str(header.get("CTYPE3", "")).upper().startswith(_TIMES):
        return None
    step = facts.number(header.get("CD3_3")) or facts.number(header.get("CDELT3"))
    unit = header.get("CUNIT3") or header.get("TIMEUNIT") or ("d" if "JD" in header["CTYPE3"].upper() else "s")
    return facts.seconds(step and step * (facts.number(header.get("PC3_3")) or 1), unit)


def _gain(header: fits.Header, unit: str, source: Source) -> float | None:
    """Electrons for each unit of the values. None for calibrated units, to which the header's gain does not apply."""
    if unit in _ELECTRONS:
        return 1.0
    stated = facts.number(header.get("EGAIN"))
    gain = facts.number(header.get("GAIN"))
    if unit not in _COUNTS:
        return None
    if stated is None:
        return gain if gain and gain < _MOST_GAIN and not any(key in header for key in _CAPTURED) else None
    if source.dtype.kind == "f":
        return stated
    # EGAIN counts the converter's steps, and capture programs shift 12 or 14 bits up to fill 16.
    row = source[(*(n // 2 for n in source.shape[:-1]), slice(None))]
    if row.size < 32 or not np.ptp(row):
        return stated
    used_bits = int(np.bitwise_or.reduce(row))
    step = used_bits & -used_bits  # the lowest bit that is ever set
    return stated / min(step, 256)


def _bayer(header: fits.Header, shape: Shape) -> str | None:
    """The pattern at the first stored pixel. Three planes are colours that were already taken apart."""
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP") or "").strip().upper()
    if pattern not in facts.BAYER_PATTERNS or (len(shape) == 3 and shape[0] == 3):
        return None
    shifts = [int(facts.number(header.get(key)) or 0) for key in ("YBAYROFF", "XBAYROFF")]
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), shifts, (0, 1)).ravel())
