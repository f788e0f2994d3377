"""Several methods on one crop, scored and laid out side by side."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer, Points

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import scoring
from napari_blinddeconv.gui.layers.crops import Crop
from napari_blinddeconv.gui.layers.job import PSF_GAP
from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.lazy.sources import Indexed, Relabelled, reordered
from napari_blinddeconv.pipeline.progress import Listener, Progress, part_of
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.bayer import period_of
from napari_blinddeconv.tiling.inspection import measured

_PER_ROW = 3


@dataclass(frozen=True)
class Trial:
    """The scores are those of the first frame and channel. Without a reference, the last two are None."""

    method: str
    result: Result
    seconds: float
    residual: float
    psnr: float | None = None
    ratio: float | None = None


def tried(crop: Crop, methods: Sequence[str], reference: Any, progress: Listener) -> list[Trial]:
    if reference is not None and tuple(reference.shape) != crop.job.layout.shape:
        raise InputError(
            f"The reference has the shape {tuple(reference.shape)}, but the image has {crop.job.layout.shape}. "
            "Choose a sharp layer with the same pixels."
        )
    scene = crop.checked().scene
    piece = scene.piece(0, 0, window_of(scene.shape))
    view = measured(piece, scene.shape)[1].grey()

    def grey(array: Array, axes: str) -> Array:
        other = replace(scene, image=Relabelled(Indexed(array), axes, scene.layout.order), excludes=())
        return other.piece(0, 0, window_of(scene.shape)).grey().values

    found = []
    for index, method in enumerate(methods):
        start = time.perf_counter()
        result = crop.solved(partial(part_of, progress, index, len(methods)), method=method)
        seconds = time.perf_counter() - start
        resolution = result._round_psf / scene.strides[-1]
        residual = scoring.residual(view, grey(result.image, result.axes), _psf(result), resolution)
        found.append(Trial(method, result, seconds, residual))
    if reference is None:
        return found
    sharp, blurred = (grey(each, crop.job.layout.axes) for each in (crop.cut(reference), crop.stack.data))
    truth = scoring.Reference.calibrated(sharp, blurred, view.seen, [_psf(trial.result) for trial in found])
    for index, trial in enumerate(found):
        progress(Progress(stage="score", fraction=1, psf=truth.psf))
        psnr, ratio = truth.scores(grey(trial.result.image, trial.result.axes), _psf(trial.result))
        found[index] = replace(trial, psnr=psnr, ratio=ratio)
    return found


def side_by_side(crop: Crop, found: Sequence[Trial]) -> list[Layer]:
    """In rows under the image: first the input, and then each result with its PSF and its name above it."""
    job, size = crop.job, crop.size
    first = found[0].result
    stride = period_of(first.recipe["options"]["bayer"])
    head = max(stride * max(trial.result.psf.shape[-2] for trial in found), size["Y"] // 8) + 2 * PSF_GAP
    given = replace(first, image=crop.stack.data, axes=job.layout.axes)
    layers = []
    labels = []
    for index, (name, result) in enumerate([("input", given), *((trial.method, trial.result) for trial in found)]):
        row, column = divmod(index, 2 if len(found) == 3 else _PER_ROW)
        top = job.layout.length("Y") + head + row * (size["Y"] + head)
        left = column * (size["X"] + 2 * PSF_GAP)
        image = job.image_layer(result, [crop.trimmed(result)], name, crop.corner | {"Y": top, "X": left})
        layers.append(image)
        if result is not given:
            height, width = (stride * n for n in result.psf.shape[-2:])
            corner = {"Y": top - height - PSF_GAP, "X": left + size["X"] - width, "Z": crop.point.get("Z", 0)}
            layers.append(job.psf_layer(result, f"{name} PSF", corner))
        above = [-PSF_GAP if axis == "Y" else 0 for axis in job.axes]
        labels.append((name, image.data_to_world(above)[-2:]))
    text = {"string": [name for name, _ in labels], "anchor": "upper_left", "size": 10, "color": "gray"}
    names = Points(
        [at for _, at in labels], text=text, size=0, name="compared methods", units=job.placement["units"][-2:]
    )
    return [*layers, names]


def _psf(result: Result) -> Array:
    return np.asarray(reordered(result.psf, result.psf_axes, Layout(result.psf_axes, result.psf.shape).spatial))
