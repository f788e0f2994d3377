"""Checking a restored image against its recording, and backing off where it fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from napari_blinddeconv.lazy.blocks import Window
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.measures.faults import Fault, faults_in
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.methods import Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.model.variation import Variation, narrowed_field

# The widths at which the PSF is tried, as shares of its own. Too narrow a PSF only sharpens less.
WIDTHS = 1.0, 0.8, 0.6
# A narrower PSF that leaves more than this share of the worst fault was not the remedy.
_WORTH_NARROWING = 0.8
# A gentle result is restored as if only this share of the light were blurred, which can amplify nothing by much.
_GENTLE_SHARE = 0.3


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


@dataclass(frozen=True)
class Attempt:
    """A restoration: its `values`, and for each colour the image to check, its recording and its PSF."""

    values: Array
    images: Sequence[Array]
    views: Sequence[Observation]
    psfs: Sequence[Array]
    settings: Settings

    def cropped(self, part: Window) -> "Attempt":
        """With only this part to check."""
        images = [image[part] for image in self.images]
        if not images or images[0].shape == self.images[0].shape:
            return self
        return replace(self, images=images, views=[view.cropped(part) for view in self.views])


def checked(
    attempt_with: Callable[[Outcome], Attempt], backs_off: bool, is_unsure: bool, is_fused: bool
) -> tuple[Outcome, Array]:
    """The first attempt that passes, or else the one that fails least, with its values.

    A gentle one then takes its place, unless all that it shows is a residual, as any rough model of a bright
    recording leaves. Under a PSF that `is_unsure`, that is enough too.
    """
    tried: list[tuple[float, Outcome, Array]] = []
    for width in WIDTHS if backs_off else WIDTHS[:1]:
        attempt = attempt_with(Outcome(width))
        sizes: dict[Fault, float] = {}
        for view, image, psf in zip(attempt.views, attempt.images, attempt.psfs, strict=True):
            for fault, size in faults_in(view, image, psf, attempt.settings).items():
                sizes[fault] = max(size, sizes.get(fault, 0))
        faults = tuple(fault for fault, size in sizes.items() if size > 1)
        outcome = Outcome(width, tried[0][1].faults if tried else faults, faults)
        if not faults:
            return outcome, attempt.values
        worst = max(sizes.values())
        if tried and worst > _WORTH_NARROWING * tried[-1][0]:
            break
        tried = [*tried[:1], (worst, outcome, attempt.values)]
    _, outcome, values = tried[-1]
    # The checks also fail around a night photograph's lamps, and where fused frames differ in their light.
    are_telling = not (attempt.settings.scenery.is_night or is_fused)
    if backs_off and are_telling and (is_unsure or outcome.faults != ("residual",)):
        outcome = replace(outcome, share=_GENTLE_SHARE)
        values = attempt_with(outcome).values
    return outcome, values
