"""Going through a batch. It goes on past a bad image, and gives a row of the table for each."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Literal

from napari_blinddeconv.batch import saving, stamps
from napari_blinddeconv.batch.destinations import Destination, Destinations
from napari_blinddeconv.batch.inputs import indices_in, is_plate, listed
from napari_blinddeconv.batch.plates import NewPlate, new_plate
from napari_blinddeconv.batch.saving import Wishes
from napari_blinddeconv.batch.sharing import Sharing
from napari_blinddeconv.batch.table import Row, row_of
from napari_blinddeconv.errors import CancelledError, InputError, explained, printable, public_url
from napari_blinddeconv.io import files, formats, urls
from napari_blinddeconv.io.stack import FIELD, FILES, Stack
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.pipeline import resuming
from napari_blinddeconv.pipeline.inputs.from_files import files_behind
from napari_blinddeconv.pipeline.messages import by_channel
from napari_blinddeconv.pipeline.output import field_beside, write_set
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.results import PsfEstimate


@dataclass(frozen=True)
class Turn:
    """One image, or the recordings that are fused into one. It takes the batch from the share `start` to `end`."""

    source: str
    stacks: list[Stack]
    name: str  # in the table
    start: float
    end: float
    part: str = ""  # what tells its result's name from those of its file's other images


@dataclass(frozen=True)
class Voice:
    """How a batch speaks. `waiting` is called for each input that is looked through before it begins."""

    warn: Callable[[str], object]
    tell: Callable[[str], object]
    progress: Callable[[Turn], AbstractContextManager[Listener]]
    waiting: Callable[[], object] = lambda: None
    to_part: str = "give --batch each"


@dataclass
class Batch:
    """`wanted` is the number of an image in each file, or "all". `recordings` are fused in place of the inputs."""

    inputs: list[str]
    places: Destinations
    wishes: Wishes
    voice: Voice
    wanted: str | None = None
    sharing: Literal["shared", "each"] | None = None
    resumes: bool = False
    needs_table: bool = False  # also for a single image
    recordings: list[Stack] | None = None

    def __post_init__(self) -> None:
        self._read = lru_cache(1)(files.read_sources)
        self._shared = Sharing(self._read, self.wishes.options, self.sharing == "shared")
        self.failed: list[str] = []  # the inputs, of which one image is enough
        self.found: list[PsfEstimate] = []  # by `psfs`

    def plans(self) -> Iterator[Row]:
        return self._each(self._plan)

    def psfs(self) -> Iterator[Row]:
        return self._each(self._save_psf)

    def results(self) -> Iterator[Row]:
        if self.sharing != "each" and self.wishes.options.get("psf") is None and not self.recordings:
            self._gather()
        return self._each(self._restore, keeps_plates=True)

    def _each(self, treat: Callable[..., Row], keeps_plates: bool = False) -> Iterator[Row]:
        for number, source in enumerate(self.inputs):
            try:
                turns = self._turns(number, source)
                if keeps_plates and (path := self._plate_for(source)):
                    yield from self._into_plate(turns, path)
                    continue
                if len(turns) > 1 and not self.places.in_folder:
                    raise InputError(
                        f"The {len(turns)} images of {shown(source)} cannot go into one file. "
                        "Give a folder as the output."
                    )
                yield from (self._tried(turn, treat) for turn in turns)
            except CancelledError:
                raise
            except Exception as error:
                yield self._failed(source, shown(source), error)

    def _into_plate(self, turns: list[Turn], path: Path) -> Iterator[Row]:
        with new_plate(turns[0].source, path.absolute(), self.places.permission, self.resumes) as plate:
            for turn in turns:  # fields of two runs could not be compared, so another run's stops the plate
                yield self._tried(turn, partial(self._restore, plate=plate), stamps.OtherRunError)
        self.places.note_saved(turns[0].source, [path])
        self.voice.tell(f"Saved {printable(path)}")

    def _tried(self, turn: Turn, treat: Callable[[Turn], Row], fatal: type[Exception] = CancelledError) -> Row:
        try:
            return treat(turn)
        except (CancelledError, fatal):
            raise
        except Exception as error:
            return self._failed(turn.source, turn.name, error)

    def _failed(self, source: str, name: str, error: Exception) -> Row:
        if shown(source) not in self.failed[-1:]:
            self.failed.append(shown(source))
        where = "" if Path(name).name in str(error) else f"{name}: "
        self.voice.warn(f"Error: {where}{explained(error)}")
        return Row(name, warnings=f"Error: {explained(error)}")

    def _plate_for(self, source: str) -> Path | None:
        is_whole = not self.recordings and self.wanted in (None, "all") and is_plate(self._read(source))
        return self.places.of_plate(source) if is_whole else None

    def _indices_in(self, source: str) -> list[int]:
        stacks = self._read(source)
        takes_all = is_plate(stacks) and (self.places.in_folder or formats.by_name(self.places.output) is formats.ZARR)
        return indices_in(stacks, self.wanted or ("all" if takes_all else "0"), shown(source))

    def _turns(self, number: int, source: str) -> list[Turn]:
        name = shown(source)
        if self.recordings:
            return [Turn(source, self.recordings, name, 0, 1)]
        stacks, indices = self._read(source), self._indices_in(source)
        if _is_folder_of_frames(stacks[0]):
            self.voice.warn(
                f"Note: The {stacks[0].data.shape[0]} files in {name} are taken as the frames of one stack. "
                f"To treat them apart, name them instead of the folder, as in {Path(name, '*')}."
            )
        if len(stacks) == 1 or (self.wanted is None and len(indices) == 1):
            if len(stacks) > 1:
                self.voice.warn(
                    f"Warning: {name} holds {len(stacks)} images ({listed(stacks)}). "
                    "The first is used; --image chooses."
                )
            parts = [("", name)]
        else:
            parts = [(f"_{index}", stacks[index].name) for index in indices]
        shares = [(number + done / len(indices)) / len(self.inputs) for done in range(len(indices) + 1)]
        return [
            Turn(source, [stacks[index]], own, start, end, part)
            for index, (part, own), start, end in zip(indices, parts, shares, shares[1:], strict=False)
        ]

    def _gather(self) -> None:
        """What cannot be read is told of when it has its turn."""
        for source in self.inputs:
            self.voice.waiting()
            with suppress(Exception):
                indices = self._indices_in(source)
                for index in indices if len(self.inputs) > 1 or len(indices) > 1 else ():
                    with suppress(Exception):
                        self._shared.add((source, index), self._read(source)[index])

    def _tell_of_sharing(self, count: int) -> None:
        self.voice.warn(
            f"Note: {count} images share their PSFs and their resolution. To treat them apart, {self.voice.to_part}."
        )

    def _plan(self, turn: Turn) -> Row:
        print(f"{turn.stacks[0].name}: {saving.job_of(turn.stacks, self.wishes).planned()}")
        return Row(turn.name, seconds="0")

    def _save_psf(self, turn: Turn) -> Row:
        path, permission = self.places.of_psf(turn.source, turn.part), self.places.permission
        self.places.check_not_saved([path])
        self.places.check_free([path])
        with self.voice.progress(turn) as show:
            found = saving.job_of(turn.stacks, self.wishes).estimate(Meter(show))
            psf_field = field_beside(path.absolute(), found)
            overwrite, flag = permission.overwrite, permission.flag
            write_set(path.absolute(), found, None, None, overwrite, Meter(show), flag, psf_field=psf_field)
        self.found.append(found)
        self._report(turn, found, found.warnings, [path, *filter(None, [psf_field])])
        return Row(turn.name, seconds="0")

    def _restore(self, turn: Turn, plate: NewPlate | None = None) -> Row:
        began, permission = time.monotonic(), self.places.permission
        destination, final = self._destination_of(turn, plate)
        self.places.check_not_saved([*destination.paths, formats.field_beside(destination.psf)])
        is_there = bool(self.resumes or plate) and final.exists() and not permission.overwrite
        if not is_there:
            self.places.check_free(destination.paths)
        job = saving.job_of(turn.stacks, self.wishes)
        dtype = saving.type_for(job, destination, self.wishes)
        if resuming.unfinished(destination.image).exists() and not permission.overwrite:
            self.voice.tell(f"Found the unfinished run {printable(resuming.unfinished(destination.image))}.")
        is_one_of_many = turn.end - turn.start < 1 or self.resumes or plate
        with self.voice.progress(turn) as show:
            shared = self._shared.psfs_for(job, turn.stacks[0], Meter(show), self._tell_of_sharing)
            stamp = stamps.stamp_for(job, shared, (dtype.name, self.wishes.deskew), show) if is_one_of_many else {}
            if is_there:
                before = stamps.made_before(final, stamp, permission.flag)
            else:
                result = job.result(Meter(show), shared, stamp)
                saved = saving.save(turn.stacks, result, destination, self.wishes, dtype, permission, show)
        if plate:
            plate.add(turn.stacks[0].metadata[FIELD])
        if is_there:
            self.places.note_saved(turn.source, [final])
            self.voice.tell(f"{printable(turn.name)} was done before.")
            details = before.metadata["recipe"]["measured"]["psfs"]
            return row_of(turn.name, job, before.metadata, before, details, "done before")
        seconds = f"{time.monotonic() - began:.1f}"
        self._report(turn, saved.result, saved.warnings, saved.paths[bool(plate) :])
        written = files.read_sources(final)[0] if is_one_of_many or self.needs_table else None
        return row_of(turn.name, job, vars(saved.result), written, saved.result.details, seconds)

    def _destination_of(self, turn: Turn, plate: NewPlate | None) -> tuple[Destination, Path]:
        """And where its image lies in the end."""
        if plate is None:
            destination = self.places.of(turn.source, turn.part)
            return destination, destination.image
        field = turn.stacks[0].metadata[FIELD]
        return self.places.of_field(plate.path, field, plate.draft_of(field)), plate.folder / field

    def _report(self, turn: Turn, found: PsfEstimate, warnings: list[str], paths: list[Path]) -> None:
        self.places.note_saved(turn.source, paths)
        for warning in warnings:
            self.voice.warn(f"Warning: {turn.stacks[0].name}: {warning}")
        for line in (*map(printable, by_channel(found)), *(f"Saved {printable(path)}" for path in paths)):
            self.voice.tell(line)


def shown(source: str) -> str:
    return public_url(url) if (url := urls.url_of(source)) else source


def _is_folder_of_frames(stack: Stack) -> bool:
    if stack.path is None or not stack.path.is_dir() or is_zarr(stack.path):
        return False
    return len(stack.metadata.get(FILES, ())) == len(set(files_behind([stack.data])) - {stack.path})
