"""Refusing a spacing that is in the wrong unit, and warning of what had to be assumed."""

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.solver.model.optics import COARSEST, resolution_um

# No instrument has planes or pixels this many FWHMs apart, nor this many samples across one FWHM.
_COARSEST_PLANES = 100
_COARSEST_PIXELS = 3 * COARSEST  # heavy binning comes near to that
_FINEST = 200
# Nor has it pixels whose sides differ by this factor. A slip between units makes 1000, times the true ratio.
_MOST_UNEVEN = {"planes apart": 900, "otherwise": 90}
_UNITS = "Give the spacing in micrometres along every axis, not in nanometres, millimetres or metres."


def check_spacing(options: Options, channels: int) -> None:
    """A model of the optics on such pixels means nothing, and can take more memory than the machine has."""
    spacing = options.spacing
    if spacing is None:
        return
    stated = f"The spacing {' x '.join(f'{step:g}' for step in spacing)} µm"
    *depth, y, x = spacing
    is_uneven = max(y, x) > _MOST_UNEVEN["otherwise"] * min(spacing)
    if is_uneven or any(z > _MOST_UNEVEN["planes apart"] * min(y, x) for z in depth):
        raise InputError(f"{stated} mixes units: its sides differ too much for any instrument. {_UNITS}")
    for channel in range(channels):
        resolution = resolution_um(options.optics_of(channel))
        if resolution is None:
            continue
        axial, lateral = resolution
        if max(y, x) > _COARSEST_PIXELS * lateral or any(z > _COARSEST_PLANES * axial for z in depth):
            raise InputError(f"{stated} is far coarser than these optics resolve, {lateral:.2g} µm. {_UNITS}")
        if min(y, x) < lateral / _FINEST or any(z < axial / _FINEST for z in depth):
            raise InputError(f"{stated} is far finer than these optics resolve, {lateral:.2g} µm. {_UNITS}")


def assumptions(stack: Stack, psf: object, options: Options) -> list[str]:
    """Warnings about what neither the caller nor the files said."""
    warnings = []
    if isinstance(psf, Stack) and psf.spacing is not None and options.spacing is None:
        warnings.append(
            f"The PSF has a spacing of {' x '.join(f'{step:g}' for step in psf.spacing)} µm, but the image has none, "
            "so their pixels are taken to be the same size. If they differ, give the image's spacing."
        )
    grids = zip(options.psf_grid or (), options.psf_spacing or (), strict=False)
    if psf is not None and any(step > _FINEST * psf_step for step, psf_step in grids):
        warnings.append(
            f"The PSF's pixels are over {_FINEST} times finer than the image's, so it shrinks to a point and sharpens "
            f"nothing. {_UNITS}"
        )
    return warnings
