"""Which PSF layer each channel gets."""

from typing import Any
from weakref import WeakKeyDictionary

from napari.layers import Image

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers.conversion import channels_with


class PsfChoice:
    """The panel's one list of PSFs shows that of the chosen image, and each image keeps the one chosen for it."""

    def __init__(self, image: Any, psf: Any) -> None:
        self._image, self._psf = image, psf
        self._chosen: WeakKeyDictionary[Image, Image] = WeakKeyDictionary()
        psf.changed.connect(self._remember)

    def follow(self) -> None:
        if self._image.value is not None and (own := self._own(self._image.value)) is not None:
            self._psf.value = own

    def of_one(self) -> Image | None:
        """For the chosen image. Of a file with a PSF for each of its channels, that is its own."""
        channels = channels_with(self._image.value, self._image.choices)
        family = self._family(channels)
        return family[channels.index(self._image.value)] if family else self._psf.value

    def of_all(self, channels: list[Image]) -> Image | list[Image] | None:
        """One for each of the channels. If only one was chosen, it is for all."""
        if self._psf.value is None:
            return None
        each = [self._psf.value if layer is self._image.value else self._own(layer) for layer in channels]
        if all(psf is None or psf is self._psf.value for psf in each):
            return self._family(channels) or self._psf.value
        for layer, psf in zip(channels, each, strict=True):
            if psf is None:
                raise InputError(
                    f"Some channels have a PSF of their own, but {layer.name} has none. Choose it as the image, "
                    "and then its PSF."
                )
        return each

    def _family(self, channels: list[Image]) -> list[Image]:
        """The chosen PSF and the other channels of its file, if they are as many as the image's."""
        family = channels_with(self._psf.value, [each for each in self._psf.choices if each is not None])
        return family if len(family) == len(channels) and self._psf.value not in channels else []

    def _own(self, layer: Image) -> Image | None:
        psf = self._chosen.get(layer)
        return psf if psf in self._psf.choices else None

    def _remember(self) -> None:
        layer = self._image.value
        if layer is not None and self._psf.value is not None:
            self._chosen[layer] = self._psf.value
        elif layer is not None:  # the channels are estimated together, or not at all
            for channel in (layer, *channels_with(layer, self._image.choices)):
                self._chosen.pop(channel, None)
