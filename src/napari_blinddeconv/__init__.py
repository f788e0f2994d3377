"""Blind deconvolution: a sharper image and its PSF, from one blurred image or stack.

The names in `__all__` are the public interface. The modules that define them are private, and may move.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari.layers import Image

    from napari_blinddeconv.api.assessment import Assessment, assess
    from napari_blinddeconv.api.deconvolution import deconvolve, estimate_psf, plan, replay
    from napari_blinddeconv.api.psfs import clean_psf, gaussian_psf, moffat_psf, optical_psf, read_psf_field
    from napari_blinddeconv.api.recipes import read_recipe
    from napari_blinddeconv.api.writing import write
    from napari_blinddeconv.errors import InputError
    from napari_blinddeconv.io.files import read
    from napari_blinddeconv.io.stack import Stack
    from napari_blinddeconv.pipeline.progress import Progress
    from napari_blinddeconv.pipeline.psf_field import PsfField
    from napari_blinddeconv.pipeline.results import PsfEstimate, Result
    from napari_blinddeconv.solver.estimators.auto import Auto
    from napari_blinddeconv.solver.estimators.decomposition import Decomposition
    from napari_blinddeconv.solver.estimators.joint_map import EdgeReweighted, NaiveMap
    from napari_blinddeconv.solver.estimators.log_prior import LogMM, LogPrimalDual
    from napari_blinddeconv.solver.estimators.map_admm import MapAdmm
    from napari_blinddeconv.solver.estimators.marginal_gaussian import MarginalGaussian
    from napari_blinddeconv.solver.estimators.marginal_sparse import MarginalSparse
    from napari_blinddeconv.solver.estimators.optical import Optical
    from napari_blinddeconv.solver.estimators.probe import Probe
    from napari_blinddeconv.solver.estimators.stars import Stars
    from napari_blinddeconv.solver.model.optics import Optics
    from napari_blinddeconv.solver.restorers.auto import AutoRestorer
    from napari_blinddeconv.solver.restorers.classic import RichardsonLucy, Wiener
    from napari_blinddeconv.solver.restorers.inverse import Inverse
    from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
    from napari_blinddeconv.solver.restorers.night import Night
    from napari_blinddeconv.solver.restorers.photon import Photon
    from napari_blinddeconv.solver.restorers.sky import Sky
    from napari_blinddeconv.solver.restorers.total_variation import TotalVariation
    from napari_blinddeconv.tiling.tiles import Plan

__all__ = [
    "Assessment",
    "Auto",
    "AutoRestorer",
    "Decomposition",
    "EdgeReweighted",
    "InputError",
    "Inverse",
    "LocalWiener",
    "LogMM",
    "LogPrimalDual",
    "MapAdmm",
    "MarginalGaussian",
    "MarginalSparse",
    "NaiveMap",
    "Night",
    "Optical",
    "Optics",
    "Photon",
    "Plan",
    "Probe",
    "Progress",
    "PsfEstimate",
    "PsfField",
    "Result",
    "RichardsonLucy",
    "Sky",
    "Stack",
    "Stars",
    "TotalVariation",
    "Wiener",
    "assess",
    "clean_psf",
    "deconvolve",
    "deconvolve_layer",
    "estimate_psf",
    "gaussian_psf",
    "moffat_psf",
    "optical_psf",
    "plan",
    "read",
    "read_psf_field",
    "read_recipe",
    "replay",
    "write",
]

# The modules that define those names. Each is imported when one of them is first used.
_HOMES = {
    "api.psfs": "clean_psf gaussian_psf moffat_psf optical_psf read_psf_field",
    "pipeline.psf_field": "PsfField",
    "pipeline.progress": "Progress",
    "api.recipes": "read_recipe",
    "pipeline.results": "PsfEstimate Result",
    "api.deconvolution": "deconvolve estimate_psf plan replay",
    "api.assessment": "Assessment assess",
    "api.writing": "write",
    "errors": "InputError",
    "io.files": "read",
    "io.stack": "Stack",
    "solver.estimators.auto": "Auto",
    "solver.estimators.decomposition": "Decomposition",
    "solver.estimators.joint_map": "EdgeReweighted NaiveMap",
    "solver.estimators.log_prior": "LogMM LogPrimalDual",
    "solver.estimators.map_admm": "MapAdmm",
    "solver.estimators.marginal_gaussian": "MarginalGaussian",
    "solver.estimators.marginal_sparse": "MarginalSparse",
    "solver.estimators.optical": "Optical",
    "solver.estimators.probe": "Probe",
    "solver.estimators.stars": "Stars",
    "solver.model.optics": "Optics",
    "solver.restorers.auto": "AutoRestorer",
    "solver.restorers.classic": "RichardsonLucy Wiener",
    "solver.restorers.inverse": "Inverse",
    "solver.restorers.local_wiener": "LocalWiener",
    "solver.restorers.photon": "Photon",
    "solver.restorers.sky": "Sky",
    "solver.restorers.night": "Night",
    "solver.restorers.total_variation": "TotalVariation",
    "tiling.tiles": "Plan",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def deconvolve_layer(layer: Image | list[Image], psf: Any = None, **options: Any) -> list[Image]:
    """Deconvolve a napari Image layer, and return the result and the PSF as layers to add to a viewer.

    The options are those of `deconvolve`. `exclude` and `region` may also be a Labels or Shapes layer with any
    transform, or a list of those, and `psf` an Image layer. The axes and the spacing come from the layer unless
    given, and so do the optics, gain and saturation in its `metadata`. Masks add to the one that came with the layer's
    file, unless that one's own layer is among them or `exclude` is `[]`. Each new layer's `metadata` holds
    `warnings`, `doubtful` and `recipe`.

    A list of layers is restored as the channels of one image, and gives a result and a PSF for each in turn. `psf`
    may then be a list too.

    The result is in memory. With `output=`, a file name, it is written there instead and opened lazily;
    `overwrite=True` lets it replace a file.

    Example:
        >>> sharp, psf = bd.deconvolve_layer(napari.layers.Image(image))
    """
    from napari_blinddeconv.gui.layers.channels import ChannelJobs  # importing napari takes seconds

    running = {name: options.pop(name) for name in ("progress", "output", "overwrite") if name in options}
    channels = ChannelJobs(layer, psf, **options)
    outcomes = zip(channels.jobs, channels.run(**running), strict=True)
    return [made for job, outcome in outcomes for made in job.layers(*outcome)]
