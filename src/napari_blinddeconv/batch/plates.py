"""A plate that comes back as a plate. Until all its fields had their turn, it lies there as NAME.zarr.unfinished."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files, staging
from napari_blinddeconv.io.protection import Permission
from napari_blinddeconv.pipeline.resuming import unfinished


@dataclass
class NewPlate:
    path: Path
    folder: Path  # in which it is made
    fields: set[str] = field(default_factory=set)  # that are done

    def draft_of(self, name: str) -> Path:
        """A field is saved under a name that tells its format, and then takes its own."""
        return self.folder / f"{name}.ome.zarr"

    def add(self, name: str) -> None:
        if (draft := self.draft_of(name)).exists():
            draft.rename(self.folder / name)
        self.fields.add(name)


@contextmanager
def new_plate(source: str, path: Path, permission: Permission, resumes: bool) -> Iterator[NewPlate]:
    """If it `resumes`, a plate that is there already gets the fields that it lacks."""
    from napari_blinddeconv.io import plates  # most runs need no zarr

    plate = files.plate_in(source)
    is_there = resumes and not permission.overwrite and plates.is_result(path)
    made = NewPlate(path, path if is_there else unfinished(path))
    permission.inputs.check_spared(made.folder)
    with staging.claimed([path], replace(permission, overwrite=True) if is_there else permission):
        if permission.overwrite:
            staging.remove(made.folder)
        with nullcontext() if is_there else staging.staged([path], permission, kept=made.folder):
            yield made
            if not made.fields:
                raise InputError(f"No field of the plate could be restored, so {path} is not saved.")
            plate.write(made.folder, made.fields)
