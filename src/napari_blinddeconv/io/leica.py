"""LIF, through the liffile package."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from napari_blinddeconv.io import facts, limits
from napari_blinddeconv.io.access import BoundedFile, Opened, Reader, by_frames
from napari_blinddeconv.io.assembly import NOT_SPACE, Found

_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_COLOURS = {
    "Red": "FF0000",
    "Green": "00FF00",
    "Blue": "0000FF",
    "Cyan": "00FFFF",
    "Magenta": "FF00FF",
    "Yellow": "FFFF00",
    "Gray": "FFFFFF",
}

_PINHOLE_WAVELENGTH = "EmissionWavelengthForPinholeAiryCalculation"


def read(path: Path) -> list[Found]:
    with BoundedFile(path) as handle, liffile.LifFile(handle) as file:
        return [_found(path, index, image) for index, image in enumerate(file.images) if not image.is_flim]


def _found(path: Path, index: int, image: Any) -> Found:
    limits.check_shape(image.shape)
    limits.check_held(image.memory_block.offset + image.nbytes, path.stat().st_size)
    steps = {}
    for each in image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        gaps = int(each.get("NumberOfElements")) - 1
        if each.get("DimID") in _DIMENSIONS and gaps > 0:
            axis = _DIMENSIONS[each.get("DimID")]
            in_our_unit = facts.seconds if axis == "T" else facts.micrometres
            steps[axis] = in_our_unit(abs(float(each.get("Length", 0))) / gaps, each.get("Unit"))
    channels = image.xml_element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    metadata = _optics(image.xml_element, len(channels)) | facts.of_place({}, steps.pop("T", None))
    metadata |= facts.of_channels((), (), [_COLOURS.get(channel.get("LUTName")) for channel in channels])
    source = Opened(path, image.shape, image.dtype, partial(_opened, index), len(_leading(image)))
    letters = "".join(axis if len(axis) == 1 else NOT_SPACE for axis in image.dims)
    return Found(source=source, letters=letters, apart="M", name=image.path, steps=steps, metadata=metadata)


def _optics(element: Element, count: int) -> dict[str, Any]:
    """A confocal channel's wavelength is the middle of its detector's band."""
    settings = next((each for each in element.iter() if "NumericalAperture" in each.attrib), None)
    if settings is None:
        return {}
    active = [each.get("Channel") for each in settings.iter("Detector") if each.get("IsActive") == "1"]
    bands = [each.attrib for each in settings.iter("MultiBand") if each.get("Channel") in active]
    bands = bands if len(bands) == count else [{}] * count
    waves = [sum(facts.number(band.get(edge)) or 0 for edge in ("LeftWorld", "RightWorld")) / 2 for band in bands]
    # The one pinhole is stated in Airy units of another wavelength than the channels'.
    pinhole, stated_for = (facts.number(settings.get(key)) for key in ("PinholeAiry", _PINHOLE_WAVELENGTH))
    optics = [
        facts.optics(
            na=settings.get("NumericalAperture"),
            immersion_index=settings.get("RefractionIndex"),
            wavelength_nm=wave,
            kind="sted" if settings.get("IsSTEDActive") == "1" else facts.kind_of(settings.tag),
            pinhole_au=pinhole * stated_for / wave if pinhole and stated_for and wave else pinhole,
        )
        for wave in waves
    ]
    return facts.of_channels([band.get("DyeName", "").removeprefix("Leica/") for band in bands], optics)


def _leading(image: Any) -> list[str]:
    return [axis for axis in image.dims if axis not in image.frames.frame_dims]


@contextmanager
def _opened(index: int, path: Path) -> Iterator[Reader]:
    with liffile.LifFile(path) as file:
        image: Any = file.images[index]
        axes = _leading(image)
        yield by_frames(len(axes), lambda at: image.frame(**dict(zip(axes, at, strict=True))))
