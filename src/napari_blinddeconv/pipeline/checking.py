"""Checking a restored image against its recording, and backing off where it fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.estimation import pose
from napari_blinddeconv.solver.measures.faults import Fault, faults_in
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Exposure, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.variation import Variation, narrowed_field
from napari_blinddeconv.solver.search.free_form import is_borne_out

# The widths at which the PSF is tried, as shares of its own. Too narrow a PSF only sharpens less.
WIDTHS = 1.0, 0.8, 0.6
# A narrower PSF that leaves more than this share of the worst fault was not the remedy.
_WORTH_NARROWING = 0.8
# A gentle result is restored as if only this share of the light were blurred, which can amplify nothing by much.
_GENTLE_SHARE = 0.3
# A camera's tone curve and its clipping leave these faults around lamps, also under the true PSF.
_AROUND_LAMPS = {"halos", "residual"}


@dataclass(frozen=True)
class Outcome:
    """The share of the PSF's width to restore with, the faults at its full width, and those that remain."""

    width: float = 1.0
    first_faults: tuple[Fault, ...] = ()
    faults: tuple[Fault, ...] = ()
    share: float = 1.0  # of the light that the PSF is taken to blur

    def trusted(self, psf: Array) -> Array:
        return psfs.diluted(psfs.narrowed(psf, self.width), self.share, psf.ndim)

    def trusted_field(self, nodes: Array, shape: Shape) -> tuple[Array, Variation]:
        return narrowed_field(psfs.diluted(nodes, self.share, len(shape)), shape, self.width)

    def exposure(
        self, view: Observation, psf: Array, sample: Observation, nodes: Array | None, shape: Shape, window: Window
    ) -> Exposure:
        """Of a `window` in a frame of this `shape`, under the PSF or the `nodes` as far as they are trusted."""
        if nodes is None:
            return Exposure(view, self.trusted(psf), sample)
        mean, variation = self.trusted_field(nodes, shape)
        return Exposure(replace(view, variation=variation.moved([span.start for span in window])), mean, sample)


@dataclass(frozen=True)
class Attempt:
    """A restoration: its `values`, and for each colour the image to check, its recording and its PSF."""

    values: Array
    images: Sequence[Array]
    views: Sequence[Observation]
    psfs: Sequence[Array]
    settings: Settings
    starless: Array | None = None  # of a sky, like `values`
    sightings: Array | None = None  # of its stars

    def without_checks(self) -> "Attempt":
        """It then takes less memory."""
        return replace(self, images=(), views=(), psfs=())

    def cropped(self, part: Window) -> "Attempt":
        """With only this part to check."""
        images = [image[part] for image in self.images]
        if not images or images[0].shape == self.images[0].shape:
            return self
        return replace(self, images=images, views=[view.cropped(part) for view in self.views])


def checked(
    attempt_with: Callable[[Outcome], Attempt], backs_off: bool, is_unsure: bool, is_fused: bool
) -> tuple[Outcome, Attempt]:
    """The first attempt that passes, or else the one that fails least.

    A gentle one then takes its place, unless all that it shows is a residual, as any rough model of a bright
    recording leaves. Under a PSF that `is_unsure`, that is enough too.
    """
    tried: list[tuple[float, Outcome, Attempt]] = []
    for width in WIDTHS if backs_off else WIDTHS[:1]:
        attempt = attempt_with(Outcome(width))
        sizes = _fault_sizes(attempt)
        faults = tuple(fault for fault, size in sizes.items() if size > 1)
        if not tried and faults and set(faults) <= _AROUND_LAMPS and _is_a_shake_with_lamps(attempt):
            faults = ()
        outcome = Outcome(width, tried[0][1].faults if tried else faults, faults)
        if backs_off and is_unsure and attempt.settings.scenery.is_sky:  # a galaxy as the PSF passes every check
            outcome = replace(outcome, share=_GENTLE_SHARE)
            return outcome, attempt_with(outcome).without_checks()
        if not faults:
            return outcome, attempt.without_checks()
        worst = max(sizes.values())
        if tried and worst > _WORTH_NARROWING * tried[-1][0]:
            break
        tried = [*tried[:1], (worst, outcome, attempt.without_checks())]
    _, outcome, attempt = tried[-1]
    # The checks also fail around a night photograph's lamps, and where fused frames differ in their light.
    are_telling = not (attempt.settings.scenery.is_night or is_fused)
    if backs_off and are_telling and (is_unsure or outcome.faults != ("residual",)):
        outcome = replace(outcome, share=_GENTLE_SHARE)
        attempt = attempt_with(outcome).without_checks()
    return outcome, attempt


def checked_like(attempt_with: Callable[[Outcome], Attempt], other: Outcome) -> tuple[Outcome, Attempt]:
    """Restored as another frame or plane was, so that the two can be compared. Its own faults are still told."""
    attempt = attempt_with(other)
    sizes = _fault_sizes(attempt) if other.share == 1 else {}
    faults = tuple(fault for fault, size in sizes.items() if size > 1) if sizes else other.faults
    return replace(other, faults=faults), attempt.without_checks()


def _is_a_shake_with_lamps(attempt: Attempt) -> bool:
    """Whether the picture has saturated lights, and its own echoes show that the PSF is right."""
    view, psf = attempt.views[len(attempt.views) // 2], attempt.psfs[0]
    if psf.ndim != 2 or not any(each.clipped.any() for each in attempt.views):
        return False
    problem = pose(view, psf.shape, attempt.settings.effort, attempt.settings.scenery)
    return problem is not None and is_borne_out(psf, problem)


def _fault_sizes(attempt: Attempt) -> dict[Fault, float]:
    sizes: dict[Fault, float] = {}
    for view, image, psf in zip(attempt.views, attempt.images, attempt.psfs, strict=True):
        for fault, size in faults_in(view, image, psf, attempt.settings).items():
            sizes[fault] = max(size, sizes.get(fault, 0))
    return sizes
