"""Checking the counts in a FITS file's headers, over which astropy would loop before it looks at the file's length."""

import math
import re
from typing import IO

from napari_blinddeconv.errors import DamageError

BLOCK, _CARD = 2880, 80
_MOST = 999  # axes or columns, by the standard
_COUNT = re.compile(rb"(Z?NAXIS\d*|TFIELDS|BITPIX|PCOUNT|GCOUNT) *= *([-+]?\d+)")


def check_counts(file: IO[bytes]) -> None:
    while (counts := _next_header(file)) is not None:
        for name in ("NAXIS", "ZNAXIS", "TFIELDS"):
            if not 0 <= counts.get(name, 0) <= _MOST:
                raise DamageError(f"its header claims the impossible size {name} = {counts[name]}")
        sides = [counts.get(f"NAXIS{number}", 0) for number in range(1, counts.get("NAXIS", 0) + 1)]
        values = counts.get("GCOUNT", 1) * (counts.get("PCOUNT", 0) + math.prod(sides)) if sides else 0
        size = values * abs(counts.get("BITPIX", 8)) // 8
        if not 0 <= size < 2**62:
            raise DamageError(f"its header claims the impossible size {' x '.join(map(str, sides[:12]))}")
        try:
            file.seek(math.ceil(size / BLOCK) * BLOCK, 1)
        except OSError:  # further than any file reaches, which the check of its length then says
            return


def _next_header(file: IO[bytes]) -> dict[str, int] | None:
    counts: dict[str, int] = {}
    block = file.read(BLOCK)
    if not block.startswith((b"SIMPLE", b"XTENSION")):
        return None
    while block:
        for start in range(0, len(block), _CARD):
            if block[start : start + 8] == b"END     ":
                return counts
            if found := _COUNT.match(block[start : start + _CARD]):
                counts.setdefault(found[1].decode(), int(found[2]))
        block = file.read(BLOCK)
    return None
