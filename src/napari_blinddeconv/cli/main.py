"""Running the command: read, deconvolve and save each input."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from napari_blinddeconv.api.deconvolution import job_for, plan
from napari_blinddeconv.api.psfs import clean_psf
from napari_blinddeconv.api.recipes import read_recipe
from napari_blinddeconv.cli import batch
from napari_blinddeconv.cli.arguments import in_lower_case, parser, solver_options
from napari_blinddeconv.cli.destinations import FLAG, Destination, Destinations
from napari_blinddeconv.cli.inputs import indices_in, listed, recordings_in, without_maps
from napari_blinddeconv.cli.places import expanded
from napari_blinddeconv.cli.progress import shown_progress
from napari_blinddeconv.errors import InputError, explained, printable, public_url, without_secrets
from napari_blinddeconv.io import files, formats, staging, tables, urls
from napari_blinddeconv.io.protection import Inputs, Permission, output_path
from napari_blinddeconv.io.stack import FILES, Stack
from napari_blinddeconv.lazy.origins import is_zarr
from napari_blinddeconv.pipeline import recipe, resuming
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.inputs.from_files import files_behind, psf_in
from napari_blinddeconv.pipeline.messages import described
from napari_blinddeconv.pipeline.output import checked_type, field_beside, sky_writers, write_set
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.tiling.axes import Layout, layout_of

# A result of up to this many bytes is kept in memory for its picture or its stars, and so is solved only once.
_PICTURED_WHOLE = 200_000_000
_GOING_ON = f"A run into OME-Zarr goes on if you start it again without {FLAG}."


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 if every input was done, 1 if any failed, 2 for wrong flags and 130 if interrupted."""
    arguments = parser().parse_args(in_lower_case(sys.argv[1:] if argv is None else argv))
    if arguments.output is None and not arguments.plan:
        parser().error("the following arguments are required: -o/--output")
    if arguments.repeats and arguments.repeats < 2:
        parser().error("--repeats takes a number from 2 on")
    of_a_result = "psf", "picture", "report", "repeats", "stars", "sources", "table", "batch", "dtype"
    if arguments.psf_only and (flag := next((name for name in of_a_result if getattr(arguments, name)), None)):
        parser().error(f"--psf-only restores no image, so drop --{flag}")
    inputs = without_maps([source for word in arguments.inputs for source in expanded(word)])
    try:
        arrays = _arrays(arguments)
        places = _destinations(arguments, inputs, arrays)
        saved = recipe.options_in(read_recipe(arguments.recipe), arrays, described=True) if arguments.recipe else {}
        options = solver_options(arguments, saved) | arrays
        recordings = recordings_in(inputs, arguments.image, options)
        inputs = inputs[:1] if recordings else inputs
        places.check([] if arguments.plan else inputs)
        table = _table_path(arguments.table, places)
        cluster = _connected(arguments.scheduler) if arguments.scheduler else nullcontext()
    except (InputError, OSError) as error:
        _say(f"Error: {explained(error)}")
        return 1
    is_batch = len(inputs) > 1 or arguments.image == "all"
    restores = not (arguments.plan or arguments.psf_only)
    may_share = is_batch and restores and arguments.batch != "each" and options["psf"] is None
    sharing = batch.Sharing(inputs if may_share else [], arguments.image, options, arguments.batch == "shared")
    failed, rows = [], []
    with cluster:
        for source in inputs:
            try:
                chosen = [(recordings, 0, "")] if recordings else _chosen(source, arguments.image, places.in_folder)
                for stacks, index, part in chosen:
                    if arguments.plan:
                        print(f"{stacks[0].name}: {plan(stacks, **options)}")
                        continue
                    if arguments.psf_only:
                        places.note_saved(source, _save_psf(stacks, places.of_psf(source, part), options, arguments))
                        continue
                    start, destination = time.monotonic(), places.of(source, part)
                    shared = partial(sharing.psfs_for, (source, index), tell=_tell_of_sharing)
                    result, layout, saved_files = _process(stacks, destination, options, arguments, shared)
                    places.note_saved(source, saved_files)
                    if is_batch or table:
                        name, seconds = _shown(source) + part, time.monotonic() - start
                        rows.append(batch.row_of(name, stacks[0], layout, result, destination.image, seconds))
            except Exception as error:  # a batch goes on, whatever one file does
                where = "" if urls.as_path(source).name in str(error) else f"{_shown(source)}: "
                _say(f"Error: {where}{explained(error)}")
                failed.append(_shown(source))
                rows.append(batch.failed_row(_shown(source), without_secrets(explained(error))))
            except KeyboardInterrupt:
                _say(f"Interrupted. {_shown(source)} is not finished. {_GOING_ON}")
                return 130
    if len(rows) > 1 and restores and not arguments.quiet:
        print(batch.as_text(rows))
    if failed and len(inputs) > 1:
        _say(f"{len(failed)} of {len(inputs)} inputs failed: {', '.join(failed)}")
    if table and not arguments.plan:
        try:
            staging.write_text(table, batch.as_csv(rows), places.permission)
        except (InputError, OSError) as error:
            _say(f"Error: {explained(error)}")
            return 1
    return 1 if failed else 0


