"""Layers as the channels of one image: restored together, as the file that they came from would be, and saved so."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.conversion import file_mask_of, of_channel, shown
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.recordings import are_recordings, fusing
from napari_blinddeconv.io import facts
from napari_blinddeconv.io.stack import BY_CHANNEL, LUTS, Stack
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import AnyOf, Relabelled, Source, Stacked
from napari_blinddeconv.pipeline.inputs.image_and_masks import checked_mask, fitted_to
from napari_blinddeconv.pipeline.psf_field import PsfField, field_in
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.bayer import period_of

Outcome = tuple[Result, list[Any]]  # and the levels of its image


class ChannelJobs:
    """A job for each of the `layers`, which may be a single one, or one job that fuses them.

    A list of PSFs then has one for each.
    """

    def __init__(self, layers: Image | Sequence[Image], psf: Any = None, **options: Any) -> None:
        self.whole: tuple[LayerJob, Result] | None = None  # of all the channels, once they have run
        each = list(layers) if isinstance(layers, list | tuple) else [layers]
        if len(each) == 1:
            self.jobs = [LayerJob(each[0], psf, **options)]
            return
        psfs = psf if isinstance(psf, list) else [psf] * len(each)
        if not each or len(psfs) != len(each):
            raise InputError(f"There are {len(psfs)} PSFs for {len(each)} layers. Give one for all, or one for each.")
        if are_recordings(each, options):
            self.jobs = [fusing(each, psf, options | _own_masks(each[0], each, options.get("exclude")))]
            return
        self.jobs = [
            LayerJob(layer, own, **options | _own_masks(layer, each, options.get("exclude")))
            for layer, own in zip(each, psfs, strict=True)
        ]
        self._psf = psf

    def run(self, **running: Any) -> list[Outcome]:
        """It takes the arguments of `LayerJob.run`."""
        if len(self.jobs) == 1:
            result, levels = self.jobs[0].run(**running)
            self.whole = self.jobs[0], result
            return [(result, levels)]
        job = self._as_one()
        result, levels = job.run(**running)
        self.whole = job, result
        return [_one_channel(result, levels, index, self.jobs) for index in range(len(self.jobs))]

    def _as_one(self) -> LayerJob:
        jobs, whole = self.jobs, copy.copy(self.jobs[0])
        axes, layout = whole.file_axes, whole.layout
        whole.stack = joined([job.stack for job in jobs], axes)
        whole.layout = Layout(axes, tuple(whole.stack.data.shape))
        whole.inputs = [path for job in jobs for path in job.inputs]
        whole.options = whole.options | {"axes": whole.options["axes"] and axes}
        for name in ("exclude", "region"):
            whole.options[name] = _side_by_side([job.options.get(name) for job in jobs], layout, axes)
        if (variance := whole.options.get("variance")) is not None:
            whole.options["variance"] = Relabelled(fitted_to(layout, "The variance", variance), layout.order, axes)
        if isinstance(self._psf, list | Image):
            whole.psf = _psfs_together([job.psf for job in jobs])
        return whole


def joined(stacks: Sequence[Stack], axes: str) -> Stack:
    """As the channels of one stack with these axes."""
    first = stacks[0]
    if "C" in str(first.axes) or any((s.axes, s.data.shape) != (first.axes, first.data.shape) for s in stacks):
        raise InputError("Only layers of one shape can be taken together, as channels. Take them one by one.")
    data = Stacked([source_of("The layer", each.data) for each in stacks], 0)
    layout = Layout(str(first.axes), tuple(first.data.shape))
    channels = facts.of_channels(
        names_of(stacks),
        [each.metadata.get("optics") for each in stacks],
        [(each.metadata.get(LUTS) or [None])[0] for each in stacks],
    )
    variances = None
    if all(each.variance is not None for each in stacks):
        variances = Relabelled(Stacked([each.variance for each in stacks], 0), f"C{first.axes}", axes)
    return replace(
        first,
        data=Relabelled(data, f"C{first.axes}", axes),
        axes=axes,
        metadata={key: value for key, value in first.metadata.items() if key not in BY_CHANNEL} | channels,
        mask=_side_by_side([each.mask for each in stacks], layout, axes),
        variance=variances,
    )


def names_of(channels: Sequence[Stack]) -> list[str]:
    return [(each.metadata.get("channel_names") or [each.name])[0] for each in channels]


def joined_recipe(recipes: Sequence[dict[str, Any]], axes: str) -> dict[str, Any] | None:
    """The one that makes all the channels from an image with these axes. None if they were made in different ways."""
    first, *others = [recipe["options"] | {"optics": None, "strength": None} for recipe in recipes]
    if any(other != first for other in others):
        return None
    optics = facts.of_channels((), [recipe["options"]["optics"] for recipe in recipes]).get("optics")
    strengths = [recipe["options"]["strength"] for recipe in recipes]
    strength = strengths if len(set(strengths)) > 1 else strengths[0]
    measured = [recipe["measured"] for recipe in recipes]
    in_turn = {
        key: [entry for frame in zip(*(own[key] for own in measured), strict=False) for entry in frame]
        for key in ("psfs", "saturation_levels")
    }
    checks = [check | {"channel": index} for index, own in enumerate(measured) for check in own.get("checks", ())]
    return recipes[0] | {
        "options": first | {"axes": axes, "optics": optics, "strength": strength},
        "measured": measured[0] | in_turn | {"checks": checks},
    }


def _own_masks(layer: Image, channels: list[Image], exclude: Any) -> dict[str, Any]:
    """The mask that came with one channel is not for the others."""
    if not isinstance(exclude, list) or not exclude:
        return {}
    of_others = [file_mask_of(other, exclude) for other in channels if other is not layer]
    return {"exclude": [mask for mask in exclude if not any(mask is other for other in of_others)] or None}


def _side_by_side(masks: Sequence[Any], layout: Layout, axes: str) -> Source | None:
    """A mask for each channel, or None, as one with these axes. `layout` is that of one channel."""
    if all(mask is None for mask in masks):
        return None
    fitted = [[] if mask is None else [checked_mask("given", mask, layout)] for mask in masks]
    shape = tuple(max(sides) for sides in zip(*(mask.shape for own in fitted for mask in own), strict=True))
    parts = [Relabelled(AnyOf(shape, own), layout.order, layout.axes) for own in fitted]
    return Relabelled(Stacked(parts, 0), f"C{layout.axes}", axes)


def _psfs_together(psfs: list[Any]) -> Any:
    fields = [field_in(psf) for psf in psfs]
    if not all(each and fields[0] and each.psfs.shape == fields[0].psfs.shape for each in fields):
        return psfs
    nodes = [each.psfs[0] for each in fields if each]
    return PsfField(np.stack(nodes), next(each.shape for each in fields if each))


def _one_channel(result: Result, levels: list[Any], index: int, jobs: list[LayerJob]) -> Outcome:
    count, own_axes = len(jobs), jobs[index].layout.axes
    axes = "".join(axis for axis in own_axes if axis in result.axes)

    def part(array: Any) -> Source:
        return Relabelled(source_of("The result", array), result.axes, axes, {"C": index})

    def own_sources() -> Any:
        colours = max(jobs[index].layout.colours, period_of(result.recipe["options"]["bayer"]) ** 2)
        rows = result.sources[result.sources["channel"] // colours == index]
        return {name: np.asarray(rows[name]) for name in rows.colnames}

    psf, psf_axes, psf_field = result.psf, result.psf_axes, result.psf_field
    if "C" in psf_axes:
        psf = psf.take(index, psf_axes.index("C"), mode="clip")
    if psf_field:
        psf_field = PsfField(psf_field.psfs[[index % len(psf_field.psfs)]], psf_field.shape)
    options, measured = result.recipe["options"], result.recipe["measured"]
    own = {key: measured[key][index::count] for key in ("psfs", "saturation_levels")}
    own["checks"] = [check | {"channel": 0} for check in measured["checks"] if check["channel"] == index]
    shown_levels = [shown([part(level)]) for level in levels]
    changed = {"axes": own_axes} | {
        name: options[name][index] for name in ("optics", "strength") if isinstance(options[name], list)
    }
    return replace(
        result,
        image=shown_levels[0],
        mask=None if result.mask is None else part(result.mask),
        stars=None if result.stars is None else part(result.stars),
        starless=None if result.starless is None else part(result.starless),
        _sources=None if result.starless is None else own_sources,
        axes=axes,
        psf=psf,
        psf_axes=psf_axes.replace("C", ""),
        psf_field=psf_field,
        details=result.details[index::count],
        recipe=result.recipe | {"options": options | changed, "measured": measured | own},
        name=jobs[index].stack.name,
        metadata=of_channel(result.metadata, index),
        _run=None,
    ), shown_levels
