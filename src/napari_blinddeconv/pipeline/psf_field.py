"""The public form of a PSF that varies, and how it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.blocks import Window, shape_of
from napari_blinddeconv.lazy.sources import reordered
from napari_blinddeconv.solver.arrays import Array, Shape, numeric
from napari_blinddeconv.solver.model.variation import interpolated

FORMAT = 1
KEY = "psf_field"


@dataclass(frozen=True, eq=False)
class PsfField:
    """PSFs at evenly spaced nodes, from the first pixel of each axis to the last, and interpolated linearly between.

    Attributes:
        psfs: By channel, then by node along each spatial axis, the PSF. An axis along which the blur does not vary
            has one node. One channel serves for all. Each PSF has odd sides and a sum of 1.
        shape: The spatial shape of the images that it is for.
    """

    psfs: Array = field(repr=False)
    shape: Shape

    def __post_init__(self) -> None:
        psfs, shape = numeric("A PsfField's psfs", self.psfs), numeric("A PsfField's shape", self.shape)
        if shape.shape not in ((2,), (3,)) or (shape < 1).any() or psfs.ndim != 1 + 2 * shape.size or not psfs.size:
            raise InputError(
                f"A PsfField for the shape {self.shape!r} cannot hold psfs of the shape {psfs.shape}. Give them "
                "an axis of channels, an axis of nodes for each spatial axis, and then the PSF's own."
            )
        light = psfs.sum(tuple(range(-shape.size, 0)), dtype=np.float64, keepdims=True)
        if not (np.isfinite(psfs).all() and (psfs >= 0).all() and (light > 0).all()):
            raise InputError("A PsfField's PSFs must be finite, not negative, and not all zero. Mend them first.")
        if any(side % 2 == 0 for side in psfs.shape[-shape.size :]):
            raise InputError(f"A PsfField's PSFs need odd sides, not {psfs.shape[-shape.size :]}. Pad them with zeros.")
        is_normalised = np.allclose(light, 1, atol=1e-5)  # then a saved field comes back bit for bit
        object.__setattr__(self, "psfs", np.asarray(psfs if is_normalised else psfs / light, np.float32))
        object.__setattr__(self, "shape", tuple(int(n) for n in shape))

    @property
    def nodes(self) -> Shape:
        """How many there are along each spatial axis."""
        return self.psfs.shape[1 : 1 + len(self.shape)]

    def at(self, point: Sequence[float], channel: int = 0) -> Array:
        """The PSF at these pixel coordinates, in the order Z, Y, X. Outside the image, that of its border."""
        place = numeric("point", point)
        if place.shape != (len(self.shape),) or not np.isfinite(place).all():
            raise InputError(f"point must be {len(self.shape)} pixel coordinates, not {point!r}.")
        if len(self.psfs) > 1 and channel not in range(len(self.psfs)):
            raise InputError(
                f"The field has {len(self.psfs)} channels, so channel cannot be {channel!r}. Count from 0."
            )
        return np.asarray(interpolated(self.psfs[channel % len(self.psfs)], self.shape, place[None])[0])


def at_centre(psf_field: PsfField) -> Array:
    """By channel."""
    centre = (np.subtract(psf_field.shape, 1) / 2).tolist()
    return np.stack([psf_field.at(centre, channel) for channel in range(len(psf_field.psfs))])


def within(psf_field: PsfField, window: Window) -> PsfField:
    """The field for this part of its images."""
    along = [np.linspace(part.start, part.stop - 1, count) for part, count in zip(window, psf_field.nodes, strict=True)]
    places = np.reshape(np.meshgrid(*along, indexing="ij"), (len(window), -1)).T
    psfs = [interpolated(nodes, psf_field.shape, places) for nodes in psf_field.psfs]
    return PsfField(np.reshape(psfs, psf_field.psfs.shape), shape_of(window))


def as_stack(psf_field: PsfField, spacing: tuple[float, ...] | None = None) -> Stack:
    """The nodes are its frames, in reading order."""
    psfs, count = psf_field.psfs, len(psf_field.shape)
    data = psfs.reshape(len(psfs), -1, *psfs.shape[-count:]).swapaxes(0, 1)
    layout = {"format": FORMAT, "nodes": list(psf_field.nodes), "shape": list(psf_field.shape)}
    return Stack(data, "TC" + "ZYX"[-count:], spacing, metadata={"kind": "psf", KEY: layout})


def field_in(given: object) -> PsfField | None:
    """A field, or the one that a stack from a file holds. None for anything else."""
    if isinstance(given, PsfField):
        return given
    if not isinstance(given, Stack) or KEY not in given.metadata:
        return None
    layout: Any = given.metadata[KEY]
    try:
        if layout["format"] != FORMAT:
            raise InputError(
                f"The PSF field has format {layout['format']!r}, but this version reads format {FORMAT}. "
                "Upgrade napari-blinddeconv."
            )
        psfs = reordered(numeric("The PSF field", given.data), str(given.axes), "CT" + "ZYX"[-len(layout["shape"]) :])
        return PsfField(psfs.reshape(len(psfs), *layout["nodes"], *psfs.shape[2:]), layout["shape"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The PSF field {given.name} is damaged, or was cut to other frames. Save it again."
        ) from error
