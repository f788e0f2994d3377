"""Telling a result that this very batch has made before, so that a batch can go on where it stopped."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files
from napari_blinddeconv.io.stack import Stack
from napari_blinddeconv.lazy.digests import digest_of
from napari_blinddeconv.pipeline import fingerprints
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.job import Job
from napari_blinddeconv.pipeline.progress import Listener, Meter

KEY = "batch"
FORMAT = 1


class OtherRunError(InputError):
    """A result is in the way that was made from something else."""


def stamp_for(job: Job, shared: Psfs | None, saved_as: object, show: Listener) -> dict[str, Any]:
    """The metadata with a digest of all that the result is made from."""
    listen = Meter(show).stage("read", 1, np.ones((1, 1)), 0)
    pixels, psfs = fingerprints.of_input(job.recorded, listen), job.given or shared
    nodes = psfs and psfs.psf_field and psfs.psf_field.psfs.round(5)
    made_from = digest_of(pixels, fingerprints.of_settings(job), psfs and psfs.kernels.round(5), nodes, saved_as)
    return {KEY: {"format": FORMAT, "made_from": made_from}}


def made_before(path: Path, stamp: dict[str, Any], flag: str) -> Stack:
    saved = files.read_sources(path)[0]
    if saved.metadata.get(KEY) != stamp[KEY]:
        raise OtherRunError(
            f"{path} already exists, and was made from another image, PSF or setting. Pass {flag} to start afresh, "
            "or choose another output."
        )
    return saved