def _table_path(name: str | None, places: Destinations) -> Path | None:
    if name is None:
        return None
    path = output_path(name).absolute()
    if path.suffix.lower() != ".csv" or path.name.endswith("_sources.csv"):
        raise InputError(f"The table cannot be saved as {path.name}. Give it a name of its own that ends in .csv.")
    places.permission.check(path)
    return path


def _tell_of_sharing(count: int) -> None:
    _say(f"Note: {count} images share their PSFs and their resolution. To treat them apart, give --batch each.")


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
        permission=Permission(read, arguments.overwrite, FLAG),
        picture=arguments.picture,
        ends_in_slash=output.endswith(("/", os.sep)),
        report=arguments.report,
        stars=arguments.stars,
        sources=arguments.sources,
    )


def _chosen(named: str, wanted: str | None, in_folder: bool) -> list[tuple[list[Stack], int, str]]:
    """The wanted images of a file, each with its number and a suffix for its result's name."""
    stacks, source = files.read_sources(named), _shown(named)
    first = stacks[0]
    is_folder = first.path is not None and first.path.is_dir() and not is_zarr(first.path)
    if is_folder and len(first.metadata.get(FILES, ())) == len(set(files_behind([first.data])) - {first.path}):
        _say(
            f"Note: The {first.data.shape[0]} files in {source} are taken as the frames of one stack. "
            f"To treat them apart, name them instead of the folder, as in {Path(source, '*')}."
        )
    if wanted is None and len(stacks) > 1:
        _say(f"Warning: {source} holds {len(stacks)} images ({listed(stacks)}). The first is used; --image chooses.")
    indices = indices_in(stacks, wanted or "0", source)
    if len(indices) > 1 and not in_folder:
        raise InputError(f"The {len(indices)} images of {source} cannot go into one file. Give a folder as the output.")
    return [([stacks[index]], index, f"_{index}" if wanted and len(stacks) > 1 else "") for index in indices]


def _save_psf(stacks: list[Stack], path: Path, options: dict[str, Any], arguments: argparse.Namespace) -> list[Path]:
    with shown_progress(stacks[0].name, arguments.quiet) as show:
        found = job_for(stacks, **options).estimate(Meter(show))
        write_set(path.absolute(), found, None, None, arguments.overwrite, Meter(show), FLAG)
    for warning in found.warnings:
        _say(f"Warning: {stacks[0].name}: {warning}")
    if not arguments.quiet:
        print(*map(described, found.details[:1]), f"Saved {printable(path)}", sep="\n")
    return [path]


