"""Deconvolving napari's layers from a script."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari.layers import Image


def deconvolve_layer(layer: Image | list[Image], psf: Any = None, **options: Any) -> list[Image]:
    """Deconvolve a napari Image layer, and return the result and the PSF as layers to add to a viewer.

    The options are those of `deconvolve`. `exclude` and `region` may also be a Labels or Shapes layer with any
    transform, or a list of those, `psf` and `variance` an Image layer, and `positions` a Points layer.
    The axes and the spacing come from the layer unless given, and so do the optics, gain and saturation in its
    `metadata`. Masks add to the one that came with the layer's file,
    unless that one's own layer is among them or `exclude` is `[]`. Each new layer's `metadata` holds
    `warnings`, `doubtful` and `recipe`.

    A list of layers is restored as the channels of one image, and gives a result and a PSF for each in turn. `psf`
    may then be a list too. With `frames="fuse"`, layers without a T axis are fused into one image where the first
    lies. They are placed by their transforms, or by their stars.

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
