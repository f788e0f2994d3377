"""Monolithic XISF 1.0, as PixInsight and N.I.N.A. write it."""

import base64
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from astropy.io import fits

from napari_blinddeconv.errors import DamageError, InputError
from napari_blinddeconv.io import facts, fits_header, limits, provenance, xisf_blocks
from napari_blinddeconv.io.access import Opened, Raw, Reader
from napari_blinddeconv.io.assembly import Found
from napari_blinddeconv.io.stack import BOUNDS, Stack
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import blocks
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.solver.arrays import Shape

_SIGNATURE = b"XISF0100"
_PREAMBLE = 16
_BLOCK = 4096
_NAMESPACE = "http://www.pixinsight.com/xisf"
_TYPES = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}
_PROVENANCE = "BlindDeconv:Provenance"
_COMMENTARY = ("COMMENT", "HISTORY")


def read(path: Path) -> list[Found]:
    root = _header(path)
    return [_found(path, root, index, image) for index, image in enumerate(root.findall("{*}Image"))]


def check_fits(suffix: str, shape: Shape, axes: str | None, dtype: np.dtype[Any]) -> None:
    lengths = dict(zip(str(axes), shape, strict=True))
    if lengths.get("T", 1) * lengths.get("C", 1) > 1 or lengths.get("S", 1) > 4 or "Y" not in lengths:
        raise InputError(f"An XISF file holds one grey or colour image, not the axes {axes}. Write a .fits file.")
    if dtype.kind == "i":
        raise InputError(f"An XISF file cannot hold {dtype.name} values. Give the dtype float32 or uint16.")


def create(path: Path, stack: Stack, dtype: np.dtype[Any], name: str) -> Source:
    """It is no XISF file until `finish`, since the header states the range of the values."""
    axes, shape = _layout(stack)
    offset = _offset(stack, dtype)
    with path.open("wb") as file:
        file.truncate(offset + math.prod(shape) * dtype.itemsize)
    return Relabelled(Raw(path, offset, shape, dtype.newbyteorder("<")), axes, str(stack.axes))


def finish(path: Path, stack: Stack, dtype: np.dtype[Any], listen: tasks.Listener) -> None:
    offset = path.stat().st_size - stack.data.size * dtype.itemsize
    written = Raw(path, offset, _layout(stack)[1], dtype.newbyteorder("<"))
    # PixInsight shows the bounds as black and white, and clips what lies beyond, so they are widened to hold all.
    low, high = map(float, stack.metadata.get(BOUNDS) or facts.bounds_of(stack.data.dtype) or (0, 1))
    for window in blocks(written.shape, written.block):
        values = written.read(window)
        finite = values[np.isfinite(values)].astype(float)
        low, high = float(finite.min(initial=low)), float(finite.max(initial=high))
    text = _header_for(stack, dtype, offset, f"{low!r}:{high!r}")
    with path.open("r+b") as file:
        file.write(_SIGNATURE + len(text).to_bytes(8, "little") + text)


def _header(path: Path) -> Element:
    with path.open("rb") as file:
        length = int.from_bytes(file.read(_PREAMBLE)[8:12], "little")
        limits.check_held(_PREAMBLE + length, path.stat().st_size)
        return ElementTree.fromstring(file.read(length).rstrip(b"\0"))


def _found(path: Path, root: Element, index: int, image: Element) -> Found:
    *sides, samples = map(int, image.attrib["geometry"].split(":"))
    if image.get("sampleFormat") not in _TYPES or image.get("colorSpace") == "CIELab" or len(sides) not in (2, 3):
        raise InputError(f"{path} holds no grey or RGB image of real values. Convert it to one, and save it again.")
    colour = "S" if samples <= 4 else "C"
    letters, shape = colour + "ZYX"[-len(sides) :], (samples, *reversed(sides))
    if image.get("pixelStorage", "").lower() == "normal":
        letters, shape = letters[1:] + colour, (*shape[1:], samples)
    limits.check_shape(shape)
    dtype = np.dtype((">" if image.get("byteOrder") == "big" else "<") + _TYPES[image.attrib["sampleFormat"]])
    place, size = xisf_blocks.attachment(image, path), math.prod(shape) * dtype.itemsize
    if place and not {"compression", "checksum"} & set(image.attrib):
        limits.check_held(size, place[1])
        source: Source = Raw(path, place[0], shape, dtype)
    else:
        limits.check_piece(size, path.stat().st_size)
        source = Opened(path, shape, dtype, partial(_opened, index, shape, dtype))
    parts = _parts(root, image)
    properties = {each.get("id"): each for each in parts if each.tag.endswith("Property")}
    own = properties.pop(_PROVENANCE, None)
    metadata = _facts(parts, Relabelled(source, letters, "SYX" if samples == 3 else "YX"))
    with suppress(KeyError, ValueError):
        low, high = map(float, image.attrib["bounds"].split(":"))
        metadata |= {BOUNDS: [low, high]} if -math.inf < low < high < math.inf else {}
    if properties:
        metadata["xisf_properties"] = [_portable(each, path) for each in properties.values()]
    text = "" if own is None else ElementTree.fromstring(_portable(own, path)).text
    return Found(
        source=source,
        letters=letters,
        name=image.get("id", ""),
        metadata=metadata,
        provenance=provenance.from_text(text),
    )