def _process(
    stacks: list[Stack],
    destination: Destination,
    options: dict[str, Any],
    arguments: argparse.Namespace,
    shared: Callable[[Meter], Psfs | None],
) -> tuple[Result, Layout, list[Path]]:
    """Several `stacks` are fused. Gives the result, the input's layout, and the files that it saved."""
    stack, axes = stacks[0], options.get("axes")
    layout = layout_of(
        stack.data.shape, (axes.upper().removeprefix("T") if axes and len(stacks) > 1 else axes) or stack.axes
    )
    if arguments.clean_psf and options["psf"] is not None:
        options = options | {"psf": _cleaned(options["psf"], layout)}
    after = layout.without("T") if options.get("frames") == "fuse" else layout
    own = stack.data.dtype if formats.by_name(destination.image) is formats.PICTURES else "float32"
    dtype = checked_type(destination.image, after.shape, after.axes, arguments.dtype or own)
    is_fits = formats.by_name(destination.image) is formats.FITS
    if arguments.repeats and not (destination.report or is_fits):
        raise InputError(
            "--repeats finds errors, which only a report or a FITS file holds. Add --report, or save as FITS."
        )
    if resuming.unfinished(destination.image).exists() and not (arguments.quiet or arguments.overwrite):
        print(f"Found the unfinished run {printable(resuming.unfinished(destination.image))}.")
    with shown_progress(stack.name, arguments.quiet) as show:
        job = job_for(stacks, **options)
        result = job.result(Meter(show), shared(Meter(show)))
        others: dict[Path, Callable[[Path], None]] = {}
        is_assessed, error = destination.report or arguments.repeats, None
        if (destination.picture or is_assessed or arguments.stars) and result.image.nbytes <= _PICTURED_WHOLE:
            result = result.compute(show)
        if any(destination.sky.values()) and result.starless is None:
            _say(f"Warning: {stack.name} was not restored as a sky, so it has no stars to save. Try --restorer sky.")
            destination = replace(destination, sky=dict.fromkeys(destination.sky))
        others |= sky_writers(result, **destination.sky)
        if is_assessed:
            from napari_blinddeconv.api.assessment import assess, write_page  # most runs need no drawing library

            arrays = {name: options[name] for name in ("exclude", "region", "variance")}
            found = assess(stacks, result, arguments.repeats, progress=show, **arrays)
            error = found.error if is_fits else None
            others |= {destination.report: partial(write_page, found)} if destination.report else {}
        if destination.picture:
            from napari_blinddeconv.pipeline.assessment.pictures import save_comparison

            others[destination.picture] = lambda path: save_comparison(path, stack.data, layout, result)
        image = destination.image.absolute()
        psf = destination.psf.absolute()
        psf_field = field_beside(image, result)
        lost = write_set(
            image, result, psf, dtype, arguments.overwrite, Meter(show), FLAG, others, psf_field=psf_field, error=error
        )
    for warning in result.warnings + lost:
        _say(f"Warning: {stack.name}: {warning}")
    saved = list(filter(None, [*destination.paths, field_beside(destination.image, result)]))
    if not arguments.quiet:
        if result.details:
            print(described(result.details[0]))
        for path in saved:
            print(f"Saved {printable(path)}")
    return result, job.recorded.layout if len(stacks) == 1 else layout, saved


def _cleaned(psf: Stack | list[Stack], layout: Layout) -> object:
    if isinstance(psf, list):
        return [_cleaned(each, layout.without("C")) for each in psf]
    kernel = psf_in(psf, layout)
    if kernel.ndim != len(layout.spatial):
        raise InputError(
            f"--clean-psf takes one PSF with {len(layout.spatial)} dimensions. Split the file, or drop the flag."
        )
    return replace(psf, data=clean_psf(kernel), axes=layout.spatial)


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


def _shown(source: str) -> str:
    return public_url(url) if (url := urls.url_of(source)) else source


def _say(text: str) -> None:
    print(printable(without_secrets(text)), file=sys.stderr)
