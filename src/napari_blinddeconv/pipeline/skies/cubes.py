"""The PSFs of a spectral cube. One plane has too little light to show its own, and neighbours must be treated alike.

So one PSF is found in white light. If it comes from stars, it is refined in a few bands of wavelength, and each plane's
is interpolated between those.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.pipeline.estimate import Psfs, collected, estimate_one
from napari_blinddeconv.pipeline.findings import Finding
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.pipeline.skies.preparing import central_window, typical_frame
from napari_blinddeconv.pipeline.skies.white_light import WhiteLight
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.model.variation import hats
from napari_blinddeconv.solver.sky.psf_refinement import refined
from napari_blinddeconv.tiling.scene import Scene

# A band has at least so many planes.
_MOST_BANDS, _FEWEST_PLANES = 5, 4


def findings_for(scene: Scene, options: Options, frame: int) -> list[Finding]:
    """By channel."""
    window, planes = central_window(scene), np.arange(scene.channels)
    white = WhiteLight(scene, frame, planes.tolist(), window).sample
    region = scene.region_in(frame, scene.channels // 2, window)
    if region is not None and region.any():
        white = white.within(region)
    support = estimation.support_for(white.shape, options.psf_size)
    found = estimate_one([white], support, options, scene.channels // 2, scene.cube_scenery if region is None else None)
    if found.leaves_unchanged or not (found.verdict and found.verdict.blur == "stars"):
        return [found] * scene.channels
    bands = np.array_split(planes, min(_MOST_BANDS, scene.channels // _FEWEST_PLANES))
    views = [WhiteLight(scene, frame, band.tolist(), window).sample for band in bands]
    own = [
        refined(view.standardised()[0], found.psf, found.psf.shape)[0] if view.seen.any() else found.psf
        for view in views
    ]
    # The line through the bands is smoother than they are, and reaches the ends of the cube.
    middles, nodes = np.array([band.mean() for band in bands]), 2 + (len(bands) > 3)
    weights = hats(nodes, scene.channels, planes) @ np.linalg.pinv(hats(nodes, scene.channels, middles))
    kernels = np.tensordot(weights, own, 1).clip(0)
    return [replace(found, psf=(psf / psf.sum()).astype(np.float32)) for psf in kernels]


def estimate_all(scene: Scene, options: Options, listen: tasks.Listener, cluster: bool) -> Psfs:
    frames = range(scene.frames) if options.frames == "each" else [typical_frame(scene)]

    def scaled(finished: int, done: float, *more: object) -> None:
        listen(finished * scene.channels, done * scene.channels, *more)

    found = tasks.each(partial(findings_for, scene, options), frames, scaled, at_once=1, cluster=cluster)
    by_index = {(frame, channel): each for frame, row in enumerate(found) for channel, each in enumerate(row)}
    return collected(by_index, (len(frames), scene.channels), options)
