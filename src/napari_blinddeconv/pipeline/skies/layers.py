"""A restored sky's image, its starless light and its stars, each as a source."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_blinddeconv.lazy import tasks
from napari_blinddeconv.lazy.blocks import Window, blocks
from napari_blinddeconv.lazy.copying import loaded
from napari_blinddeconv.lazy.sources import Relabelled, Source, Wrapper
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.pipeline.skies.sightings import columns_of
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs


@dataclass(eq=False)
class Layers(Wrapper):
    """The three along a new first axis, L. Reading one costs as much as reading all."""

    base: Restored

    def __post_init__(self) -> None:
        self.shape, self.dtype = (3, *self.base.shape), self.base.dtype

    @property
    def block(self) -> Shape:
        return 3, *self.base.block

    def read(self, window: Window) -> Array:
        image, starless = self.base.read_layers(window[1:], 2)
        # Where nothing was recorded there are no stars.
        return np.stack([image, starless, np.nan_to_num(image - starless, posinf=0, neginf=0)][window[0]])

    def notes_on(self, window: Window) -> list[Any]:
        return self.base.notes_on(window[1:])

    def take_notes(self, notes: list[Any]) -> None:
        self.base.take_notes(notes)

    def with_axes(self, axes: str, at: int = 0) -> Source:
        """One of them, unless the `axes` have L."""
        return Relabelled(self, "L" + self.base.scene.layout.order, axes, {"L": at})


def layers_of(
    restored: Restored, axes: str, convert: Callable[[Source], Any], metadata: Mapping[str, Any]
) -> dict[str, Any]:
    """A lazy result's fields, other than its image."""
    starless, stars = (convert(Layers(restored).with_axes(axes, at)) for at in (1, 2))
    return {"starless": starless, "stars": stars, "_sources": partial(_table_of_all, restored, metadata)}


def loaded_layers(
    restored: Restored, axes: str, listen: tasks.Listener, metadata: Mapping[str, Any], cluster: bool
) -> dict[str, Any]:
    """A result's fields in memory."""
    image, starless, stars = loaded(Layers(restored).with_axes("L" + axes), listen, cluster=cluster)
    return {"image": image, "starless": starless, "stars": stars, "_sources": _table_maker(restored, metadata)}


def _table_maker(restored: Restored, metadata: Mapping[str, Any]) -> Callable[[], Any]:
    """It holds on to the stars, and not to the input."""
    scene, psf = restored.scene, restored.psf_of((restored.shape[0] // 2, restored.shape[1] // 2))
    given, fwhm = (
        0 if scene.positions is None else len(scene.positions),
        psfs.mean_fwhm(psf) * scene.period * restored.options.upsample,
    )
    return partial(columns_of, restored.sightings, scene.colours, given, fwhm, metadata)


def _table_of_all(restored: Restored, metadata: Mapping[str, Any]) -> Any:
    """The tiles that no one has read yet are solved for it."""
    unread = [tile for tile in blocks(restored.shape, restored.block) if not restored.has_sightings_in(tile)]
    read = partial(_notes_after_reading, restored)
    for notes in tasks.each(read, unread, lambda *_: None, at_once=restored.at_once, cluster=True):
        restored.take_notes(notes)
    return _table_maker(restored, metadata)()


def _notes_after_reading(restored: Restored, tile: Window) -> list[Any]:
    restored.read(tile)
    return restored.notes_on(tile)
