"""DV, through the mrc package."""

import math
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import mrc

from napari_blinddeconv.io import facts, limits
from napari_blinddeconv.io.access import Raw
from napari_blinddeconv.io.assembly import Found

_HEADER = 1024


def read(path: Path) -> list[Found]:
    with path.open("rb") as file:
        start = file.read(_HEADER)
    order = "little" if start[96] == 0xA0 else "big"
    limits.check_held(_HEADER + int.from_bytes(start[92:96], order), path.stat().st_size)  # type: ignore[arg-type]
    with mrc.DVFile(path) as file:
        header, sizes = file.hdr, file.sizes
        source = Raw(path, _HEADER + header.ext_hdr_len, tuple(sizes.values()), file.dtype)
        aperture = re.search(r"[xX]/(\d\.\d+)", file.lens)  # as in "Olympus 100X/1.35"
        waves = [getattr(header, f"wave{number}", 0) for number in range(1, sizes["C"] + 1)]
        optics = [facts.optics(na=aperture and aperture[1], wavelength_nm=wave) for wave in waves]
        metadata = facts.of_channels([wave and f"{wave} nm" for wave in waves], optics)
        metadata |= facts.of_place({}, _time_step(file))
        steps = {"X": header.dx, "Y": header.dy, "Z": header.dz}
        return [Found(source=source, letters="".join(sizes), steps=steps, metadata=metadata)]


def _time_step(file: Any) -> float | None:
    """Each plane has its time in the extended header, if there is one."""
    axes, lengths = list(file.sizes), list(file.sizes.values())
    planes = math.prod(lengths[axes.index("T") + 1 : -2])
    with suppress(AttributeError, IndexError, struct.error):
        return facts.mean_step([file.ext_hdr.frame(t * planes).timeStampSeconds for t in range(file.sizes["T"])])
    return None