def _parts(root: Element, image: Element) -> list[Element]:
    """The image's own elements, and those that it refers to."""
    shared = {each.get("uid"): each for each in root.iter() if "uid" in each.attrib}
    return [shared.get(each.get("ref"), each) if each.tag.endswith("Reference") else each for each in image]


def _facts(parts: list[Element], source: Source) -> dict[str, Any]:
    header = fits.Header()
    for part in (each for each in parts if each.tag.endswith("FITSKeyword")):
        name, value, comment = (part.get(key, "").strip() for key in ("name", "value", "comment"))
        with suppress(ValueError, fits.VerifyError), fits_header.quietly():
            if name in _COMMENTARY:
                header.append((name, comment), end=True)
            else:
                header.append((name, fits.Card.fromstring(f"VALUE   = {value}").value, comment), end=True)
    with fits_header.quietly():
        found = fits_header.facts_in(fits_header.merged(header, header), source)
    for part in parts:
        if part.tag.endswith("ColorFilterArray") and part.get("pattern") in facts.BAYER_PATTERNS and source.ndim == 2:
            found["bayer"] = part.get("pattern")
        if part.get("id") == "Instrument:Camera:Gain" and (gain := facts.number(part.get("value"))):
            found.setdefault("gain", gain)
    return found


def _portable(element: Element, path: Path) -> str:
    """A property, such as a part of the astrometric solution, as XML that holds its own data."""
    stored = ("location", "compression", "subblocks", "checksum")
    copy = Element("Property", {key: value for key, value in element.items() if key not in stored})
    copy.text = element.text
    if "location" in element.attrib and element.get("type") == "String":
        copy.text = xisf_blocks.decoded(element, path).decode(errors="replace").rstrip("\0")
    elif "location" in element.attrib:
        copy.set("location", "inline:base64")
        copy.text = base64.b64encode(xisf_blocks.decoded(element, path)).decode()
    return ElementTree.tostring(copy, "unicode")


@contextmanager
def _opened(index: int, shape: Shape, dtype: np.dtype[Any], path: Path) -> Iterator[Reader]:
    """A compressed block is decoded whole."""
    data = xisf_blocks.decoded(_header(path).findall("{*}Image")[index], path)
    if len(data) != math.prod(shape) * dtype.itemsize:
        raise DamageError("its pixels do not fill the size that its header claims")
    yield np.frombuffer(data, dtype).reshape(shape).__getitem__


def _layout(stack: Stack) -> tuple[str, Shape]:
    lengths = dict(zip(str(stack.axes), stack.data.shape, strict=True))
    axes = "SZYX" if "Z" in lengths else "SYX"
    return axes, tuple(lengths.get(axis, 1) for axis in axes)


def _offset(stack: Stack, dtype: np.dtype[Any]) -> int:
    """With a block to spare for the numbers that are not yet known."""
    return (len(_header_for(stack, dtype, 0, "")) // _BLOCK + 2) * _BLOCK


def _header_for(stack: Stack, dtype: np.dtype[Any], offset: int, bounds: str) -> bytes:
    shape = _layout(stack)[1]
    root = Element("xisf", version="1.0", xmlns=_NAMESPACE)
    image = SubElement(
        root,
        "Image",
        geometry=":".join(map(str, reversed(shape))),
        sampleFormat=next(name for name, kind in _TYPES.items() if np.dtype(kind) == dtype),
        colorSpace="RGB" if shape[0] > 2 else "Gray",
        location=f"attachment:{offset}:{math.prod(shape) * dtype.itemsize}",
    )
    if dtype.kind == "f":
        image.set("bounds", bounds)
    with fits_header.quietly():
        for card in fits_header.carried_over(stack, shape[1:] if shape[0] == 1 else shape).cards:
            _add_keyword(image, card)
    if stack.metadata.get("bayer"):
        SubElement(image, "ColorFilterArray", pattern=stack.metadata["bayer"], width="2", height="2")
    image.extend(ElementTree.fromstring(text) for text in stack.metadata.get("xisf_properties", ()))
    kept = {key: value for key, value in stack.metadata.items() if key not in (*fits_header.KEYS, "xisf_properties")}
    SubElement(image, "Property", id=_PROVENANCE, type="String").text = provenance.as_text(
        replace(stack, metadata=kept)
    )
    about = SubElement(root, "Metadata")
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    SubElement(about, "Property", id="XISF:CreationTime", type="TimePoint", value=now)
    creator = SubElement(about, "Property", id="XISF:CreatorApplication", type="String")
    creator.text = f"napari-blinddeconv {version('napari-blinddeconv')}"
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode").encode()


def _add_keyword(image: Element, card: fits.Card) -> None:
    value, comment = card.value, card.comment
    if card.keyword in _COMMENTARY:
        value, comment = "", str(value)
    elif isinstance(value, fits.Undefined):
        value = ""
    elif isinstance(value, str):
        value = "'" + value.replace("'", "''") + "'"
    elif isinstance(value, bool):
        value = "T" if value else "F"
    else:
        value = str(value).upper()
    if card.keyword:
        SubElement(image, "FITSKeyword", name=card.keyword, value=value, comment=comment)
