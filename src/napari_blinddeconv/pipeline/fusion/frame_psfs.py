"""The first step for `frames="fuse"`: a PSF for each frame."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.pipeline.estimate import Psfs, collected, estimate_one
from napari_blinddeconv.pipeline.findings import Finding, Remark
from napari_blinddeconv.pipeline.fusion.frames import Frames, support_for
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.solver import estimation, restoration
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.bursts.multiframe import frame_psfs, with_mean
from napari_blinddeconv.solver.measures.noise import noises_of
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Verdict
from napari_blinddeconv.solver.model.observation import Observation, mean_of
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.tiling.scene import Scene

# Frames differ too little to reveal their blur if their PSFs are this similar to their mean.
_ALIKE = 0.95
# About so many transforms of each frame find the PSFs. It only paces the progress.
_TRANSFORMS = 250


def estimate_all(scene: Scene, options: Options, listen: tasks.Listener, cluster: bool) -> Psfs:
    found = tasks.each(partial(_estimate, scene, options), range(scene.channels), listen, at_once=1, cluster=cluster)
    findings = {(frame, c): finding for c, channel in enumerate(found) for frame, finding in enumerate(channel)}
    # What is remarked on is the blur that the frames share, so it is said once.
    shared = collected({(0, c): findings[0, c] for c in range(scene.channels)}, (1, scene.channels), options)
    return replace(collected(findings, (scene.frames, scene.channels), options), warnings=shared.warnings)


def _estimate(scene: Scene, options: Options, channel: int) -> list[Finding]:
    """What the frames' differences reveal, and if that is little, the blur of their mean."""
    support, effort, frames = (
        support_for(scene.shape, options),
        EFFORTS[options.effort],
        Frames(scene, channel, options),
    )
    views = [piece.grey() for piece in frames.samples]
    if not any(view.seen.any() and estimation.pose(view, support, effort, frames.scenery) for view in views):
        return [Finding(psfs.identity(support), support, ("featureless",)) for _ in views]
    heartbeat.expect(_TRANSFORMS * effort * len(views) * views[0].values.size)
    kept, are_raw = [index for index, view in enumerate(views) if view.seen.any()], frames.scenery.counts_photons
    units = restoration.common_units([views[index] for index in kept])
    standard = [views[index].scaled(*units) for index in kept]
    if not are_raw and options.psf_size is None:
        support = psfs.scaled_support(support, 0.5)
    kernels = np.stack([psfs.identity(support)] * len(views))
    fitted = partial(frame_psfs, standard, noises_of(standard, frames.scenery), support, effort, frames.seem_warped)
    diverse = are_raw and len(kept) > 1
    if diverse:
        kernels[kept] = fitted(diverse=True)
        diverse = not _are_alike(kernels[kept])
    if not diverse:
        if len(kept) > 1:
            kernels[kept] = fitted(diverse=False)
        if (common := _blur_of_mean(mean_of(standard), support, options, channel)) is not None:
            kernels[kept] = with_mean(kernels[kept], common)
    remarks: tuple[Remark, ...] = ("cut off",) if psfs.fills_support(kernels.mean(0), support) else ()
    return [
        Finding(psf, support, remarks, Verdict("multi-frame", 1.0, support, ripples=frames.are_warped))
        for psf in kernels
    ]


def _are_alike(kernels: Array) -> bool:
    mean = kernels.mean(0)
    return bool(np.median([psfs.similarity(psf, mean) for psf in kernels]) > _ALIKE)


def _blur_of_mean(mean: Observation, support: Shape, options: Options, channel: int) -> Array | None:
    """What the chosen method finds in the frames' mean, if it is sure of it."""
    # A shake differs from frame to frame, so what they share is a lens's or the air's, which stating optics says.
    bounded = replace(options, psf_size=support, optics=options.optics or Optics())
    found = estimate_one([mean], support, bounded, channel)
    return None if found.doubtful or found.leaves_unchanged else found.psf
