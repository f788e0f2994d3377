"""ND2, through the nd2 package."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_blinddeconv.io import facts, limits, luts
from napari_blinddeconv.io.access import Opened, Reader, by_frames
from napari_blinddeconv.io.assembly import Found


def read(path: Path) -> list[Found]:
    with nd2.ND2File(path) as file:
        limits.check_shape(file.shape)
        limits.check_piece(file.nbytes // int(np.prod(file.shape[: _leading(file)])), path.stat().st_size)
        source = Opened(path, file.shape, file.dtype, _opened, _leading(file))
        channels = []
        with suppress(AttributeError, NotImplementedError):  # files from before 2008 say less
            channels = list(file.metadata.channels or ())
        steps = {}
        if channels:
            volume = channels[0].volume
            steps = {
                a: s for a, s, real in zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True) if real
            }
        names, colours = [each.channel.name for each in channels], [each.channel.color for each in channels]
        metadata = facts.of_channels(names, list(map(_optics, channels)), list(map(luts.of_colour, colours)))
        metadata |= facts.of_place({}, _time_step(file))
        return [Found(source=source, letters="".join(file.sizes), apart="P", steps=steps, metadata=metadata)]


def _optics(each: Any) -> dict[str, Any] | None:
    microscope = each.microscope
    pinhole_um = (microscope.pinholeDiameterUm or 0) / (microscope.objectiveMagnification or math.inf)
    return facts.optics(
        na=microscope.objectiveNumericalAperture,
        immersion_index=microscope.immersionRefractiveIndex,
        wavelength_nm=each.channel.emissionLambdaNm,
        excitation_nm=each.channel.excitationLambdaNm,
        kind=facts.kind_of(microscope.modalityFlags),
        pinhole_au=facts.airy_units(pinhole_um, microscope.objectiveNumericalAperture, each.channel.emissionLambdaNm),
    )


def _time_step(file: Any) -> float | None:
    """From when the frames were taken. The period that was asked for is 0 for "as fast as possible"."""
    count = _leading(file)
    if "T" not in file.sizes:
        return None
    last = [n - 1 if axis == "T" else 0 for axis, n in file.sizes.items()][:count]
    frames = 0, int(np.ravel_multi_index(last, file.shape[:count]))
    with suppress(AttributeError, IndexError, KeyError):  # old files and stopped runs lack some of the times
        start, end = (file.frame_metadata(frame).channels[0].time.relativeTimeMs for frame in frames)
        return facts.seconds((end - start) / max(file.sizes["T"] - 1, 1), "ms")
    return None


def _leading(file: nd2.ND2File) -> int:
    return sum(axis not in "CYXS" for axis in file.sizes)


@contextmanager
def _opened(path: Path) -> Iterator[Reader]:
    with nd2.ND2File(path) as file:
        count = _leading(file)

        def frame(index: tuple[int, ...]) -> Any:
            return file.read_frame(np.ravel_multi_index(index, file.shape[:count]) if count else 0).reshape(
                file.shape[count:]
            )

        yield by_frames(count, frame)
