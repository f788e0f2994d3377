"""Which files may be written: never an input, and what exists only on request."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files, urls
from napari_blinddeconv.lazy.digests import probed
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.solver.arrays import Shape

_LETTERS = "abcdefghijkl"


@dataclass(frozen=True)
class Pixels:
    """An input that does not say which file it came from, such as what `imread` gives. It is known by its values."""

    shape: Shape
    known_by: Source | str  # a lazy one is not read until it is needed

    @classmethod
    def of(cls, source: Source) -> "Pixels":
        source = _squeezed(source)
        return cls(source.shape, probed(source) if source.in_memory else source)

    def are_in(self, path: Path) -> bool:
        with suppress(InputError):
            # A result may equal its input, if no blur was found.
            held = [_squeezed(stack.data) for stack in files.read_sources(path) if "kind" not in stack.metadata]
            if alike := [source for source in held if source.shape == self.shape]:
                own = self.known_by if isinstance(self.known_by, str) else probed(self.known_by)
                return any(probed(source) == own for source in alike)
        return False


class Inputs:
    """Files, zarr stores and folders that were read. Asking takes no longer if there are many, as in a batch."""

    def __init__(self, paths: Iterable[Path] = (), pixels: Pixels | None = None) -> None:
        self._paths = {path.resolve() for path in paths}
        self._holding = {folder for path in self._paths for folder in path.parents}
        self._identities = set(filter(None, map(identity_of, self._paths)))
        self._pixels = pixels

    def check_spared(self, path: Path) -> None:
        resolved = path.resolve()
        in_store = any(folder in self._paths and is_zarr(folder) for folder in resolved.parents)
        if in_store or resolved in self._holding or identity_of(path) in self._identities:
            raise InputError(
                f"{path} is an input or part of one, and inputs are never overwritten. Choose another output."
            )
        if self._pixels and path.exists() and self._pixels.are_in(path):
            raise InputError(
                f"{path} holds the input's pixels, and inputs are never overwritten. Choose another output."
            )


@dataclass(frozen=True)
class Permission:
    """What may be replaced. `flag` is how the user asks for overwriting."""

    inputs: Inputs
    overwrite: bool
    flag: str = "overwrite=True"

    def check(self, path: Path) -> None:
        self.inputs.check_spared(path)
        if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr(path)):
            raise InputError(f"{path} is a folder. Choose another output.")
        if path.exists() and not self.overwrite:
            raise InputError(f"{path} already exists. Pass {self.flag} to replace it, or choose another output.")
        parent = next(folder for folder in path.absolute().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(
                f"Cannot write {path}: {parent} is not a folder that you may write to. Choose another output."
            )


def output_path(place: str | os.PathLike[str]) -> Path:
    if url := urls.url_of(place):
        raise InputError(f"Cannot write to the URL {url} but only to a path. Save the file here, and upload it.")
    return Path(place).expanduser()


def check_apart(paths: Iterable[Path]) -> None:
    """Refuse outputs of which one would replace another."""
    for one, other in permutations([path.resolve() for path in paths], 2):
        if one == other or other in one.parents:
            raise InputError(f"{one} cannot be saved as or inside {other}. Give each a name of its own.")


def identity_of(path: Path) -> object:
    """The same for all names of one file, such as links and other letter cases. None if there is no such file."""
    with suppress(OSError):
        state = path.stat()
        return (state.st_dev, state.st_ino) if state.st_ino else path.resolve()
    return None


def _squeezed(source: Source) -> Source:
    """Libraries differ in the axes of length 1 that they keep."""
    letters = _LETTERS[: source.ndim]
    return Relabelled(source, letters, "".join(a for a, n in zip(letters, source.shape, strict=True) if n > 1) or "a")
