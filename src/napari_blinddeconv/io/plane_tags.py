"""What MetaXpress, MetaMorph and Micro-Manager say in the TIFF of one plane."""

import re
from typing import Any

import tifffile

from napari_blinddeconv.io import facts


def in_file(file: tifffile.TiffFile) -> tuple[float | None, float | None, dict[str, Any]]:
    """The pixels' height and width in micrometres, and metadata. Other files state none."""
    if file.is_metaseries:
        return _in_metaseries((file.metaseries_metadata or {}).get("PlaneInfo", {}))
    given = file.pages.first.tags.valueof("MicroManagerMetadata")
    if not isinstance(given, dict):
        return None, None, {}
    size, place = facts.number(given.get("PixelSizeUm")), {"Z": facts.position(given.get("ZPositionUm"), "um")}
    return size, size, facts.of_channels([given.get("Channel")]) | facts.of_place(place)


def _in_metaseries(given: dict[str, Any]) -> tuple[float | None, float | None, dict[str, Any]]:
    unit = given.get("spatial-calibration-units") if given.get("spatial-calibration-state") else None
    height, width = (facts.micrometres(given.get(f"spatial-calibration-{axis}"), unit) for axis in "yx")
    na, wavelength = given.get("_MagNA_"), given.get("wavelength")
    # As in "IN - 60 um pinhole - Running" and "20X Plan Apo".
    disk = re.match(r"IN\D*(\d+)", str(given.get("IXConfocal Module Disk")))
    magnification = re.match(r"[1-9]\d*(?=[xX])", str(given.get("_MagSetting_")))
    pinhole = facts.airy_units(int(disk[1]) / int(magnification[0]), na, wavelength) if disk and magnification else None
    optics = facts.optics(
        na=na,
        wavelength_nm=wavelength,
        immersion_index=given.get("_MagRI_"),
        kind="spinning-disk" if disk else None,
        pinhole_au=pinhole,
    )
    place = facts.of_place({"Z": facts.position(given.get("z-position"), "um")})
    return height, width, facts.of_channels([given.get("_IllumSetting_")], [optics]) | place
