"""What a file's name says of the frame, the channel and the plane that it holds."""

import re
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
_MICRO_MANAGER_1 = re.compile(r"(?P<rest>(.*/)?img)_(?P<T>\d{9})_(?P<C>.*)_(?P<Z>\d{3,})")


@dataclass(frozen=True)
class Place:
    """The files of one stack have the same `rest` of their names, which tells the positions apart."""

    rest: str
    numbers: dict[str, str]  # by axis. Micro-Manager 1 has a channel's name here.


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
