"""Converting values to the type of a file, and telling what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Array, thinned

# An image is refused if it is left with a range of fewer steps of its type than this.
_LEAST_RANGE = 4
# A channel has lost its faint detail if its values lie fewer steps than this from their median, on average.
_LEAST_DEVIATION = 1
# Values that differ by under this many steps of their own type are constant, but for the solver's rounding.
_JITTER = 100


@dataclass(frozen=True)
class Loss:
    """What a conversion did to one channel's part of one block."""

    channel: int
    count: int
    clipped: int
    changed: bool
    low: float
    high: float
    deviation: float  # the mean distance from the median


def converted(values: Array, dtype: np.dtype[np.generic]) -> tuple[Array, int]:
    """`values` in another type, and how many of them that type could not hold. NaN becomes the integer 0."""
    if np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False), 0
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            held = values.astype(dtype)
        return held, int(np.count_nonzero(np.isinf(held) & np.isfinite(values)))
    whole = np.rint(values, dtype=np.float64)
    limits = np.iinfo(dtype.name)
    held = np.nan_to_num(whole).clip(limits.min, np.nextafter(limits.max + 1.0, 0))
    return held.astype(dtype), int(np.count_nonzero(np.floor(held) != whole))


def with_losses(
    values: Array, dtype: np.dtype[Any], channel_axis: int | None = None, first_channel: int = 0
) -> tuple[Array, list[Loss]]:
    if np.can_cast(values.dtype, dtype):
        return converted(values, dtype)[0], []
    parts, losses = [], []
    for channel, part in enumerate([values] if channel_axis is None else np.moveaxis(values, channel_axis, 0)):
        held, clipped = converted(part, dtype)
        finite = part[np.isfinite(part)].astype(np.float64)
        finite = finite if finite.size else np.zeros(1)
        sample = thinned(finite)
        changed = not np.array_equal(held, part, equal_nan=True)
        spread = float(finite.min()), float(finite.max()), float(np.abs(sample - np.median(sample)).mean())
        parts.append(held)
        losses.append(Loss(first_channel + channel, part.size, clipped, changed, *spread))
    return parts[0] if channel_axis is None else np.stack(parts, channel_axis), losses


def sentences_on(losses: Sequence[Loss], given: np.dtype[Any], dtype: np.dtype[Any]) -> list[str]:
    """What the conversion of a whole image has lost. If that is all that it showed, it is refused."""
    keeping = "A float64 file keeps them." if dtype.kind == "f" else "A float32 file keeps them."
    if _is_altered(losses, given) and _steps_in_range(losses, dtype) < _LEAST_RANGE:
        low, high = _range_of(losses)
        raise InputError(
            f"As {dtype}, the values from {low:.3g} to {high:.3g} would be flattened, since they are rounded and "
            f"clipped, but never scaled. {keeping} Or scale the image to the range of {dtype} first."
        )
    sentences = []
    if clipped := sum(loss.clipped for loss in losses):
        sentences.append(f"{clipped} values were clipped to the range of {dtype}, or were NaN. {keeping}")
    by_channel: dict[int, list[Loss]] = {}
    for loss in losses:
        by_channel.setdefault(loss.channel, []).append(loss)
    faint = [
        channel for channel, own in sorted(by_channel.items()) if _is_altered(own, given) and _is_faint(own, dtype)
    ]
    if faint:
        where = f" in channel {', '.join(map(str, faint))}" if len(by_channel) > 1 else ""
        sentences.append(f"Most values{where} differ by less than one step of {dtype}, and were flattened. {keeping}")
    return sentences


def _range_of(losses: Sequence[Loss]) -> tuple[float, float]:
    return min(loss.low for loss in losses), max(loss.high for loss in losses)


def _is_altered(losses: Sequence[Loss], given: np.dtype[Any]) -> bool:
    """Whether values that differ were changed."""
    if not any(loss.changed for loss in losses):
        return False
    low, high = _range_of(losses)
    return high - low > (_JITTER * _step_at(losses, given) if given.kind == "f" else 0)


def _steps_in_range(losses: Sequence[Loss], dtype: np.dtype[Any]) -> float:
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    low, high = np.clip(_range_of(losses), float(limits.min), float(limits.max))
    return float(high - low) / _step_at(losses, dtype)


def _is_faint(losses: Sequence[Loss], dtype: np.dtype[Any]) -> bool:
    deviation = np.average([loss.deviation for loss in losses], weights=[loss.count for loss in losses])
    return bool(deviation < _LEAST_DEVIATION * _step_at(losses, dtype))


def _step_at(losses: Sequence[Loss], dtype: np.dtype[Any]) -> float:
    """Between neighbouring values of this type, at the largest of these."""
    if dtype.kind != "f":
        return 1.0
    limits, largest = np.finfo(dtype), max(map(abs, _range_of(losses)))
    return max(float(limits.eps) * min(largest, float(limits.max)), float(limits.smallest_subnormal))
