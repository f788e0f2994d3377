"""One call's checked input, and the way from it to a result."""

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, product
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import geometry, plane_names, sky_coordinates
from napari_blinddeconv.io.protection import Pixels
from napari_blinddeconv.io.stack import FILES, Stack
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.interchange import as_dask, is_lazy, source_of
from napari_blinddeconv.lazy.memory import reuse_freed
from napari_blinddeconv.lazy.sources import AnyOf, Relabelled, Repeated, Source
from napari_blinddeconv.pipeline import estimate, finer_pixels, recipe, skews, untouched
from napari_blinddeconv.pipeline.devices.choosing import Place, place_for
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.fusion import dispersion, frame_psfs, frames, placement, selection, view_psfs
from napari_blinddeconv.pipeline.fusion.choosing import placed_apart
from napari_blinddeconv.pipeline.inputs import from_files, image_and_masks, pages, plausibility
from napari_blinddeconv.pipeline.inputs.given_psf import given_psfs
from napari_blinddeconv.pipeline.inputs.positions import checked_positions
from napari_blinddeconv.pipeline.inputs.recordings import recordings_in
from napari_blinddeconv.pipeline.lazy_image import LazyImage
from napari_blinddeconv.pipeline.messages import (
    OTHER_SKEW,
    STRETCHED,
    UNFUSED,
    UNPLACED,
    bayer_warnings,
    left_out_of_the_fusion,
    optics_warnings,
    taken_for_frames,
    taken_for_one_series,
    taken_for_skewed,
    taken_for_transmitted_light,
)
from napari_blinddeconv.pipeline.options import DEFAULTS, Options, checked_options
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.resolution import is_restored_as_sky, resolution_for, round_psf_of, usual_cutoffs
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.pipeline.results import PsfEstimate, Result, bring_up_to_date, in_memory
from napari_blinddeconv.pipeline.skies import cubes
from napari_blinddeconv.pipeline.skies.layers import layers_of, loaded_layers
from napari_blinddeconv.pipeline.skies.preparing import prepared
from napari_blinddeconv.pipeline.summary import Summary
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.placing import carried
from napari_blinddeconv.solver.numerics.cores import serial_blas
from napari_blinddeconv.tiling import tiles
from napari_blinddeconv.tiling.axes import Layout, layout_of
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import spread

# One estimate takes about as long as restoring this many grey images of up to this size. It only paces the progress.
_ESTIMATE_COST = 5
_ESTIMATE_PIXELS = 500_000
# Before an unbounded estimate, the memory must at least hold a PSF of this side.
_SMALL_PSF = 7
# This many frames of a lazy result are checked before it is returned.
_CHECKED_FRAMES = 3
# The shares of the progress that go to choosing or placing more than so many frames, and to placing fewer.
_MANY_FRAMES, _SELECTING, _PLACING = 32, 0.5, 0.1


@dataclass(frozen=True)
class Arguments:
    """Those of `deconvolve`, as the caller gave them. None is checked yet, and options may be missing."""

    image: object
    psf: object
    exclude: object
    region: object
    options: Mapping[str, object]
    variance: object = None
    positions: object = None


