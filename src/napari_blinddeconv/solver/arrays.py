"""Names for the kinds of array that the solver passes around, and making one from what a user gave."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_blinddeconv.errors import InputError

Array = NDArray[Any]  # float32, unless a docstring says otherwise
Spectrum = NDArray[Any]  # complex64: the half-spectrum of a real array
Mask = NDArray[np.bool_]
Shape = tuple[int, ...]

# So many values give a quantile to a fraction of a percent.
_ENOUGH = 30_000
# Added to a divisor or under a logarithm, this keeps 0 from giving NaN. In standardised units it changes nothing else.
TINY = 1e-20
ROUNDING = 1e-6  # the share of a value that float32 arithmetic may lose
# The median of a unit Gaussian's absolute value, which is also its upper quartile.
MEDIAN_SIZE = 0.6745


def namespace(array: Array) -> Any:
    """The functions for this kind of array: NumPy, or any library that follows the array API, as PyTorch does."""
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def on_host(array: Array) -> Array:
    """As a NumPy array. That of a GPU is copied down."""
    if isinstance(array, np.ndarray):
        return array
    from array_api_compat import to_device

    return np.asarray(to_device(array, "cpu"))


def dot(a: Array, b: Array) -> float:
    """An inner product that starts no BLAS threads, which would compete with ours."""
    if not isinstance(a, np.ndarray):
        return float((a * b).sum())
    rows = np.einsum("...i,...i", a, b)
    return float(rows.sum(dtype=np.float64))


def flat(array: Array, dtype: type) -> Array:
    """As compiled loops take it: of this type, contiguous and writeable. It is a view if it can be."""
    values: Array = np.asarray(array, dtype).ravel()
    return values if values.flags.writeable else values.copy()


def for_loops(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """As compiled loops take them: each array flat, and each spectrum as its real and imaginary parts in turn."""
    converted = list(arguments)
    for index, each in enumerate(arguments):
        if type(each) is np.ndarray:
            converted[index] = each.ravel().view(np.float32) if each.dtype.kind == "c" else each.ravel()
        elif type(each) is tuple:
            converted[index] = for_loops(each)
    return tuple(converted)


def picked(values: Array, where: Mask) -> Array:
    """As `values[where]`, but without a copy if that is all of them. Callers must not change it."""
    return values.ravel() if where.all() else np.asarray(values[where])


def holed(values: Array, usable: Mask) -> Array:
    """With NaN where they are not usable. Callers must not change it."""
    return values if usable.all() else np.where(usable, values, np.float32(np.nan))


def thinned(values: Array, where: Mask | None = None, most: int = _ENOUGH) -> Array:
    """Evenly spaced ones of the values, about `most` at most, which tell a quantile as well as all of them do."""
    if where is None or where.all():
        return values.ravel()[:: _step(values.size, most, values.shape[-1])].copy()
    return values.take(thinned_indices(where, most))


def thinned_indices(where: Mask, most: int) -> Array:
    """The flat indices of the values that `thinned` takes."""
    step = _step(int(np.count_nonzero(where)), most, where.shape[-1])
    some = step * np.flatnonzero(np.ascontiguousarray(where.ravel()[::step]))  # which is searched several times faster
    return some if some.size else np.flatnonzero(where)


def _step(count: int, most: int, width: int) -> int:
    step = 1 + count // most
    while math.gcd(step, 2 * width) > 1:  # or whole columns would be skipped
        step += 1
    return step


def quantile(values: Array, share: float, where: Mask | None = None) -> float:
    """Of the `thinned` values, which must be finite."""
    return exact_quantile(thinned(values, where), share)


def exact_quantile(values: Array, share: float) -> float:
    """Of a row of finite values. `np.quantile` and `np.median` are several times slower."""
    lower, fraction = divmod(share * (values.size - 1), 1)
    ranked = np.partition(values, int(lower))
    below = float(ranked[int(lower)])
    return below + fraction * (float(ranked[int(lower) + 1 :].min()) - below) if fraction else below


def median_of_finite(values: Array) -> Array:
    """Along the last axis, and NaN where there is none. `np.nanmedian` is many times slower."""
    ranked, counts = np.sort(values), np.count_nonzero(np.isfinite(values), -1, keepdims=True)
    lower, upper = (np.take_along_axis(ranked, middle, -1)[..., 0] for middle in ((counts - 1) // 2, counts // 2))
    return np.asarray((lower + upper) / 2)


def numeric(name: str, value: object) -> Array:
    """`value` as a real array of any type. The hidden entries of a masked array become NaN."""
    if isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be an array, not a path. Read the file first, or use the blinddeconv command.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be read as an array: {error}") from error
    if array.dtype.kind not in "biuf":
        found = f"a {type(value).__name__}" if array.ndim == 0 else f"the type {array.dtype}"
        raise InputError(f"{name} must be an array of real numbers, but it is {found}. Convert it to floats first.")
    return np.where(value.mask, np.nan, array) if isinstance(value, np.ma.MaskedArray) else array


def squares(image: Array, side: int) -> Array:
    """A row for each whole square of this side, in reading order."""
    rows, columns = (n // side for n in image.shape)
    blocks = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return np.asarray(blocks.swapaxes(1, 2).reshape(rows * columns, -1))
