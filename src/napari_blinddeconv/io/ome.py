"""OME-XML, which OME-TIFF files hold and converted OME-Zarr stores keep."""

from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

from napari_blinddeconv.io import facts, luts


def steps_in(image: Element) -> dict[str, float | None]:
    pixels = image.find("{*}Pixels")
    given = {} if pixels is None else pixels.attrib
    return {
        axis: facts.micrometres(given.get(f"PhysicalSize{axis}"), given.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    }


def has_pixels(image: Element) -> bool:
    return image.find("{*}Pixels/{*}TiffData") is not None


def place_of(image: Element) -> dict[str, Any]:
    """A position without a unit is in the stage's own, which is unknown."""
    pixels = next((each.attrib for each in image.iterfind("{*}Pixels")), {})
    planes = image.iterfind("{*}Pixels/{*}Plane[@TheZ='0'][@TheT='0']")
    first = next((each.attrib for each in planes), {})
    origin = {axis: facts.position(first.get(f"Position{axis}"), first.get(f"Position{axis}Unit")) for axis in "ZYX"}
    step = facts.seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")) or _step_of_planes(image)
    return facts.of_place(origin, step) | facts.of_time(image.findtext("{*}AcquisitionDate"))


def _step_of_planes(image: Element) -> float | None:
    planes = image.findall("{*}Pixels/{*}Plane[@TheZ='0'][@TheC='0'][@DeltaT]")
    step = facts.mean_step([plane.get("DeltaT") for plane in planes])
    return facts.seconds(step, planes[0].get("DeltaTUnit", "s")) if planes else None


def channels_in(root: Element, image: Element) -> dict[str, Any]:
    settings = next((each.attrib for each in image.iterfind("{*}ObjectiveSettings")), {})
    objectives = [each.attrib for each in root.iterfind("{*}Instrument/{*}Objective")]
    only = objectives[0] if len(objectives) == 1 else {}
    objective = next((each for each in objectives if each.get("ID") == settings.get("ID")), only)
    channels = image.findall("{*}Pixels/{*}Channel")
    optics = [
        facts.optics(
            na=objective.get("LensNA"),
            immersion_index=settings.get("RefractiveIndex") or facts.immersion_index(objective.get("Immersion")),
            wavelength_nm=_nanometres(channel, "EmissionWavelength"),
            excitation_nm=_nanometres(channel, "ExcitationWavelength"),
            kind=facts.kind_of(channel.get("AcquisitionMode")),
        )
        for channel in channels
    ]
    return facts.of_channels([channel.get("Name") for channel in channels], optics, list(map(_lut, channels)))


def colour_number(lut: str | None) -> int:
    """OME's colours are red, green, blue and alpha as one signed integer."""
    return int.from_bytes(bytes.fromhex(luts.as_colour(lut) + "FF"), signed=True)


def _lut(channel: Element) -> str | None:
    with suppress(KeyError, ValueError):
        return f"{int(channel.attrib['Color']) % 2**32:08X}"[:6]
    return None


def _nanometres(channel: Element, name: str) -> float | None:
    length = facts.micrometres(channel.get(name), channel.get(f"{name}Unit", "nm"))
    return length and round(1000 * length, 6)
