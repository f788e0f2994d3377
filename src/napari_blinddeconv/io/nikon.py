"""ND2, through the nd2 package."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_blinddeconv.io import facts, limits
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
        metadata = facts.of_channels([each.channel.name for each in channels], [_optics(each) for each in channels])
        return [Found(source=source, letters="".join(file.sizes), apart="P", steps=steps, metadata=metadata)]


def _optics(each: Any) -> dict[str, Any] | None:
    return facts.optics(
        na=each.microscope.objectiveNumericalAperture,
        immersion_index=each.microscope.immersionRefractiveIndex,
        wavelength_nm=each.channel.emissionLambdaNm,
        excitation_nm=each.channel.excitationLambdaNm,
        kind=facts.kind_of(each.microscope.modalityFlags),
    )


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
