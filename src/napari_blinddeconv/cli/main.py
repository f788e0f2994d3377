"""Running the command: from its flags to a batch, and from that batch's table to an exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from napari_blinddeconv.api.recipes import read_recipe
from napari_blinddeconv.batch import table
from napari_blinddeconv.batch.destinations import Destinations
from napari_blinddeconv.batch.inputs import recordings_in, without_maps
from napari_blinddeconv.batch.running import Batch, Voice
from napari_blinddeconv.batch.saving import Wishes
from napari_blinddeconv.cli.arguments import in_lower_case, parser, solver_options
from napari_blinddeconv.cli.places import expanded
from napari_blinddeconv.cli.progress import shown_progress
from napari_blinddeconv.errors import InputError, explained, printable, without_secrets
from napari_blinddeconv.io import files, staging, tables, urls
from napari_blinddeconv.io.protection import Inputs, Permission, output_path
from napari_blinddeconv.pipeline import recipe
from napari_blinddeconv.pipeline.inputs.from_files import files_behind

_FLAG = "--overwrite"
_OF_A_RESULT = "psf", "picture", "report", "repeats", "stars", "sources", "batch", "dtype", "deskew", "resume"


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 if every input was done, 1 if any failed, 2 for wrong flags and 130 if interrupted."""
    arguments = _parsed(sys.argv[1:] if argv is None else argv)
    try:
        batch = _batch_for(arguments)
        saved_table = arguments.table and table.checked_path(arguments.table, batch.places.permission)
        with _connected(arguments.scheduler) if arguments.scheduler else nullcontext():
            rows = list(batch.plans() if arguments.plan else batch.psfs() if arguments.psf_only else batch.results())
        if len(rows) > 1 and not (arguments.plan or arguments.psf_only):
            batch.voice.tell(table.as_text(rows))
        if batch.failed and len(batch.inputs) > 1:
            _say(f"{len(batch.failed)} of {len(batch.inputs)} inputs failed: {', '.join(batch.failed)}")
        if saved_table and not arguments.plan:
            text = table.of_beads(batch.found) if arguments.psf_only else table.as_csv(rows)
            staging.write_text(saved_table, text, batch.places.permission)
    except (InputError, OSError) as error:
        _say(f"Error: {explained(error)}")
        return 1
    except KeyboardInterrupt:
        _say(
            f"Interrupted, so the run is not finished. A run into OME-Zarr goes on if you start it again without "
            f"{_FLAG}, and a batch if you add --resume."
        )
        return 130
    return 1 if batch.failed else 0


def _parsed(words: Sequence[str]) -> argparse.Namespace:
    arguments = parser().parse_args(in_lower_case(words))
    if arguments.output is None and not arguments.plan:
        parser().error("the following arguments are required: -o/--output")
    if arguments.repeats and arguments.repeats < 2:
        parser().error("--repeats takes a number from 2 on")
    if arguments.psf_only and (flag := next((name for name in _OF_A_RESULT if getattr(arguments, name)), None)):
        parser().error(f"--psf-only restores no image, so drop --{flag}")
    if arguments.resume and arguments.overwrite:
        parser().error(f"--resume keeps what is done, and {_FLAG} replaces it. Drop one.")
    return arguments


def _batch_for(arguments: argparse.Namespace) -> Batch:
    inputs = without_maps([source for word in arguments.inputs for source in expanded(word)])
    arrays = _arrays(arguments)
    places = _destinations(arguments, inputs, arrays)
    saved = recipe.options_in(read_recipe(arguments.recipe), arrays, described=True) if arguments.recipe else {}
    options = solver_options(arguments, saved) | arrays
    recordings = recordings_in(inputs, arguments.image, options)
    inputs = inputs[:1] if recordings else inputs
    places.check([] if arguments.plan else inputs)
    return Batch(
        inputs,
        places,
        Wishes(options, arguments.dtype, arguments.repeats, arguments.clean_psf, arguments.deskew),
        Voice(
            warn=_say,
            tell=(lambda _: None) if arguments.quiet else print,
            progress=lambda turn: shown_progress(turn.stacks[0].name, arguments.quiet),
        ),
        wanted=arguments.image,
        sharing=arguments.batch,
        resumes=arguments.resume,
        needs_table=bool(arguments.table),
        recordings=recordings,
    )


def _arrays(arguments: argparse.Namespace) -> dict[str, Any]:
    """The masks, the variance, the positions, and the PSF or a list with one for each channel."""
    psfs = [files.read_sources(name)[0] for word in arguments.psf or () for name in expanded(word)]
    arrays: dict[str, Any] = {"psf": psfs if len(psfs) > 1 else next(iter(psfs), None)}
    for name in ("exclude", "region", "variance"):
        word = getattr(arguments, name)
        mask, *others = expanded(word) if word else [None]
        if others:
            raise InputError(f"--{name} takes one file, but {word} matches {len(others) + 1}. Name one of them.")
        arrays[name] = mask and files.read_sources(mask)[0]
    return arrays | {"positions": arguments.positions and tables.read_columns(Path(arguments.positions))}


def _destinations(arguments: argparse.Namespace, inputs: list[str], arrays: dict[str, Any]) -> Destinations:
    named = [name for name in (*inputs, arguments.recipe, arguments.positions) if name and not urls.url_of(name)]
    read = Inputs([*map(urls.as_path, named), *files_behind(arrays.values())])
    output = arguments.output or ""
    return Destinations(
        output=output_path(output),
        suffix=arguments.format,
        permission=Permission(read, arguments.overwrite, _FLAG),
        picture=arguments.picture,
        ends_in_slash=output.endswith(("/", os.sep)),
        report=arguments.report,
        stars=arguments.stars,
        sources=arguments.sources,
    )


def _connected(address: str) -> AbstractContextManager[object]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            '--scheduler needs the cluster extra. Install it with: pip install "napari-blinddeconv[cluster]"'
        ) from error
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {address}: {error}. Start one with: dask scheduler") from error
    if not client.nthreads():
        _say(f"Warning: The scheduler at {address} has no workers yet, so the run waits. Start one with: dask worker")
    return client


def _say(text: str) -> None:
    print(printable(without_secrets(text)), file=sys.stderr)
