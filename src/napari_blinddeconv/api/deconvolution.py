"""`deconvolve`, `estimate_psf`, `plan` and `replay`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from napari_blinddeconv.api.recipes import read_recipe
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline import recipe
from napari_blinddeconv.pipeline.job import Arguments, Job
from napari_blinddeconv.pipeline.options import OPTIONS
from napari_blinddeconv.pipeline.progress import Listener, Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.results import PsfEstimate, Result
from napari_blinddeconv.solver.model.methods import Estimator, Restorer
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.tiling.tiles import Plan

Input = ArrayLike | Stack | Sequence[Stack]
GivenOptics = Optics | Mapping[str, Any]


def deconvolve(
    image: Input,
    psf: Input | Sequence[Input] | PsfField | None = None,
    *,
    method: str | Estimator | Mapping[str, Any] = "auto",
    psf_size: int | Sequence[int] | None = None,
    field: str = "auto",
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    optics: GivenOptics | Sequence[GivenOptics] | None = None,
    bead_um: float | None = None,
    skew: float | str | None = "auto",
    untouched: int | Sequence[int] | str | None = "auto",
    gain: float | None = None,
    gamma: float = 1.0,
    stretch: str | None = "auto",
    frames: str = "shared",
    keep: float | str = "auto",
    exclude: Input | None = None,
    region: Input | None = None,
    variance: Input | None = None,
    saturation: float | str | None = "auto",
    defects: str | None = "auto",
    psf_spacing: float | Sequence[float] | None = None,
    restorer: str | Restorer | Mapping[str, Any] = "auto",
    strength: float | Sequence[float] = 1.0,
    resolution: float | str = "auto",
    star_size: float | None = None,
    upsample: int = 1,
    positions: Any = None,
    effort: str = "normal",
    bayer: str | None = None,
    memory: str | int | None = None,
    device: str = "auto",
    progress: Listener | None = None,
) -> Result:
    """Sharpen an image under the model `observed = M (psf * image) + noise`.

    M leaves out what lies beyond the borders, saturated pixels, defects, NaNs and `exclude`.

    Args:
        image: A 2-D image, a volume, or frames and channels of either, as a NumPy, dask or zarr array or as a
            `Stack`. It is never changed. A `Stack` supplies the options that are left open, and adds its own mask.
            A list of `Stack`s is taken as frames. To be fused they may have any shapes, and are placed by their WCS,
            their stars or their `affine`. A mask or a variance is then a list too.
        psf: A known PSF, one for each channel or frame, or a `PsfField`. They may be a list, and differ in size
            and spacing. Without it, the PSF is estimated.
        method: How to estimate the PSF: a name, a method's dataclass, or `{"name": ..., parameter: ...}`.
        psf_size: An upper bound on the PSF's extent in pixels: one number, or one for each spatial axis.
        field: Whether the blur is "uniform", or "varying" across the field and with depth. "auto" finds out.
        axes: One of the letters T C Z Y X S for each axis. S holds colour samples, which share a PSF.
            By default 2-D is YX, 3-D with a last axis of 3 or 4 is YXS, and other 3-D is ZYX.
        spacing: Micrometres per pixel along Z, Y and X.
        optics: What is known of the microscope: an `Optics`, a dict of its fields, or a list with one for each
            channel. A dict's field may be such a list too. It needs `spacing`.
        bead_um: The diameter in micrometres of the beads that the image shows. The PSF is taken from them, less
            their own size. It needs `spacing`.
        skew: For a stage-scanned light sheet, the pixels by which a point moves along X from plane to plane.
            "auto" takes it from the stack's transform or from its pixels, also along Y.
        untouched: Which of several channels are returned as they are, counted from 0. "auto" takes those of a z-stack
            whose names say that they are transmitted light.
        gain: The camera's electrons for each count. It is used only if the noise bears it out. By default the
            noise's rise with the light is measured.
        gamma: The image's encoding, such as 2.2 for a JPEG. It is undone for the solver, and applied to the result.
        stretch: "auto" finds from the stars whether a sky was stretched, and undoes that like a `gamma`.
        frames: Along T, one "shared" PSF, one for "each" frame, "fuse" the frames into one image, or a "movie", whose
            frames share a PSF and borrow from their neighbours where those agree.
        keep: The share of the frames to fuse, sharpest first. "auto" fuses all of a short burst, and of a long
            video those that add detail.
        exclude: True where the image is broken. It is broadcast against the image.
        region: True where the PSF is to be estimated. The whole image is still restored.
        variance: Each pixel's variance, broadcast against the image. By default a `Stack`'s own. Only its pattern
            counts, and the noise's level is still measured. Where it is NaN or infinite, pixels are left out.
        saturation: The level at which pixels clip, "auto" to look for a pile-up at the maximum, or None.
        defects: "auto" leaves out hot, stuck and dead pixels, cosmic rays and empty areas. None takes them as data.
        psf_spacing: The spacing of a given PSF, if it differs from the image's. The PSF is resampled.
        restorer: How to restore the image, given like `method`.
        strength: Multiplies the regularisation that the noise calls for. Higher is smoother. A list has one for each
            channel.
        resolution: The FWHM in pixels of the round PSF that the result keeps. "auto" keeps the detail that each
            frame's signal supports, and gives a sky's stars half their width. 0 sets no limit.
        star_size: The FWHM in pixels of a sky's stars, if it is to differ from the `resolution` of its nebulae.
        upsample: The result's pixels are this many times finer along Y and X, and `resolution` and `star_size` count
            those. The sum of the light is kept, unless the file's unit is per area.
        positions: Stars to measure in every frame, however faint: rows of y and x in the first frame, or a table with
            those columns or with ra and dec. In `Result.sources`, their ids are the numbers of their rows.
        effort: "quick", "normal" or "thorough".
        bayer: The pattern of a colour camera's raw mosaic, such as "RGGB". Its colours are restored apart, and the
            PSF is on the pixels of one colour. A mosaic that nothing names is found, unless `defects` is None.
        memory: A budget such as "2GB", which decides the tiles. By default half of what the machine, its container
            or its Slurm job has.
        device: Where the image is restored: "cpu", "gpu", a name such as "cuda:1", or "torch-cpu" for the GPU's code on
            the CPU. "auto" takes a GPU where that pays.
        progress: Called with a `Progress` many times along the way. Raising in it cancels the run.
            A lazy result is restored later, by `write` or `Result.compute`, which take a `progress` of their own.

    Raises:
        InputError: If any input cannot be used.

    Example:
        >>> result = bd.deconvolve(image, spacing=0.1, optics={"na": 1.2, "wavelength_nm": 520})
        >>> result.image.shape == image.shape
        True
    """
    options = {
        "method": method,
        "psf_size": psf_size,
        "field": field,
        "axes": axes,
        "spacing": spacing,
        "optics": optics,
        "bead_um": bead_um,
        "skew": skew,
        "untouched": untouched,
        "gain": gain,
        "gamma": gamma,
        "stretch": stretch,
        "frames": frames,
        "keep": keep,
        "saturation": saturation,
        "defects": defects,
        "psf_spacing": psf_spacing,
        "restorer": restorer,
        "strength": strength,
        "resolution": resolution,
        "star_size": star_size,
        "upsample": upsample,
        "effort": effort,
        "bayer": bayer,
        "memory": memory,
        "device": device,
    }
    meter = Meter(progress)
    return Job(Arguments(image, psf, exclude, region, options, variance, positions)).result(meter)


def estimate_psf(
    image: Input,
    *,
    method: str | Estimator | Mapping[str, Any] = "auto",
    psf_size: int | Sequence[int] | None = None,
    field: str = "auto",
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    optics: GivenOptics | Sequence[GivenOptics] | None = None,
    bead_um: float | None = None,
    skew: float | str | None = "auto",
    untouched: int | Sequence[int] | str | None = "auto",
    gain: float | None = None,
    gamma: float = 1.0,
    stretch: str | None = "auto",
    frames: str = "shared",
    keep: float | str = "auto",
    exclude: Input | None = None,
    region: Input | None = None,
    variance: Input | None = None,
    saturation: float | str | None = "auto",
    defects: str | None = "auto",
    effort: str = "normal",
    bayer: str | None = None,
    memory: str | int | None = None,
    progress: Listener | None = None,
) -> PsfEstimate:
    """Estimate the PSF without restoring the image. The arguments are those of `deconvolve`.

    Example:
        >>> psf = bd.estimate_psf(image, psf_size=15).psf
    """
    options = {
        "method": method,
        "psf_size": psf_size,
        "field": field,
        "axes": axes,
        "spacing": spacing,
        "optics": optics,
        "bead_um": bead_um,
        "skew": skew,
        "untouched": untouched,
        "gain": gain,
        "gamma": gamma,
        "stretch": stretch,
        "frames": frames,
        "keep": keep,
        "saturation": saturation,
        "defects": defects,
        "effort": effort,
        "bayer": bayer,
        "memory": memory,
    }
    meter = Meter(progress)
    return Job(Arguments(image, None, exclude, region, options, variance)).estimate(meter)


def plan(image: Input, psf: Input | PsfField | None = None, **options: Any) -> Plan:
    """The tiles that `deconvolve` would use with these arguments, without any solving.

    Without `psf`, it is the plan for a PSF that fills `psf_size`. The PSF that is found is mostly smaller, and then
    needs less overlap: `Result.plan` has the plan that is used.

    Example:
        >>> bd.plan(image, memory="1GB").tiles
        1
    """
    return job_for(image, psf, **options).planned()


def job_for(
    image: Input,
    psf: Input | PsfField | None = None,
    *,
    exclude: object = None,
    region: object = None,
    variance: object = None,
    positions: object = None,
    progress: object = None,
    **options: object,
) -> Job:
    """Check the arguments of `deconvolve` without solving anything, so `progress` is never called."""
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"deconvolve has no argument {name!r}. See help(deconvolve) for those that it has.")
    return Job(Arguments(image, psf, exclude, region, options, variance, positions))


def replay(
    saved: Mapping[str, Any] | str | os.PathLike[str],
    /,
    image: Input,
    psf: Input | PsfField | None = None,
    *,
    exclude: Input | None = None,
    region: Input | None = None,
    variance: Input | None = None,
    positions: Any = None,
    progress: Listener | None = None,
    **changes: Any,
) -> Result:
    """Run `deconvolve` with the choices in a recipe, or in a file that holds one, and with any `changes` to them.

    The PSF, masks, variance and positions that it was made with are passed again. What the first image's file said,
    such as its spacing, gives way to what a `Stack` says.

    Example:
        >>> other = bd.replay(result.recipe, image[::-1], strength=2)
    """
    if isinstance(saved, str | os.PathLike):
        saved = read_recipe(saved)
    arrays: dict[str, Any] = {
        "psf": psf,
        "exclude": exclude,
        "region": region,
        "variance": variance,
        "positions": positions,
    }
    parts = image if isinstance(image, list | tuple) else [image]
    options = recipe.options_in(saved, arrays, described=any(isinstance(each, Stack) for each in parts))
    return deconvolve(image, progress=progress, **arrays, **options | changes)
