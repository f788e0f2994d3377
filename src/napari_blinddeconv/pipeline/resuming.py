"""A run into OME-Zarr that can be taken up again.

Until it is whole, it lies beside its destination as `NAME.zarr.unfinished`. Its folder `run` holds what identifies
it, the PSFs and tiles that it began with, and a file for each tile that is done.
"""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import saving
from napari_blinddeconv.io.files import UNFINISHED
from napari_blinddeconv.lazy.interchange import as_dask, source_of
from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.restore import Restored
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.tiling import tiles

FORMAT = 1

# The input is known by this many windows of this side.
_PROBES = 8
_PROBE_SIDE = 64
_FOUND = ("psf_axes", "warnings", "doubtful", "confidence", "details", "recipe")


def unfinished(path: Path) -> Path:
    return path.with_name(path.name + UNFINISHED)


def journal(folder: Path) -> Path:
    return folder / "run" / "done"


def is_resumable(result: object) -> bool:
    return isinstance(result, Result) and _restored(result) is not None


def begun(result: Result, folder: Path, dtype: np.dtype[Any], overwrite: bool, flag: str) -> Result:
    """`result` as the run in `folder` began it, with that run's PSFs and tiles. If there is none, one is begun."""
    restored = _restored(result)
    assert restored is not None
    identity = _identity(restored, dtype)
    record = folder / "run" / "run.json"
    if record.exists():
        try:
            stored = json.loads(record.read_bytes())
            options = {k: v for k, v in stored["found"]["recipe"]["options"].items() if k != "memory"}
            same = stored["format"] == FORMAT and stored["identity"] in _identities(identity, options, result)
            if same and _agree(options, result.recipe["options"]):
                return _as_stored(result, restored, stored, folder)
        except (ValueError, KeyError, TypeError, OSError):
            pass
        if not overwrite:
            raise InputError(
                f"{folder} is an unfinished run with another input or other options. Run that again to finish it, "
                f"or pass {flag} to start afresh."
            )
    saving.remove(folder)
    journal(folder).mkdir(parents=True)
    arrays: dict[str, Any] = {"psf": result.psf, "kernels": restored.kernels, "unchanged": restored.unchanged}
    if restored.psf_field:
        arrays["field"] = restored.psf_field.psfs
    np.savez(folder / "run" / "psfs.npz", **arrays)
    plan = {name: getattr(restored.plan, name) for name in ("tile", "halo", "tile_memory")}
    found = {name: getattr(result, name) for name in _FOUND}
    with saving.staged() as stage:
        stage(record).write_text(json.dumps({"format": FORMAT, "identity": identity, "plan": plan, "found": found}))
    return result


def _restored(result: Result) -> Restored | None:
    source = source_of("The image", result.image)
    return source.base if isinstance(source, Relabelled) and isinstance(source.base, Restored) else None


def _identities(identity: dict[str, Any], stored_options: dict[str, Any], result: Result) -> list[dict[str, Any]]:
    """Runs from before the option `keep` read no mask from a folder of frames, an OME-TIFF or a CZI file."""
    if "keep" in stored_options:
        return [identity]
    given, masks = result.recipe["arrays"], identity["masks"]
    painted = masks[:1] if "exclude" in given else []
    region = masks[-1:] if "region" in given else []
    return [identity, identity | {"masks": painted + region}]


def _agree(stored: Any, now: Any) -> bool:
    """Later versions may know more options and parameters."""
    if isinstance(stored, dict) and isinstance(now, dict):
        return all(_agree(value, now.get(name)) for name, value in stored.items())
    return bool(stored == now)


def _as_stored(result: Result, restored: Restored, stored: dict[str, Any], folder: Path) -> Result:
    now = restored.plan
    then = stored["plan"]
    parts = restored.shape[0] * restored.shape[1]
    plan = tiles.tiled(now.shape, parts, tuple(then["tile"]), tuple(then["halo"]), then["tile_memory"], now.memory)
    resolution = stored["found"]["recipe"]["measured"].get("resolution")  # runs from before that option have none
    restored = replace(restored, options=replace(restored.options, resolution=resolution or 0.0))
    if restored.recorded and "keep" not in stored["found"]["recipe"]["options"]:  # such runs fused every frame
        restored = replace(restored, scene=restored.recorded, recorded=None)
    with np.load(folder / "run" / "psfs.npz") as arrays:
        restored = replace(restored, kernels=arrays["kernels"], unchanged=arrays["unchanged"], plan=plan)
        psf = arrays["psf"]
        psf_field = PsfField(arrays["field"], restored.scene.layout.spatial_shape) if "field" in arrays else None
    restored = replace(restored, psf_field=psf_field)
    image = as_dask(Relabelled(restored, restored.scene.layout.order, result.axes))
    found = {name: stored["found"][name] for name in _FOUND}
    return replace(result, image=image, psf=psf, plan=plan, resolution=resolution, psf_field=psf_field, **found)


def _identity(restored: Restored, dtype: np.dtype[Any]) -> dict[str, Any]:
    scene = restored.recorded or restored.scene
    psf = None
    if restored.given:
        kernels = restored.psf_field.psfs if restored.psf_field else restored.kernels
        psf = hashlib.sha256(np.round(kernels, 5).astype("<f4").tobytes()).hexdigest()
    return {
        "dtype": dtype.name,
        "image": _probed(scene.image),
        "masks": [_probed(mask) for mask in (*scene.excludes, scene.region) if mask],
        "psf": psf,
    }


def _probed(source: Source) -> str:
    """A digest of the shape, and of windows along the diagonal."""
    digest = hashlib.sha256(repr(source.shape).encode())
    sides = (1, 1, 4, *[1] * (source.ndim - 5), _PROBE_SIDE, _PROBE_SIDE)
    room = np.maximum(np.subtract(source.shape, sides), 0)
    for corner in (room * index // (_PROBES - 1) for index in range(_PROBES)):
        window = tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        digest.update(source[window].astype("<f8").tobytes())
    return digest.hexdigest()
