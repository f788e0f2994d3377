"""Where a stack's pixels lie in space, by what its file or its layer says."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import FILES, ORIGIN, PLACEMENT, Stack, steps_of
from napari_blinddeconv.solver.arrays import Array, numeric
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
    """That of a layer before its affine. napari lists a shear's upper triangle, or else gives its matrix."""
    matrix, shear = translation(stored["translate"]), np.array(stored["shear"])
    if shear.ndim == 1:
        listed, shear = shear, np.eye(len(stored["scale"]))
        shear[np.triu_indices(len(shear), 1)] = listed
    matrix[:-1, :-1] = np.array(stored["rotate"]) @ shear @ np.diag(stored["scale"])
    return matrix
