"""What the public functions hand back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

from napari_blinddeconv.io.protection import Pixels
from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import Source
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.tiling.tiles import Plan

_CHANGING = "warnings", "doubtful", "confidence", "details", "recipe"


@dataclass(frozen=True, kw_only=True, eq=False)
class PsfEstimate:
    """A PSF, and what to know before trusting it.

    Attributes:
        psf: A float32 convolution kernel with odd sides and a sum of 1, or a stack of them.
        psf_axes: The letters of the axes of `psf`: T and C lead where the PSF differs along them.
        warnings: Sentences to act on.
        doubtful: Whether the estimated PSF, or the image that was restored, should not be trusted.
        confidence: From 0 to 1, and under 0.5 when doubtful: a score, not a probability. None if the PSF was
            given, or if the method does not judge its result.
        details: For each PSF, by frame and then channel: `blur`, the kind that was found, or "given"; `fwhm_px` and
            `fwhm_um` (None without a spacing) along each axis; the values that were fitted; whether it `varies`; and
            `left_out`, the pixels of one frame that are `defects`, `empty` or `saturated`. A large frame's come from
            a sample. A `Result`'s also have the `restorer` and the `device` that ran, and
            `why_on_cpu` if "auto" took no GPU.
            They give its resolution along each axis as `resolution_px`, `resolution_um` and `resolution_px_by_frame`.
            With sky coordinates there are also `fwhm_arcsec` and `resolution_arcsec`.
            If fusing aligned the colours, `colour_shifts_px` is how far each was moved along Y and X.
            A skewed stack has `skew_px` along Y and X, and its widths are those of the skewed PSF.
            Beads give `theory_fwhm_um`, and `shift_px` and `shift_um` against the first channel.
        recipe: Every choice that was made, ready for `json.dump` and for `replay`.
        psf_spacing: Micrometres per pixel of `psf`, or None if unknown.
        name: That of the `Stack` that was given, if one was.
        metadata: What a saved file keeps of the input: its header, channel names, optics and Bayer pattern.
        inputs: The files that were read, which `write` never replaces.
        psf_field: How the PSF varies, or None if one PSF was used. `psf` is then the one at the centre.
        beads: With `bead_um`, or a stack's method "stars", an astropy Table, and else None. Each bead has its `frame`,
            `channel`, `z`, `y` and `x`, whether it was `accepted` or the `reason` why not, and its own widths.
    """

    psf: Array = field(repr=False)
    psf_axes: str
    warnings: list[str]
    doubtful: bool
    confidence: float | None
    details: list[dict[str, Any]] = field(repr=False)
    recipe: dict[str, Any] = field(repr=False)
    psf_spacing: tuple[float, ...] | None = None
    name: str = ""
    metadata: dict[str, Any] = field(default_factory=dict, repr=False)
    inputs: tuple[Path, ...] = field(default=(), repr=False)
    psf_field: PsfField | None = field(default=None, repr=False)
    _pixels: Pixels | None = field(default=None, repr=False)  # of an input whose file is unknown
    _beads: dict[str, Array] | None = field(default=None, repr=False)  # the columns of `beads`

    @cached_property
    def beads(self) -> Any:
        if self._beads is None:
            return None
        from astropy.table import Table

        return Table(self._beads)


class LazyRun(Protocol):
    def summary(self) -> PsfEstimate:
        """With what is known of the frames that were restored so far."""

    def layers(self, image: Source, listen: tasks.Listener) -> dict[str, Any] | None:
        """If `image` is its own and a sky's, the result's fields with all of that in memory."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(PsfEstimate):
    """A restored image, with the attributes of a `PsfEstimate`.

    The frames of a lazy image are checked as they are restored, and its warnings, its doubt and its details follow.

    Attributes:
        image: float32, with the input's shape (less T if fused), position and units. It is a lazy dask array if the
            input was a dask or zarr array, or a `Stack` of one.
        axes: The letters of the axes of `image`.
        spacing: Micrometres per pixel along Z, Y and X, or None if unknown.
        resolution: The FWHM in pixels of a point in `image`: the median across the image plane, over all frames and
            channels. None with `resolution=0`, for a classic restorer, and if the input is returned unchanged.
        mask: True where the input was masked, by its file or by `exclude`, with the shape of `image`. None if nothing
            was. A saved FITS keeps it.
        plan: The tiles in which the image is restored.
        starless: A sky's `image` without its stars and their halos, or None if it was not restored as a sky.
        stars: The rest of `image`. Of a lazy result these two are lazy too, and each restores the tiles again.
        sources: A sky's stars as an astropy Table, or None. It has a row for each `id`, `frame` and `channel` (or
            colour), with `y` and `x` in pixels from 0, `flux` and `flux_error` in the image's units, and `ra` and `dec`
            if there is a WCS. Of a lazy result, it restores the tiles that were not yet read.
    """

    image: Any = field(repr=False)
    axes: str
    spacing: tuple[float, ...] | None
    plan: Plan | None = field(default=None, repr=False)
    resolution: float | None = None
    mask: Any = field(default=None, repr=False)
    starless: Any = field(default=None, repr=False)
    stars: Any = field(default=None, repr=False)
    _sources: Callable[[], dict[str, Array]] | None = field(default=None, repr=False)  # the columns of `sources`
    _round_psf: float = field(default=0.0, repr=False)  # the FWHM of the Gaussian that `image` keeps, if any
    _run: LazyRun | None = field(default=None, repr=False)

    @cached_property
    def sources(self) -> Any:
        if self._sources is None:
            return None
        from astropy.table import Table  # which takes longer to import than a small sky to solve

        columns = self._sources()
        return Table(columns, units={name: "deg" for name in ("ra", "dec") if name in columns})

    def compute(self, progress: Listener | None = None) -> "Result":
        """This result with its image in memory. For one that is too large for that, use `write`."""
        source = source_of("The image", self.image)
        if source.in_memory:
            return replace(self, image=source.whole())
        listen = Meter(progress).stage("restore", source.count, self.psf)
        layers = self._run.layers(source, listen) if self._run else None
        layers = layers or {"image": loaded(source, listen, cluster=True)}
        bring_up_to_date(self)
        return replace(self, **layers, mask=in_memory(self.mask), _run=None)


def bring_up_to_date(result: Result) -> None:
    """In place, so that whoever holds a lazy result sees what was found when it was written or computed."""
    if result._run:
        now = result._run.summary()
        vars(result).update(
            {name: getattr(now, name) for name in _CHANGING}, resolution=now.recipe["measured"]["resolution"]
        )


def in_memory(mask: Any) -> Array | None:
    return None if mask is None else loaded(source_of("The mask", mask), lambda *_: None, cluster=False)
