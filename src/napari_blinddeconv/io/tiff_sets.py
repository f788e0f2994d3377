"""Opening a TIFF, which may be one of an OME set, and telling a truncated one from one that is damaged otherwise."""

import math
import struct
from pathlib import Path
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_blinddeconv.errors import DamageError, InputError

# An interrupted acquisition may announce this many times the planes that its files have room for, at these bytes each.
_MOST_ANNOUNCED, _LEAST_PLANE = 4, 20


def opened(path: Path) -> tuple[tifffile.TiffFile, Element | None, list[Path]]:
    """The file, its OME-XML if it has any, and all the files of its set."""
    with tifffile.TiffFile(path) as file:
        text = file.ome_metadata
    if not text:
        return tifffile.TiffFile(path), None, [path]
    root, paths = ElementTree.fromstring(text), [path]
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        paths.append(_beside(path, pointer.get("MetadataFile", "")))
        companion = _xml_in(paths[-1])
        # The set's description stands in for this file's own, so it takes this file's identity.
        companion.set("UUID", root.get("UUID", ""))
        root, text = companion, ElementTree.tostring(companion, "unicode")
    own = root.get("UUID")
    names = {each.attrib["FileName"] for each in root.iterfind(".//{*}UUID[@FileName]") if each.text != own}
    paths += [_beside(path, name) for name in sorted(names)]
    _check_planes(root, sum(each.stat().st_size for each in paths))
    return tifffile.TiffFile(path, omexml=text), root, list(dict.fromkeys(paths))


def is_truncated(path: Path) -> bool:
    """Whether a page's directory, or anything that it points to, lies beyond the end."""
    size = path.stat().st_size
    with path.open("rb") as file:
        try:
            return _reaches(file, size) > size
        except struct.error:
            return True


def _reaches(file: IO[bytes], size: int) -> int:
    start = file.read(4)
    order = "<" if start.startswith(b"II") else ">"
    word, count, first = ("Q", "Q", 8) if b"+" in start else ("I", "H", 4)

    def take(layout: str) -> tuple[int, ...]:
        return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

    file.seek(first)
    (offset,), seen, furthest = take(word), set(), 0
    while 0 < offset < size and offset not in seen:
        seen.add(offset)
        file.seek(offset)
        for _ in range(min(take(count)[0], size)):
            _, kind, length, place = take(f"HH{word}{word}")
            length *= struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "B"))
            furthest = max(furthest, place + length if length > struct.calcsize(word) else 0)
        (offset,) = take(word)
    return max(furthest, offset + 1)


def _beside(path: Path, name: str) -> Path:
    other = path.parent / name
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{path} names a file outside its folder, {name!r}. Put the whole set into one folder.")
    if not other.is_file():
        raise InputError(f"{path} is one of a set, but {name!r} is missing. Copy all its files into one folder.")
    return other


def _xml_in(path: Path) -> Element:
    if path.suffix.lower() in (".ome", ".xml"):
        return ElementTree.fromstring(path.read_bytes())
    with tifffile.TiffFile(path) as file:
        return ElementTree.fromstring(file.ome_metadata or "")


def _check_planes(root: Element, size: int) -> None:
    """tifffile makes a list of all the planes that are announced."""
    claims = [int(each.get(key, 0)) for each in root.iterfind(".//{*}TiffData") for key in ("PlaneCount", "NumPlanes")]
    stored = [each for each in root.iterfind(".//{*}Pixels") if each.find("{*}TiffData") is not None]
    claims.append(sum(math.prod(int(each.get(f"Size{axis}", 1)) for axis in "ZCT") for each in stored))
    for each in (each for each in root.iter() if "ModuloAlong" in each.tag and "Start" in each.attrib):
        claims.append(int(abs((float(each.attrib["End"]) - float(each.attrib["Start"])) / float(each.get("Step", 1)))))
    if max(claims) > _MOST_ANNOUNCED * size / _LEAST_PLANE:
        raise DamageError(f"its header claims an impossible size: {max(claims):,} planes, in {size:,} bytes")
