"""The first step for views: each one's PSF, on its own pixels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, shape_of, window_of
from napari_blinddeconv.pipeline.estimate import Psfs, as_light_sheet, collected, estimate_uniform
from napari_blinddeconv.pipeline.findings import Finding
from napari_blinddeconv.pipeline.fusion.views import matrix_between, window_behind
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import resolution_um
from napari_blinddeconv.solver.model.placing import Placed
from napari_blinddeconv.solver.views.sheets import SheetView, differ_in_direction, most_upright, refined_psfs
from napari_blinddeconv.tiling.scene import Scene, View
from napari_blinddeconv.tiling.survey import Survey

# Views are in one frame if their Z axes lie within this many degrees.
_ONE_FRAME = 12


def estimate_all(scene: Scene, options: Options, listen: tasks.Listener, cluster: bool) -> Psfs:
    found = tasks.each(partial(_estimate, scene, options), range(scene.channels), listen, at_once=1, cluster=cluster)
    findings = {(frame, c): finding for c, channel in enumerate(found) for frame, finding in enumerate(channel)}
    return collected(findings, (scene.frames, scene.channels), options)


def _estimate(scene: Scene, options: Options, channel: int) -> list[Finding]:
    """The estimators know a microscope that looks along Z, as each view does while it is as it was recorded.

    Of views that were turned into one frame, the most upright one lends its PSF to the others.
    """
    views = scene.views
    axes = _optical_axes(views) if len(scene.shape) == 3 else None
    are_as_recorded = axes is not None and np.abs(axes[:, 0]).min() < np.cos(np.radians(_ONE_FRAME))
    if axes is None or not (are_as_recorded or differ_in_direction([view.blur for view in views])):
        return [estimate_uniform(view.scene, options, (0, channel)) for view in views]
    # Few other microscopes than light sheets look from several sides.
    first = 0 if are_as_recorded else most_upright([view.blur for view in views])
    order = sorted(range(len(views)), key=lambda number: number != first)
    found = [
        estimate_uniform(views[number].scene, as_light_sheet(options, channel), (0, channel))
        for number in (order if are_as_recorded else [first])
    ]
    found *= len(views) // len(found)
    if any(each.leaves_unchanged for each in found):
        return [found[order.index(number)] for number in range(len(views))]
    spacing, window, sheets = views[0].scene.camera.spacing, Survey(views[0].scene, 0, channel).checked_window(), []
    for number, finding in zip(order, found, strict=True):
        view, is_known = views[number], are_as_recorded or number == first
        widest = np.linalg.eigh((view.blur - views[first].blur) * np.outer(spacing, spacing))[1][:, -1]
        axis = axes[number] if are_as_recorded else np.eye(3)[0] if is_known else widest
        sheets.append(
            SheetView(_light_in(view, window, channel, spacing), finding.psf, view.scene.camera.spacing, axis, is_known)
        )
    kernels = refined_psfs(sheets, may_stretch=resolution_um(options.optics_of(channel)) is None)
    return [replace(found[place], psf=kernels[place]) for place in map(order.index, range(len(views)))]


def _optical_axes(views: Sequence[View]) -> Array:
    """The direction of each view's Z, in the space of the first."""
    axes = np.array([view.matrix[:3, 0] for view in views]) * views[0].scene.camera.spacing
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _light_in(view: View, window: Window, channel: int, spacing: tuple[float, ...]) -> Observation:
    """In a window of the fused image, without the view's fading."""
    own = window_behind(window, view.matrix, view.scene) or window_of((1, 1, 1))
    grey, fading = Survey(view.scene, 0, channel).piece_in(own).grey(anywhere=True), view.fadings[channel]
    light = replace(grey, values=(grey.values - fading.dark) / fading.within(own))
    return Placed(light, matrix_between(own, view.matrix, window)).in_register(shape_of(window), spacing)
