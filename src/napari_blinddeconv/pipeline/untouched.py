"""The channels that are passed through as they are."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.pipeline.option_kinds import typed
from napari_blinddeconv.solver.model.parameters import is_number
from napari_blinddeconv.tiling.axes import Layout

Untouched = tuple[int, ...] | str | None

# What microscopes and their users call transmitted light. Some words are in dyes' names too, as in trans-Golgi.
_TRANSMITTED = re.compile(
    r"^(trans|td|phase)[ \d]*$|(?<![a-z])(transmi[a-z]+|bright.?field|phase.?contrast|bf|dic|tl|t.?pmt|esid)(?![a-z])",
    re.IGNORECASE,
)


def checked_channels(name: str, value: Any, layout: Layout) -> Untouched:
    value = typed(value.lower()) if isinstance(value, str) else value
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    numbers, count = np.ravel(value).tolist(), layout.length("C")
    if not all(is_number(n) and n == int(n) and n >= 0 and (n < count or count == 1) for n in numbers):
        raise InputError(f'{name} must be "auto", None, or channels from 0 to {count - 1}, not {value!r}.')
    return tuple(sorted(set(map(int, numbers))))


def channels_in(wanted: Untouched, layout: Layout, metadata: Mapping[str, Any]) -> tuple[int, ...]:
    """Transmitted light goes through focus in another way than fluorescence does, so no PSF describes its stack."""
    names, count = metadata.get("channel_names", ()), layout.length("C")
    if count == 1 or wanted is None:
        return ()
    if isinstance(wanted, tuple):
        return wanted
    if "Z" not in layout.axes or len(names) != count:
        return ()
    named = tuple(channel for channel, name in enumerate(names) if _TRANSMITTED.search(str(name)))
    return named if len(named) < count else ()  # a word that all have is the experiment's name
