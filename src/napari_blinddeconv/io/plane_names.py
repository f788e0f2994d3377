"""What a file's name says of the frame, the channel and the plane that it holds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_blinddeconv.io import formats

# By axis, the words that come before its number. A capital C with two digits is a well, and so is any longer W.
_WORDS = {
    "T": "timepoint_|time|t",
    "C": r"channel|ch|(?!(?-i:C)\d\d(?![a-z\d]))c|(?-i:w)(?=\d(?!\d))",
    "Z": "zstep_|z",
}
_NUMBERED = rf"(?:{'|'.join(_WORDS.values())}|position|pos|xy|[smp])\d+"
# Such words may follow each other, as in t1z2c3, but are no part of a longer word.
_RUN = re.compile(rf"(?<![a-z\d])(?:{_NUMBERED})+(?![a-z\d])", re.IGNORECASE)
_SUBFOLDER = re.compile(r"timepoint_\d+|zstep_[1-9]\d*|(\d+-)?pos[\d_-]+|default", re.IGNORECASE)
# ImageXpress ends each name with one of these.
_UNIQUE_ENDING = re.compile(r"[\dA-F]{8}(-[\dA-F]{4}){3}-[\dA-F]{12}$", re.IGNORECASE)
_THUMBNAIL = re.compile(r"_thumb(_|$)", re.IGNORECASE)
_FIELD = r"\{[tczpTCZP]\}"
_MICRO_MANAGER_1 = re.compile(r"(?P<rest>(.*/)?img)_(?P<T>\d{9})_(?P<C>.*)_(?P<Z>\d{3,})")


@dataclass(frozen=True)
class Place:
    """The files of one stack have the same `rest` of their names, which tells the positions apart."""

    rest: str
    numbers: dict[str, str]  # by axis. Micro-Manager 1 has a channel's name here.


def is_pattern(path: Path) -> bool:
    return bool(re.search(_FIELD, path.name)) and not path.exists()


def place_by(pattern: str, name: str) -> Place | None:
    """None if the name does not follow the pattern. What {p} and * stand for tells the positions apart."""
    parts = re.split(rf"({_FIELD}|\*)", pattern)
    axes = [part.strip("{}").upper() for part in parts[1::2]]
    fields = [r"(\d+)" if axis in "TZ" else "(.*?)" for axis in axes]
    literals = map(re.escape, parts[::2])
    found = re.fullmatch("".join(a + b for a, b in zip(literals, [*fields, ""], strict=True)), name, re.IGNORECASE)
    if found is None:
        return None
    pairs = list(zip(axes, found.groups(), strict=True))
    numbers = {axis: str(int(text)) if text.isdecimal() else text for axis, text in pairs if axis in _WORDS}
    return Place("_".join(text for axis, text in pairs if axis not in _WORDS), numbers)


def pattern_for(names: Sequence[str]) -> str | None:
    """A guess, if several bare numbers run through the names as the axes of one stack would."""
    split = [re.split(r"(\d+)", name) for name in names]
    if len({tuple(parts[::2]) for parts in split}) != 1:
        return None
    counts = [len(set(column)) for column in zip(*split, strict=True)]
    varying = [place for place, count in enumerate(counts) if count > 1]
    if not 2 <= len(varying) <= len(_WORDS) or math.prod(counts) != len(names):
        return None
    fields = dict(zip(varying, list(_WORDS)[-len(varying) :], strict=True))
    return "".join(f"{{{fields[place].lower()}}}" if place in fields else part for place, part in enumerate(split[0]))


def files_in(folder: Path) -> list[Path]:
    """TIFFs and pictures, also from the subfolders in which microscopes sort them. ZStep_0 holds projections."""
    found = []
    for path in folder.iterdir():
        if _SUBFOLDER.fullmatch(path.name) and path.is_dir() and not path.is_symlink():
            found += files_in(path)
        elif formats.by_name(path) in (formats.TIFF, formats.PICTURES) and not path.name.startswith("."):
            found += [] if _THUMBNAIL.search(_UNIQUE_ENDING.sub("", formats.stem(path))) else [path]
    return found


def place_of(path: Path, folder: Path) -> Place:
    """If a name numbers one axis twice, the last counts."""
    name = "/".join([*path.relative_to(folder).parent.parts, _UNIQUE_ENDING.sub("", formats.stem(path))])
    if old := _MICRO_MANAGER_1.fullmatch(name):
        return Place(old["rest"], {axis: old[axis] for axis in _WORDS})
    numbers, spans = {}, {}
    for run in _RUN.finditer(name):
        for word in re.compile(_NUMBERED, re.IGNORECASE).finditer(name, *run.span()):
            for axis, words in _WORDS.items():
                if numbered := re.compile(rf"(?:{words})(\d+)", re.IGNORECASE).match(name, word.start()):
                    numbers[axis], spans[axis] = str(int(numbered[1])), word.span()
    for start, end in sorted(spans.values(), reverse=True):
        name = name[:start] + name[end:]
    return Place(re.sub(r"[/_ -]{2,}|/", "_", name).strip("_ -"), numbers)
