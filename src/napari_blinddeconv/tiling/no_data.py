"""The values by which files mark a pixel that has no data: those at either end of their float type's range."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array

# Programs round the largest float32 in many ways, down to 1e38. A float64 file may have either type's.
_FLOAT32_MARKS = np.float64(0.99e38), np.float64(3.41e38)
_LEAST_FLOAT64_MARK = np.float64(1e307)


def as_nan(values: Array) -> Array:
    if values.dtype.kind != "f" or not values.size:
        return values
    least, most = _FLOAT32_MARKS
    lowest = np.finfo(values.dtype).min
    if max(lowest, -least) < np.fmin.reduce(values, None) and np.fmax.reduce(values, None) < least:
        return values
    size = np.abs(values)
    is_mark = (
        (values == lowest) | ((size >= least) & (size <= most)) | ((size >= _LEAST_FLOAT64_MARK) & (size < np.inf))
    )
    return np.where(is_mark, np.nan, values)
