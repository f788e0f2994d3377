"""XISF's data blocks: where they lie, their checksums and their compression."""

import base64
import hashlib
from pathlib import Path
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from napari_blinddeconv.errors import DamageError, InputError
from napari_blinddeconv.io import limits

_DECODERS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_HASHES = {"sha1": "sha1", "sha256": "sha256", "sha512": "sha512", "sha3256": "sha3_256", "sha3512": "sha3_512"}


def attachment(element: Element, path: Path) -> tuple[int, int] | None:
    """The offset and the size of the element's block. None if the block is in the header."""
    kind, *numbers = element.get("location", "").split(":")
    if kind in ("inline", "embedded"):
        return None
    if kind != "attachment":
        raise InputError(f"{path} keeps its data in other files. Save it as one monolithic XISF file.")
    offset, size = map(int, numbers)
    if min(offset, size) < 0:
        raise DamageError("its header gives a block an impossible place")
    limits.check_held(offset + size, path.stat().st_size)
    return offset, size


def decoded(element: Element, path: Path) -> bytes:
    child = element.find("{*}Data")
    stated = element.attrib | ({} if child is None else child.attrib)
    if place := attachment(element, path):
        with path.open("rb") as file:
            file.seek(place[0])
            stored = file.read(place[1])
    else:
        text = (element if child is None else child).text or ""
        is_hex = stated.get("encoding", stated["location"]).endswith("hex")
        stored = bytes.fromhex(text) if is_hex else base64.b64decode(text)
    if "checksum" in stated:
        name, digest = stated["checksum"].lower().split(":")
        if hashlib.new(_HASHES[name.replace("-", "")], stored).hexdigest() != digest:
            raise DamageError("its checksum does not match")
    return _unpacked(stored, stated["compression"], stated.get("subblocks")) if "compression" in stated else stored


def _unpacked(stored: bytes, compression: str, subblocks: str | None) -> bytes:
    codec, total, *item = compression.split(":")
    name = codec.removesuffix("+sh")
    if name not in _DECODERS:
        raise DamageError(f"its header names the unknown compression {codec}")
    sizes = [tuple(map(int, part.split(","))) for part in (subblocks or f"{len(stored)},{total}").split(":")]
    limits.check_piece(sum(abs(size) for _, size in sizes), len(stored))
    parts, start = [], 0
    for packed, size in sizes:
        part = stored[start : start + packed]  # what would not shrink is stored as it was
        parts.append(part if packed == size else getattr(imagecodecs, _DECODERS[name])(part, out=size))
        start += packed
    data = b"".join(parts)
    if name == codec:
        return data
    # Shuffling stored all first bytes, then all second ones, and left what did not fill an item at the end.
    width = int(item[0])
    whole = len(data) // width * width
    return np.frombuffer(data, np.uint8, whole).reshape(width, -1).T.tobytes() + data[whole:]
