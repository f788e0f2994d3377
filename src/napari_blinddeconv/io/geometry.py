"""Where a stack's pixels lie in space, by what its file or its layer says."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import FILES, MOST_LAYERS, ORIGIN, PLACEMENT, Stack, steps_of
from napari_blinddeconv.solver.arrays import Array, numeric
from napari_blinddeconv.solver.measures.skew import shear_of
from napari_blinddeconv.solver.model.placing import translation


def world_matrix(stack: Stack, spatial: str, facts: Mapping[str, Any]) -> Array:
    """From its indices along the `spatial` axes. `facts` are its metadata, or those of one of its files."""
    size = len(spatial) + 1
    if stack.affine is not None:
        matrix = numeric("The affine", stack.affine).astype(float)
    elif stored := facts.get(PLACEMENT):
        matrix = (np.array(stored["affine"]) @ _own_matrix(stored))[-size:, -size:]
    else:
        steps, origin = steps_of(stack), facts.get(ORIGIN, {})
        # Without a spacing, micrometres say nothing of pixels.
        shift = translation([origin.get(axis, 0) * bool(steps) for axis in spatial])
        matrix = shift @ np.diag([*(steps.get(axis, 1) for axis in spatial), 1])
    is_affine = matrix.shape == (size, size) and np.isfinite(matrix).all() and np.allclose(matrix[-1], np.eye(size)[-1])
    if not is_affine or np.linalg.matrix_rank(matrix[:-1, :-1]) < size - 1:
        raise InputError(
            f"The affine of {stack.name or 'a stack'} is no invertible {size} x {size} matrix that ends in the row "
            f"{np.eye(size, dtype=int)[-1].tolist()}. Give the one that takes its indices along {spatial} to the world."
        )
    return matrix


def on_finer_pixels(metadata: Mapping[str, Any], steps: Mapping[str, float], factor: int) -> dict[str, Any]:
    """For pixels that are this many times finer along Y and X, and that cover the same field."""
    changed, first = dict(metadata), (1 / factor - 1) / 2  # where the first of them lies among the old ones
    if origin := metadata.get(ORIGIN):
        changed[ORIGIN] = {axis: at + first * steps.get(axis, 0) * (axis in "YX") for axis, at in origin.items()}
    if stored := metadata.get(PLACEMENT):
        own = _own_matrix(stored)
        scale = [*stored["scale"][:-2], *(step / factor for step in stored["scale"][-2:])]
        changed[PLACEMENT] = stored | {
            "scale": scale,
            "translate": (own[:-1, -1] + first * own[:-1, -3:-1].sum(1)).tolist(),
        }
    if FILES in metadata:
        changed[FILES] = [on_finer_pixels(file, steps, factor) for file in metadata[FILES]]
    return changed


def _own_matrix(stored: Mapping[str, Any]) -> Array:
    """That of a layer before its affine."""
    matrix = translation(stored["translate"])
    matrix[:-1, :-1] = np.array(stored["rotate"]) @ _shear_in(stored) @ np.diag(stored["scale"])
    return matrix


def with_skew(stack: Stack, skew: Array) -> dict[str, Any]:
    """Its metadata, with the transform under which napari shows it upright. `skew` is in pixels along Y and X."""
    stored = stack.metadata.get(PLACEMENT) or _plain_placement(stack)
    scale = np.array(stored["scale"])
    upright = np.eye(len(scale))
    upright[-3:, -3:] = shear_of(-skew)
    return stack.metadata | {
        PLACEMENT: stored | {"shear": (_shear_in(stored) @ (upright * scale[:, None] / scale)).tolist()}
    }


def skew_of(stack: Stack) -> Array:
    """By its transform, the pixels that a point moves along Y and X from one plane to the next."""
    axes = world_matrix(stack, "ZYX", stack.metadata)[:3, :3]
    return np.asarray(-np.linalg.lstsq(axes[:, 1:], axes[:, 0])[0])


def without_skew(stack: Stack, skew: Array, corner: Array) -> dict[str, Any]:
    """Its metadata once the planes are moved back. The first pixel is then the one at `corner` of the first plane."""
    metadata, steps = with_skew(stack, -skew), steps_of(stack)
    stored = metadata.pop(PLACEMENT)
    own = _own_matrix(stored)
    origin = own[:-1, -1] + own[:-1, -3:-1] @ corner
    if steps:
        metadata[ORIGIN] = dict(zip("ZYX", origin[-3:].tolist(), strict=True))
    linear = (np.array(stored["affine"]) @ own)[-4:-1, -4:-1]
    is_plain = np.allclose(linear, np.diag([steps.get(axis, 1) for axis in "ZYX"]), atol=1e-3 * np.abs(linear).max())
    return metadata if is_plain else metadata | {PLACEMENT: stored | {"translate": origin.tolist()}}


def _plain_placement(stack: Stack) -> dict[str, Any]:
    lengths, steps = dict(zip(str(stack.axes), stack.data.shape, strict=True)), steps_of(stack)
    is_split = 1 < lengths.get("C", 1) <= MOST_LAYERS
    axes = [axis for axis in "TCZYX" if axis in lengths and not (axis == "C" and is_split)]
    return {
        "scale": [steps.get(axis, 1.0) for axis in axes],
        "translate": [stack.metadata.get(ORIGIN, {}).get(axis, 0.0) * (axis in steps) for axis in axes],
        "rotate": np.eye(len(axes)).tolist(),
        "shear": np.eye(len(axes)).tolist(),
        "affine": np.eye(len(axes) + 1).tolist(),
        "units": ["micrometer" if axis in steps else "pixel" for axis in axes],
    }


def _shear_in(stored: Mapping[str, Any]) -> Array:
    """napari lists a shear's upper triangle, or else gives its matrix."""
    given = np.array(stored["shear"])
    if given.ndim == 2:
        return given
    shear = np.eye(len(stored["scale"]))
    shear[np.triu_indices(len(shear), 1)] = given
    return shear
