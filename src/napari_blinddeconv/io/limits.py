"""The sizes that a header may claim. They are checked before anything is allocated."""

import math
from collections.abc import Sequence

from napari_blinddeconv.errors import DamageError

_LONGEST_AXIS = 2**24
_MOST_VALUES = 2**44
_MOST_AXES = 12
# A strip, a tile or a chunk is decoded whole.
_LARGEST_PIECE = 2**32


def check_shape(shape: Sequence[int]) -> None:
    if len(shape) > _MOST_AXES or not all(0 < n <= _LONGEST_AXIS for n in shape) or math.prod(shape) > _MOST_VALUES:
        raise DamageError(f"its header claims the impossible size {' x '.join(map(str, shape[:_MOST_AXES]))}")


def check_held(needed: int, held: int) -> None:
    if needed > held:
        raise DamageError(
            f"it is truncated (cut short), or its header claims an impossible size: {needed:,} bytes, in {held:,}"
        )


def check_piece(decoded: int, stored: int | None = None, most_ratio: float = 40_000) -> None:
    """No lossless codec in use packs more than about 33,000 bytes into one."""
    if decoded > _LARGEST_PIECE or (stored and decoded > most_ratio * stored + 2**26):
        raise DamageError(f"its header claims an impossible size: {decoded:,} bytes in one piece")
