"""The first step, over every frame and channel of a checked scene: estimating the PSFs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import window_of
from napari_blinddeconv.pipeline import beads
from napari_blinddeconv.pipeline.channels import of_one_microscope, pooled
from napari_blinddeconv.pipeline.fields import field_of
from napari_blinddeconv.pipeline.findings import Finding, fitted_in, remarks_on
from napari_blinddeconv.pipeline.messages import CROPPED_WINGS, warnings_for
from napari_blinddeconv.pipeline.movies import with_neighbours
from napari_blinddeconv.pipeline.options import EFFORTS, Options
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.estimators.optical import OfMicroscope
from napari_blinddeconv.solver.fields.from_roll import differs
from napari_blinddeconv.solver.measures.skew import skewed, upright
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Scenery
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.numerics import cores, heartbeat
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import Survey, frames_in_region, inspection_of
from napari_blinddeconv.tiling.tiles import budget
from napari_blinddeconv.tiling.windows import best_in, best_window, corner_windows, detailed_parts, window_shape

Corners = Callable[[Shape], list[Observation]]  # small views from across the field, for a PSF of this shape

# The most that one estimate needs, in bytes.
ESTIMATE_MEMORY = 600_000_000
# An estimate takes about so many transforms of a flat view, or of a stack. It only paces the progress.
_TRANSFORMS = {2: 1000, 3: 20}
# A shake that varied would smear its echoes, so one that matches them this well is not checked.
_EVEN = 0.75
# A shared PSF is sought in this many frames at most. A movie's is the mean of so many.
MOST_FRAMES, _MOVIE_FRAMES = 12, 3
# Wings that do not fit the memory are cut to this share of their reach at a time, but not to under this many FWHMs.
_CROPPING = 0.75
_CORE_FWHMS = 4


@dataclass
class Psfs:
    """The arrays are by frame and channel, or have one for all. The defaults are for given PSFs."""

    kernels: Array
    warnings: list[str] = field(default_factory=list)
    psf_field: PsfField | None = None
    doubtful: bool = False
    confidence: float | None = None
    unchanged: Array = field(default_factory=lambda: np.zeros((1, 1), bool))  # whether the input is returned as it is
    unsure: Array = field(default_factory=lambda: np.zeros((1, 1), bool))  # whether the estimate doubts its PSF
    fitted: list[dict[str, Any]] = field(default_factory=lambda: [{"blur": "given"}])  # by frame and then channel
    support: list[int] | None = None  # in which they were sought
    cutoffs: list[tuple[float, ...] | None] | None = None  # by channel, if the images of a batch share them
    skew: Array | None = None  # of the stacks that share them
    beads: dict[str, Any] | None = None  # the columns of their table

    def cropped(self) -> "Psfs | None":
        """With shorter wings, which need less memory. None if only their cores are left."""
        shape = self.kernels.shape[2:]
        cores = np.max([psfs.fwhm(psf) for row in self.kernels for psf in row], axis=0) * _CORE_FWHMS
        sides = [min(side, int(max(_CROPPING * side, core)) | 1) for side, core in zip(shape, cores, strict=True)]
        if tuple(sides) == shape:
            return None
        kernels = np.array([[psfs.normalised(psfs.resized(psf, sides)) for psf in row] for row in self.kernels])
        psf_field = self.psf_field
        if psf_field is not None:
            psf_field = PsfField(
                psfs.resized(psf_field.psfs, (*psf_field.psfs.shape[: -len(sides)], *sides)), psf_field.shape
            )
        return replace(self, kernels=kernels, psf_field=psf_field, warnings=[*self.warnings, CROPPED_WINGS])


def estimate_all(scene: Scene, options: Options, listen: tasks.Listener, cluster: bool) -> Psfs:
    counts = scene.frames if options.frames == "each" else 1, scene.channels
    indices = [(frame, channel) for frame, channel in np.ndindex(counts)]
    at_once = min(cores.available(), budget(options.memory) // ESTIMATE_MEMORY)
    found = tasks.each(partial(_estimate, scene, options), indices, listen, at_once=at_once, cluster=cluster)
    wavelengths = [(options.optics_of(channel) or Optics()).wavelength_nm for channel in range(scene.channels)]
    by_frame = _by_frame(found, scene)
    found = [finding for findings in by_frame for finding in pooled(of_one_microscope(findings), wavelengths)]
    for number, (finding, (_, channel)) in enumerate(zip(found, indices, strict=True)):
        if scene.skew is None and len(scene.shape) == 3:  # a stack's field follows from all its channels' microscope
            found[number] = _with_field(scene, options, channel, finding)
        elif scene.skew is not None and not finding.beads:  # which show their PSF as it is recorded
            found[number] = replace(finding, psf=skewed(finding.psf, scene.skew))
    table = None
    if beads.are_shown(scene, options):
        table = beads.columns_of(found, scene, options)
        by_frame = _by_frame(found, scene)
        found = [each for findings in by_frame for each in beads.with_channel_shifts(findings, options.psf_grid)]
    estimated = replace(collected(dict(zip(indices, found, strict=True)), counts, options), beads=table)
    return replace(estimated, psf_field=_joined(found, estimated.kernels[0], scene.layout.spatial_shape))


def _by_frame(found: Sequence[Finding], scene: Scene) -> list[list[Finding]]:
    return [list(found[start : start + scene.channels]) for start in range(0, len(found), scene.channels)]


def _joined(findings: Sequence[Finding], kernels: Array, shape: Shape) -> PsfField | None:
    """One field for all channels. A channel whose blur does not vary has its PSF at every node."""
    nodes = next((each.field.shape[: len(shape)] for each in findings if each.field is not None), None)
    if nodes is None:
        return None
    sides = (*nodes, *kernels.shape[1:])
    pairs = zip(findings, kernels, strict=True)
    fields = [
        np.broadcast_to(psf, sides) if each.field is None else psfs.resized(each.field, sides) for each, psf in pairs
    ]
    return PsfField(np.stack(fields), shape)


def collected(findings: dict[tuple[int, int], Finding], counts: Shape, options: Options) -> Psfs:
    shape = np.max([finding.psf.shape for finding in findings.values()], axis=0)
    shape = shape.clip(3 if len(findings) > 1 else 1).tolist()  # other programs drop axes of length 1
    kernels = np.reshape([psfs.resized(findings[index].psf, shape) for index in sorted(findings)], (*counts, *shape))
    caveats = [options.method.caveat] if options.method.caveat else []
    doubtful = bool(caveats) or any(finding.doubtful for finding in findings.values())
    in_order = [findings[index] for index in sorted(findings)]
    return Psfs(
        kernels,
        caveats + warnings_for(findings, counts),
        doubtful=doubtful,
        confidence=min((each.confidence for each in in_order if each.confidence is not None), default=None),
        unchanged=np.reshape([finding.leaves_unchanged for finding in in_order], counts),
        unsure=np.reshape([finding.is_unsure for finding in in_order], counts),
        fitted=[fitted_in(finding) for finding in in_order],
        support=np.max([finding.support for finding in in_order], axis=0).tolist(),
    )


def estimate_one(
    views: Iterable[Observation],
    support: Shape,
    options: Options,
    channel: int,
    scenery: Scenery | None = None,
    corners: Corners | None = None,
) -> Finding:
    """One PSF for all the `views`. Without their `scenery`, it is measured on them."""
    effort, optics = EFFORTS[options.effort], options.optics_of(channel)
    view = best_window(views, support)
    optics = optics if options.spacing or optics is None else Optics(kind=optics.kind)
    problem = None if view is None else estimation.pose(view, support, effort, scenery, options.psf_size is not None)
    if problem is None:
        return Finding(psfs.identity((1,) * len(support)), support, ("featureless",))
    problem = replace(problem, optics=optics, calibrated=options.spacing is not None)
    heartbeat.expect(_TRANSFORMS[len(support)] * effort * problem.view.values.size)
    found = estimation.estimate(problem, support, options.method)
    psf, verdict = found.psf, found.verdict
    if verdict is None:
        return Finding(psf, support, ("cut off",) if psfs.fills_support(psf, support) else ())
    uneven = False
    if verdict.blur == "free-form" and corners and effort >= 1 and (verdict.match or 0) < _EVEN:
        parts = [
            part
            for corner in corners(psf.shape)
            if (part := estimation.pose(corner, psf.shape, effort, problem.scenery))
        ]
        uneven = differs(parts, psf)
    microscope = found if isinstance(found, OfMicroscope) else None
    return Finding(psf, verdict.support, remarks_on(psf, verdict, uneven), verdict, microscope=microscope)


def _estimate(scene: Scene, options: Options, index: tuple[int, int]) -> Finding:
    if index[1] in scene.untouched:
        support = estimation.support_for(scene.shape, options.psf_size)
        return Finding(psfs.identity((1,) * len(support)), support, ("untouched",))
    finding = estimate_uniform(scene, options, index)
    return _with_field(scene, options, index[1], finding) if len(scene.shape) == 2 else finding


def as_light_sheet(options: Options, channel: int) -> Options:
    """For a channel that is known to be one, though its optics may not say so."""
    optics = options.optics_of(channel) or Optics()
    return replace(options, optics=replace(optics, kind="light-sheet")) if optics.kind == "widefield" else options


def _with_field(scene: Scene, options: Options, channel: int, finding: Finding) -> Finding:
    nodes = field_of(scene, options, channel, finding)
    if nodes is not None:
        centre = nodes[tuple(n // 2 for n in nodes.shape[: len(scene.shape)])]
        return replace(finding, psf=centre, field=nodes)
    if options.field == "varying" and not finding.leaves_unchanged:
        return replace(finding, remarks=(*finding.remarks, "no field"))
    return finding


def estimate_uniform(scene: Scene, options: Options, index: tuple[int, int]) -> Finding:
    support, (frame, channel) = estimation.support_for(scene.shape, options.psf_size), index
    frames = [frame] if options.frames == "each" else sorted(islice(frames_in_region(scene, channel), MOST_FRAMES))
    if beads.are_shown(scene, options) and frames:
        return beads.finding_from(scene, options, channel, frames)
    if scene.skew is not None and frames:  # its PSF is found upright
        middle = frames[len(frames) // 2], channel
        view = upright(best_in(Survey(scene, *middle).views(support)[0], support)[1], scene.skew)
        return estimate_one([view], support, as_light_sheet(options, channel), channel, _scenery(scene, *middle))
    if options.frames == "movie" and frames:
        return _of_a_movie(scene, options, channel)
    if len(frames) != 1:
        scenery = _scenery(scene, frames[len(frames) // 2], channel) if frames else None
        return estimate_one(
            (Survey(scene, frame, channel).views(support)[0] for frame in frames), support, options, channel, scenery
        )
    view, quarters = Survey(scene, frames[0], channel).views(support)
    corners = partial(corner_windows, view) if quarters is None else partial(detailed_parts, quarters)
    return estimate_one([view], support, options, channel, _scenery(scene, frames[0], channel), corners)


def _of_a_movie(scene: Scene, options: Options, channel: int) -> Finding:
    """The mean PSF of a few frames, each of which has borrowed from its neighbours."""
    support, found = estimation.support_for(scene.shape, options.psf_size), []
    for frame in islice(frames_in_region(scene, channel), _MOVIE_FRAMES):
        survey, window = Survey(scene, frame, channel), window_of(scene.shape)
        if not survey.whole:
            window = survey.best_window(support, window_shape(scene.shape, support, share=2))
        piece = with_neighbours(
            scene, (frame, channel), window, survey.piece_in(window), survey.piece.grey(anywhere=True)
        )
        found.append(
            estimate_one([piece.least_clipped_grey()], support, options, channel, _scenery(scene, frame, channel))
        )
    trusted = [each for each in found if not (each.doubtful or each.leaves_unchanged)] or found[:1]
    return replace(trusted[0], psf=psfs.stacked([each.psf for each in trusted]).mean(0))


def _scenery(scene: Scene, frame: int, channel: int) -> Scenery | None:
    """None if the PSF is sought in a region, which may show something else than the whole, such as its few stars."""
    inspection = inspection_of(scene, frame, channel)
    return inspection.scenery if scene.region is None and not inspection.is_blank else None
