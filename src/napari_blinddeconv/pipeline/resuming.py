"""A run into OME-Zarr that can be taken up again.

Until it is whole, it lies beside its destination as `NAME.zarr.unfinished`. Its folder `run` holds what identifies
it, its PSFs, a digest of what each frame is made from, and a file for each tile that is done.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import staging
from napari_blinddeconv.io.files import UNFINISHED
from napari_blinddeconv.lazy.blocks import blocks
from napari_blinddeconv.lazy.copying import entry_for
from napari_blinddeconv.lazy.digests import probed
from napari_blinddeconv.lazy.interchange import source_of
from napari_blinddeconv.lazy.sources import reordered
from napari_blinddeconv.pipeline import fingerprints
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.job import Run
from napari_blinddeconv.pipeline.progress import Meter
from napari_blinddeconv.pipeline.psf_field import PsfField
from napari_blinddeconv.pipeline.results import Result
from napari_blinddeconv.tiling import tiles

FORMAT = 2

# The share of the progress that goes to reading the input for its digests.
_READING = 0.02

Record = dict[str, Any]


def unfinished(path: Path) -> Path:
    return path.with_name(path.name + UNFINISHED)


def journal(folder: Path) -> Path:
    return folder / "run" / "done"


def is_resumable(result: object) -> bool:
    """Not if another image was put in the place of its own."""
    if not (isinstance(result, Result) and isinstance(result._run, Run)):
        return False
    return getattr(source_of("The image", result.image), "base", None) is result._run.restored


def begun(result: Result, folder: Path, dtype: np.dtype[Any], meter: Meter, flag: str) -> Result:
    """`result` with the PSFs and the tiles of the run in `folder`, as far as they still hold. If none, one is begun."""
    run = _run_of(result)
    stored = _stored(folder, result, dtype, flag)
    inputs = fingerprints.of_input(run.job.scene, meter.stage("read", 1, result.psf, _READING))
    if stored:
        unchanged = [old == new for old, new in zip(stored.get("inputs", inputs), inputs, strict=True)]
        if 2 * sum(unchanged) < len(unchanged):
            raise _another_run(folder, flag)
        is_other_release = stored.get("edition") != fingerprints.edition()
        if all(unchanged) and (is_other_release or stored["settings"] == fingerprints.of_settings(run.job)):
            result = _as_begun(result, stored, folder)
        else:  # the stored PSFs rest on another input, and so may what this result has measured and kept
            run.job.scene.forget()
            result = _again(result, run.before.found, result.plan)
    made_from = fingerprints.of_result(_run_of(result), inputs)
    _drop_stale_tiles(result, folder, stored.get("made_from", []), made_from)
    _save(result, folder, {"identity": _identity(result, dtype), "inputs": inputs, "made_from": made_from})
    return result


def _run_of(result: Result) -> Run:
    assert isinstance(result._run, Run)
    return result._run


def _another_run(folder: Path, flag: str) -> InputError:
    return InputError(
        f"{folder} is an unfinished run with another input or other options. Run that again to finish it, "
        f"or pass {flag} to start afresh."
    )


def _stored(folder: Path, result: Result, dtype: np.dtype[Any], flag: str) -> Record:
    """The record of the run in `folder`, if there is one. It must be for the same job."""
    path = folder / "run" / "run.json"
    if not path.exists():
        return {}
    with suppress(ValueError, KeyError, TypeError, OSError):
        stored: Record = json.loads(path.read_bytes())
        identity = _identity(result, dtype)
        if stored["format"] == 1:
            is_same = _is_same_in_format_1(stored["identity"], identity, result)
        else:
            is_same = stored["format"] == FORMAT and stored["identity"] == identity
        if is_same and _has_same_choices(stored["found"]["recipe"], result.recipe):
            return stored
    raise _another_run(folder, flag)


def _identity(result: Result, dtype: np.dtype[Any]) -> Record:
    run, psf = _run_of(result), None
    if run.restored.given:
        kernels = run.restored.psf_field.psfs if run.restored.psf_field else run.restored.kernels
        psf = hashlib.sha256(np.round(kernels, 5).astype("<f4").tobytes()).hexdigest()
    return {"dtype": dtype.name, "shape": list(run.job.scene.image.shape), "psf": psf}


def _is_same_in_format_1(stored: Record, identity: Record, result: Result) -> bool:
    """That knew its input only by a few windows, which is enough to keep its PSFs."""
    scene = _run_of(result).job.scene
    masks = {probed(mask) for mask in (*scene.excludes, scene.region) if mask}
    is_same_input = stored["image"] == probed(scene.image) and masks >= set(stored["masks"])
    return is_same_input and all(stored[name] == identity[name] for name in ("dtype", "psf"))


def _has_same_choices(stored: Record, now: Record) -> bool:
    """What the files say is no choice, and the memory and the device only decide the tiles."""
    ignored = "memory", "device", *stored.get("inferred", ()), *now["inferred"]
    chosen = {name: value for name, value in stored["options"].items() if name not in ignored}
    return stored["arrays"] == now["arrays"] and _agree(chosen, now["options"])


def _agree(stored: Any, now: Any) -> bool:
    """Later versions may know more options and parameters."""
    if isinstance(stored, dict) and isinstance(now, dict):
        return all(_agree(value, now.get(name)) for name, value in stored.items())
    return bool(stored == now)


def _as_begun(result: Result, stored: Record, folder: Path) -> Result:
    """With the stored PSFs. The stored tiles go with them, unless another release cut them."""
    run, plan = _run_of(result), None
    found = run.before.found
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):  # a power cut may have damaged them
        found = found if run.restored.given else _stored_psfs(result, stored["found"], folder)
    if stored.get("edition") == fingerprints.edition():
        now, then, parts = run.restored.plan, stored["plan"], run.restored.shape[0] * run.restored.shape[1]
        plan = tiles.tiled(now.shape, parts, tuple(then["tile"]), tuple(then["halo"]), then["tile_memory"], now.memory)
    if found is run.before.found and plan in (None, result.plan):
        return result
    return _again(result, found, plan)


def _again(result: Result, found: Psfs, plan: tiles.Plan | None) -> Result:
    return replace(_run_of(result).job.result_with(found, Meter(None), plan), name=result.name)


def _stored_psfs(result: Result, stored: Record, folder: Path) -> Psfs:
    run = _run_of(result)
    layout, selection = run.job.scene.layout, run.before.selection
    with np.load(folder / "run" / "psfs.npz") as arrays:
        psf, unchanged = arrays["psf"], arrays["unchanged"]
        unsure = arrays.get("unsure", np.zeros((1, 1), bool))
        nodes = arrays.get("field")
    if np.array_equal(psf, result.psf) and np.array_equal(nodes, result.psf_field and result.psf_field.psfs):  # type: ignore[arg-type]
        return run.before.found
    kernels = reordered(psf, stored["psf_axes"], "TC" + layout.spatial)
    return Psfs(
        selection.by_group(kernels) if selection else kernels,
        stored["warnings"],
        psf_field=None if nodes is None else PsfField(nodes, layout.spatial_shape),
        doubtful=stored["doubtful"],
        confidence=stored["confidence"],
        unsure=unsure,
        unchanged=unchanged[:1] if selection else unchanged,
        fitted=stored["details"],
        support=stored["recipe"]["measured"]["psf_support"],
    )


def _drop_stale_tiles(result: Result, folder: Path, then: list[str], now: list[str]) -> None:
    holds = [old == new for old, new in zip(then, now, strict=False)]
    if not any(holds):
        staging.remove(folder)
        journal(folder).mkdir(parents=True)
        return
    source, channels = source_of("The image", result.image), _run_of(result).restored.shape[1]
    for window in blocks(source.shape, source.block):
        at = {axis: part.start for axis, part in zip(result.axes, window, strict=True)}
        if not holds[at.get("T", 0) * channels + at.get("C", 0)]:
            entry_for(journal(folder), window).unlink(missing_ok=True)


def _save(result: Result, folder: Path, record: Record) -> None:
    run = _run_of(result)
    found, plan = run.before.found, run.restored.plan
    arrays: dict[str, Any] = {"psf": result.psf, "unchanged": found.unchanged, "unsure": found.unsure}
    if found.psf_field:
        arrays["field"] = found.psf_field.psfs
    np.savez(folder / "run" / "psfs.npz", **arrays)
    record = record | {
        "format": FORMAT,
        "edition": fingerprints.edition(),
        "settings": fingerprints.of_settings(run.job),
        "plan": {name: getattr(plan, name) for name in ("tile", "halo", "tile_memory")},
        "found": {
            "psf_axes": result.psf_axes,
            "warnings": found.warnings,
            "doubtful": found.doubtful,
            "confidence": found.confidence,
            "details": found.fitted,
            "recipe": result.recipe,
        },
    }
    (folder / "run" / "next.json").write_text(json.dumps(record))
    (folder / "run" / "next.json").replace(folder / "run" / "run.json")