class Job:
    """Checks the arguments once. It can then plan the tiles, estimate the PSF, or make the whole result."""

    def __init__(self, arguments: Arguments) -> None:
        reuse_freed()
        given, psf = {**DEFAULTS, **arguments.options}, arguments.psf
        self._recordings = recordings = recordings_in(arguments.image, given)
        stack, source = recordings.stack, source_of("The image", recordings.stack.data)
        if recordings.layouts:
            given["axes"] = given["axes"] and stack.axes
            arguments = replace(
                arguments,
                exclude=recordings.side_by_side("exclude", arguments.exclude),
                region=recordings.side_by_side("region", arguments.region),
                variance=recordings.side_by_side("variance", arguments.variance),
            )
        layout = layout_of(source.shape, from_files.axes_of(stack, psf) if given["axes"] is None else given["axes"])
        self._assumptions = []
        if (
            from_files.has_unnamed_pages(stack, psf, given)
            and (axes := pages.axes_shown(source, layout)) != layout.axes
        ):
            self._assumptions.append(taken_for_frames(layout))
            stack, layout = replace(stack, axes=stack.axes or layout.axes), layout_of(source.shape, axes)
        names = [str(file.get("name")) for file in stack.metadata.get(FILES, ())]
        if layout.length("T") == len(names) and given["frames"] != "fuse" and (guess := plane_names.pattern_for(names)):
            self._assumptions.append(taken_for_one_series(guess))
        known = from_files.known_options(stack, psf, layout, given)

        self.options, region = checked_options(given | known, layout), _mask(arguments.region, layout)
        if pattern := image_and_masks.unnamed_mosaic(source, layout, self.options, region):
            known["bayer"], self.options = pattern, replace(self.options, bayer=pattern)
        if psf is None:
            plausibility.check_spacing(self.options, layout.length("C"))
        excludes = [_mask(arguments.exclude, layout), stack.mask]
        self.given = None if psf is None else given_psfs(psf, layout, self.options, given["psf_spacing"] is not None)
        kernels = self.given.kernels if self.given else None
        stated = from_files.stated_by_file(stack, layout, given)
        variance = stack.variance if arguments.variance is None else _mask(arguments.variance, layout)
        self.recorded = image_and_masks.checked_scene(
            source,
            layout,
            self.options,
            excludes,
            region,
            kernels,
            stated,
            variance,
            sky_coordinates.are_stated(stack.metadata),
        )
        self.recorded = replace(self.recorded, shapes=recordings.shapes, lies_on_first=bool(recordings.layouts))
        if self.options.frames != "fuse":
            passed = untouched.channels_in(self.options.untouched, layout, stack.metadata)
            self.recorded = replace(self.recorded, untouched=passed)
        if arguments.positions is not None:
            positions = checked_positions(arguments.positions, layout, self.options, stack.metadata)
            self.recorded = replace(self.recorded, positions=positions)

        self._stack = stack
        self._layout = layout
        self._lazy = any(is_lazy(part.data) for part in recordings.parts) or not source.in_memory
        self._fused = self.options.frames == "fuse"
        self._selection: selection.Selection | None = None
        self._has_selected = False
        self._notes: Mapping[str, Any] = {}
        self._assumptions += plausibility.assumptions(stack, psf, self.options)
        self._worlds = recordings.worlds(layout) if self._fused else None
        self._inferred = _inferred(given, known)
        arrays = {"psf": psf, "exclude": arguments.exclude, "region": arguments.region}
        arrays |= {"variance": arguments.variance, "positions": arguments.positions}
        self._arrays = [name for name, array in arrays.items() if array is not None]
        self._read = source.paths
        self._inputs = (*source.paths, *from_files.files_behind([*recordings.parts, *arrays.values()]))
        self._pixels = None if source.paths or stack.path else Pixels.of(source)

    @cached_property
    def scene(self) -> Scene:
        if not self._fused and len(self.recorded.shape) == 3:
            return skews.with_skew(self.recorded, self.options, self._stack, is_blind=self.given is None)
        if not self._fused:
            return prepared(self.recorded, self.options, from_files.is_spectral(self._stack))
        return self.recorded if self._placed_apart else dispersion.with_colours_aligned(self.recorded, self.options)

    @cached_property
    def _placed_apart(self) -> selection.Selection | None:
        return placed_apart(self.recorded, self.options, self._stack.metadata, self._frames_with_wcs, self._worlds)

    @cached_property
    def _place(self) -> Place:
        return place_for(self.recorded, self.options, cluster=self._lazy)

    def planned(self) -> tiles.Plan:
        if self.given:
            return self._plan(self.given.kernels, psf_field=self.given.psf_field)
        if self._fused:
            support = frames.support_for(self.recorded.shape, self.options)
        else:
            support = estimation.support_for(self.recorded.shape, self.options.psf_size)
        return self._plan(np.ones((1, 1, *support)))

    def unsolved_recipe(self) -> dict[str, Any]:
        return recipe.recipe_for(self.options, self._arrays, self._inferred)

    @serial_blas()
    def estimate(self, meter: Meter) -> PsfEstimate:
        self._select(meter)
        return self._summary(self._estimated(meter, 1)).with_reports({})

    @serial_blas()
    def to_share(self, meter: Meter) -> Psfs:
        """The PSFs of all its frames, and their usual resolution."""
        self._select(meter)
        found = self._estimated(meter, 1)
        return replace(found, cutoffs=usual_cutoffs(self.scene, self.options, found), skew=self.scene.skew)

    @serial_blas()
    def result(self, meter: Meter, shared: Psfs | None = None, notes: Mapping[str, Any] | None = None) -> Result:
        """The PSFs may be those that are `shared` with other images. The `notes` go into its metadata."""
        self._notes = notes or {}
        _ = self._place  # refuses a device before any work
        if not self._fused:
            self._check_memory()
        self._select(meter)
        if self._fused:
            if not self._placed_apart:
                frames.window_sides(self._solved_scene, self.options)
            self._check_memory()
        if shared and not skews.are_alike(shared.skew, self.scene.skew):
            shared = None
            self._assumptions.append(OTHER_SKEW)
        found = self.given or shared or self._estimated(meter, self._share_of_estimate())
        if self.given and self._selection:
            found = replace(found, kernels=self._selection.by_group(found.kernels))
        if self.given and (passed := self.recorded.untouched):
            found = replace(found, unchanged=np.isin([range(self.recorded.channels)], passed))
        return self.result_with(found, meter)

    def _check_memory(self) -> None:
        """Too little is refused before any work."""
        if self.given:
            self.planned()
        else:
            shape = self.recorded.shape
            support = estimation.support_for(shape, self.options.psf_size or (_SMALL_PSF,) * len(shape))
            self._plan(psfs.identity(support)[None, None])

    @serial_blas()
    def result_with(self, found: Psfs, meter: Meter, plan: tiles.Plan | None = None) -> Result:
        """With these PSFs for the scene that is solved, and in these tiles if they are given."""
        scene, options = self._solved_scene, self._solved_options
        metadata = finer_pixels.metadata_of(self._metadata, self.options)
        is_sky = is_restored_as_sky(scene, options, found)
        if plan is None:
            found, plan = self._within_memory(found, is_sky)
        resolution = resolution_for(scene, options, found, is_sky)
        restored = Restored(
            scene,
            replace(options, resolution=resolution, device=self._place.asked),
            found.kernels,
            found.unchanged,
            found.unsure,
            self.given is not None,
            plan,
            found.psf_field,
            self.scene if self._selection else None,
            is_sky,
            finer_pixels.brightness_of(metadata, self.options.upsample),
            found.cutoffs,
        )
        axes = self._layout.without("T").axes if self._fused else options.axes
        source = LazyImage(restored, axes)
        if self._lazy:
            self._check_early(restored, meter)
            layers = {"image": self._as_the_input(source)}
            if restored.is_sky:
                layers |= layers_of(restored, axes, self._as_the_input, metadata)
        else:
            listen = meter.stage("restore", plan.tiles, found.kernels[-1, -1])
            if restored.is_sky:
                layers = loaded_layers(restored, axes, listen, metadata, cluster=False)
            else:
                layers = {"image": loaded(source, listen, cluster=False)}
        summary = replace(self._summary(found), place=self._place)
        if glimpse := restored.glimpses.get(0):
            metadata, warnings = placement.placed(summary.metadata, self.scene, glimpse)
            summary = replace(summary, metadata=metadata, warnings=summary.warnings + warnings)
        summary = replace(summary, metadata=dict(finer_pixels.metadata_of(summary.metadata, self.options)))
        mask = self._mask_of(restored, axes)
        restored.glimpses.clear()
        result = Result(
            **layers,
            axes=axes,
            spacing=self.options.result_spacing,
            plan=plan,
            resolution=summary.resolution(restored.reports),
            _round_psf=round_psf_of(restored.options),
            mask=self._as_the_input(mask) if self._lazy and mask else in_memory(mask),
            _run=Run(self, summary, restored) if self._lazy else None,
            **vars(summary.with_reports(restored.reports)),
        )
        if self._lazy:
            source.on_warning = partial(_update_if_alive, weakref.ref(result))
        return result

    def _as_the_input(self, source: Source) -> Any:
        return source if any(isinstance(part.data, Source) for part in self._recordings.parts) else as_dask(source)

    def _mask_of(self, restored: Restored, axes: str) -> Source | None:
        if not self.scene.excludes:
            return None
        mask = self._selection and self._selection.unseen()
        if mask is None and self._fused:
            shifts = {channel: glimpse.shifts for channel, glimpse in restored.glimpses.items()}
            mask = placement.Unseen(restored.scene, shifts)
        mask = mask or AnyOf(self.scene.image.shape, self.scene.excludes)
        return Relabelled(Repeated(mask, restored.options.upsample), self._layout.order, axes)

    @property
    def _solved_scene(self) -> Scene:
        return self._selection.scene if self._selection else self.scene

    @property
    def _solved_options(self) -> Options:
        return self._selection.solved_with(self.options) if self._selection else self.options

    @cached_property
    def _metadata(self) -> Mapping[str, Any]:
        """The input's, once the frames are chosen. If they are fused on one of them, it has the place of that."""
        chosen, metadata = self._selection, self._stack.metadata
        if self.scene.skew is not None:
            stack = replace(self._stack, axes=self._layout.axes, spacing=self.options.spacing, affine=None)
            return geometry.with_skew(stack, self.scene.skew - geometry.skew_of(stack))
        if not chosen or chosen.reference is None:
            return metadata
        fused = [frame for group in chosen.groups for frame in group]
        return placement.of_fused(metadata, chosen.reference, fused, self._frames_with_wcs)

    @cached_property
    def _frames_with_wcs(self) -> list[int]:
        """A cube's one header is taken for that of its first frame."""
        metadata = self._stack.metadata
        return placement.frames_with_wcs(metadata, self.recorded.frames if FILES in metadata else 1)

    def solved(self, meter: Meter) -> Scene:
        self._select(meter)
        return self._solved_scene

    def selected(self, meter: Meter, kernels: Array) -> tuple[Scene, Array]:
        """The frames or groups that are fused, and their PSFs from those of the input's frames."""
        return self.solved(meter), self._selection.by_group(kernels) if self._selection else kernels

    @property
    def shape(self) -> Shape:
        """Of the result's spatial axes, on the input's pixels."""
        scene, chosen = self.recorded, self._placed_apart if self._fused else None
        return scene.shapes[chosen.reference or 0] if chosen and scene.shapes else scene.layout.spatial_shape

    def _select(self, meter: Meter) -> None:
        """Look at the scene, and choose a video's frames."""
        stage, ndim = "estimate" if self.given is None else "restore", len(self.recorded.shape)
        if self._fused and not self._has_selected:
            is_long = self.recorded.frames > _MANY_FRAMES or self.options.keep != "auto"
            listen = meter.stage("select", 1, psfs.identity((1,) * ndim), _SELECTING if is_long else _PLACING)
            (self._selection,) = tasks.each(lambda _: self._chosen(), [None], listen, at_once=1, cluster=False)
            self._has_selected = True
        elif "scene" not in vars(self):
            listen = meter.stage(stage, 1, psfs.identity((1,) * ndim), 0)
            tasks.each(lambda _: self.scene, [None], lambda *_: listen(0, 0), at_once=1, cluster=False)

    def _chosen(self) -> selection.Selection | None:
        if self._placed_apart or not selection.is_needed(self.scene, self.options):
            return self._placed_apart
        return selection.selected(self.scene, self.options)

    def _check_early(self, restored: Restored, meter: Meter) -> None:
        """A lazy result is restored after the call, so a few of its frames are checked now."""
        frames = sorted(islice(spread(restored.shape[0]), _CHECKED_FRAMES))
        channels = range(self.scene.channels)
        indices = list(product(frames, [len(channels) // 2] if self.scene.cube_scenery else channels))
        listen = meter.stage("estimate", len(indices), restored.kernels[-1, -1])
        restored.check_early(indices, listen)
        listen(len(indices), len(indices))

    def _share_of_estimate(self) -> float:
        """How much of the call's time the estimate takes. Of a lazy result, only a sample is restored."""
        if self._lazy:
            return _ESTIMATE_COST / (_ESTIMATE_COST + 1)
        images = self.scene.colours
        if self.options.frames in ("shared", "movie"):
            images *= self.scene.frames
        restoring = images * max(1, math.prod(self.scene.shape) / _ESTIMATE_PIXELS)
        return _ESTIMATE_COST / (_ESTIMATE_COST + restoring)

    def _estimated(self, meter: Meter, end: float) -> Psfs:
        count = self.scene.channels
        if self.options.frames == "each":
            count *= self.scene.frames
        listen = meter.stage("estimate", count, psfs.identity((1,) * len(self.scene.shape)), end)
        estimate_all = frame_psfs.estimate_all if self._solved_options.frames == "fuse" else estimate.estimate_all
        if self._solved_scene.views:
            estimate_all = view_psfs.estimate_all
        if self.scene.cube_scenery:
            estimate_all = cubes.estimate_all
        found = estimate_all(self._solved_scene, self._solved_options, listen, self._lazy)
        listen(count, count, found.kernels[-1, -1])
        return found

    def _within_memory(self, found: Psfs, is_sky: bool) -> tuple[Psfs, tiles.Plan]:
        """An estimated PSF's wings give way to the budget. A given PSF is never changed."""
        while True:
            try:
                return found, self._plan(found.kernels, is_sky, found.psf_field)
            except InputError:
                if self.given or self._fused or (cropped := found.cropped()) is None:
                    raise
                found = cropped

    def _plan(self, kernels: Array, sky: bool = False, psf_field: PsfField | None = None) -> tiles.Plan:
        scene, options = self._solved_scene if self._selection else self.recorded, self._solved_options
        fused_frames = selection.fused_at_once(scene, options) if options.frames == "fuse" else 1
        parts = scene.channels if self._fused else scene.channels * scene.frames
        if scene.views:  # the box around a turned tile is up to twice as large
            fused_frames = 2 * scene.frames
            on_result = (
                carried(psf, view.matrix[:-1, :-1])
                for number, view in enumerate(scene.views)
                for psf in kernels[number % len(kernels)]
            )
            kernels = psfs.stacked(list(on_result))[None]
        support = kernels.shape[2:]
        halo = tiles.halo_for(psf_field.psfs.reshape(1, -1, *support) if psf_field else kernels)
        return tiles.planned(
            scene.shape,
            parts,
            support,
            halo,
            options.memory,
            fused_frames,
            sky,
            varying=psf_field is not None,
            upsample=options.upsample,
            is_movie=options.frames == "movie",
            device_memory=self._place.found.memory,
        )

    def _summary(self, found: Psfs) -> Summary:
        scene, options = self._solved_scene, self.options
        warnings = [*self._assumptions, *from_files.missing_chunks_in(self._read), *bayer_warnings(options.bayer)]
        warnings += [STRETCHED] * bool(scene.stretches) + found.warnings
        if options.frames in ("shared", "each") and selection.looks_like_a_burst(scene):
            warnings.append(UNFUSED)
        if (chosen := self._selection) and chosen.reference is not None:
            warnings += [UNPLACED] * bool(self._frames_with_wcs and chosen.reference not in self._frames_with_wcs)
            warnings += [left_out_of_the_fusion(chosen.unplaced, self._stack.metadata)] * bool(chosen.unplaced)
        if scene.skew is not None and options.skew == "auto" and skews.stated_by(self._stack) is None:
            warnings.append(taken_for_skewed(scene.skew))
        if scene.untouched and options.untouched == "auto":
            warnings.append(taken_for_transmitted_light(scene.untouched))
        for channel in (channel for channel in range(scene.channels) if channel not in scene.untouched):
            warnings += optics_warnings(options.optics_of(channel), options.psf_grid)
        return Summary(
            scene=scene,
            options=options,
            found=found,
            selection=self._selection,
            colour_shifts=self.scene.colour_shifts,
            warnings=warnings,
            recipe=self.unsolved_recipe(),
            name=self._stack.name,
            metadata=from_files.inherited(
                replace(self._stack, metadata=dict(self._metadata)), self.scene.image.dtype, options
            )
            | dict(self._notes),
            inputs=self._inputs,
            pixels=self._pixels,
            pixel_arcseconds=sky_coordinates.pixel_arcseconds(self._stack.metadata)
            if scene.layout.spatial == "YX"
            else None,
        )


@dataclass(frozen=True, eq=False)
class Run:
    """What stands behind a lazy result."""

    job: Job
    before: Summary
    restored: Restored

    def summary(self) -> PsfEstimate:
        return self.before.with_reports(self.restored.reports)

    def layers(self, image: Source, listen: tasks.Listener) -> dict[str, Any] | None:
        if not (self.restored.is_sky and isinstance(image, LazyImage) and image.base is self.restored):
            return None
        return loaded_layers(self.restored, image.wanted, listen, self.before.metadata, cluster=True)


def _update_if_alive(reference: Callable[[], Result | None]) -> None:
    if result := reference():
        bring_up_to_date(result)


def _mask(given: object, layout: Layout) -> object:
    return from_files.mask_in(given, layout) if isinstance(given, Stack) else given


def _inferred(given: Mapping[str, object], known: Mapping[str, object]) -> list[str]:
    """The options that came from the image or its file. Optics that the caller gave in part count as a choice."""
    names = list(known)
    if "optics" in known and given["optics"]:
        names.remove("optics")
    if given["axes"] is None:
        names.insert(0, "axes")
    return names
