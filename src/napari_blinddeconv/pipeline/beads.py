"""A slide of beads, of any size: each channel's PSF, the shift between the channels, and the table of beads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_blinddeconv.lazy.blocks import blocks, widened
from napari_blinddeconv.pipeline.findings import Finding, remarks_on
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.estimation import finished, support_for
from napari_blinddeconv.solver.instruments.beads import (
    MOST_BEADS,
    WIDEST,
    Bead,
    beads_in,
    mean_of_beads,
    shift_between,
    without_bead,
)
from napari_blinddeconv.solver.instruments.psf_models import fwhm_in_theory
from napari_blinddeconv.solver.measures.noise import noise_level, noise_model
from napari_blinddeconv.solver.measures.sources import centre_of, without_background
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.estimate import Estimate, PointSources, Verdict
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey

# A large slide is searched in blocks with these sides.
_BLOCK = {2: (2048, 2048), 3: (128, 256, 256)}
# While it is searched, the brightest so many beads are kept.
_KEPT = 4 * MOST_BEADS


def are_shown(scene: Scene, options: Options) -> bool:
    """A stack's stars are beads."""
    return bool(options.bead_um) or (options.method.name == "stars" and len(scene.shape) == 3)


def finding_from(scene: Scene, options: Options, channel: int, frames: Sequence[int]) -> Finding:
    support, sample = support_for(scene.shape, options.psf_size), Survey(scene, frames[0], channel).piece.grey(True)
    if not (sample.seen.any() and sample.units[1]):
        return Finding(psfs.identity((1,) * len(support)), support, ("featureless",))
    standard = sample.standardised()[0]
    beads, least = _gathered(scene, channel, frames, sample.units, noise_level(standard))
    limit = support if options.psf_size else tuple((n - 1) | 1 for n in scene.shape)
    noise = replace(noise_model(standard), dark=0.0) if len(support) == 2 else noise_model(standard)
    psf, beads = mean_of_beads(beads, least, noise, limit, getattr(options.method, "most_sources", MOST_BEADS))
    if psf is None:
        psf = psfs.identity((1,) * len(support))
    elif options.bead_um:
        psf = without_bead(psf, options.bead_um, sample.spacing)
    flaws = [bead.source.flaw for bead in beads if bead.source.flaw not in ("cut off", "saturated or masked")]
    points = PointSources(flaws.count(""), flaws.count("") / max(len(flaws), 1))
    theory = fwhm_in_theory(options.optics_of(channel), len(support))
    confidence = points.confidence(points.share_of_sources == 1)
    verdict = Verdict("stars", confidence, psf.shape, points=points, theory_fwhm_um=theory)
    psf = finished(Estimate(psf, verdict), support).psf
    return Finding(psf, verdict.support, remarks_on(psf, verdict, uneven=False), verdict, beads=beads)


def _gathered(
    scene: Scene, channel: int, frames: Sequence[int], units: tuple[float, float], noise: float
) -> tuple[list[Bead], float]:
    beads: list[Bead] = []
    least, ndim = 0.0, len(scene.shape)
    for frame in frames:
        survey = Survey(scene, frame, channel)
        for block in blocks(scene.shape, scene.shape if survey.whole else _BLOCK[ndim]):
            window = widened(block, [WIDEST // 2] * ndim, scene.shape)
            view = survey.piece_in(window).grey()
            if not view.seen.any():
                continue
            view = without_background(view.scaled(*units)) if ndim == 2 else view.scaled(*units)
            found, lowest = beads_in(view, noise, frame, [part.start for part in window])
            inside = (
                b
                for b in found
                if all(part.start <= at + 0.5 < part.stop for at, part in zip(b.position, block, strict=True))
            )
            beads = sorted([*beads, *inside], key=lambda bead: -bead.source.peak)[:_KEPT]
            least = max(least, lowest)
    return [bead for bead in beads if bead.source.peak >= least], least


def with_channel_shifts(findings: Sequence[Finding], spacing: tuple[float, ...] | None) -> list[Finding]:
    """Each PSF lies off its centre by its channel's shift against the first, so restoring with it undoes that."""
    first = next((each for each in findings if each.beads and each.psf.size > 1), None)
    shifted = list(findings)
    for channel, own in enumerate(findings):
        if first is None or own is first or (shift := shift_between(first.beads, own.beads)) is None:
            continue
        assert own.verdict is not None
        offset = shift + centre_of(first.psf) - centre_of(own.psf)
        in_um = np.multiply(shift, spacing).round(4).tolist() if spacing else None
        shifted[channel] = replace(
            own,
            psf=_moved(own.psf, offset),
            field=None if own.field is None else _moved(own.field, offset),
            verdict=replace(own.verdict, shift_px=shift.round(3).tolist(), shift_um=in_um),
        )
    return shifted


def _moved(kernels: Array, offset: Array) -> Array:
    nodes, sides = kernels.shape[: -len(offset)], np.array(kernels.shape[-len(offset) :])
    wider = (sides + 2 * np.ceil(np.abs(offset)).astype(int)).tolist()
    moved = [psfs.shifted(psfs.resized(psf, wider), offset) for psf in kernels.reshape(-1, *sides)]
    return np.reshape(moved, (*nodes, *wider))


def columns_of(findings: Sequence[Finding], scene: Scene, options: Options) -> dict[str, Any]:
    """Those of `PsfEstimate.beads`. The findings are by frame and then channel."""
    rows = [(number % scene.channels, bead) for number, each in enumerate(findings) for bead in each.beads]
    axes, unit = scene.layout.spatial.lower(), "um" if options.spacing else "px"
    positions = np.reshape([bead.position for _, bead in rows], (-1, len(axes))) * scene.strides
    widths = np.reshape([bead.fwhm for _, bead in rows], (-1, len(axes))) * (options.psf_grid or scene.strides)
    return {
        "frame": np.array([bead.frame for _, bead in rows], int),
        "channel": np.array([channel for channel, _ in rows], int),
        **dict(zip(axes, positions.round(2).T, strict=True)),
        "accepted": np.array([not bead.source.flaw for _, bead in rows], bool),
        "reason": np.array([bead.source.flaw for _, bead in rows], str),
        **{f"fwhm_{axis}_{unit}": column for axis, column in zip(axes, widths.round(3).T, strict=True)},
    }
