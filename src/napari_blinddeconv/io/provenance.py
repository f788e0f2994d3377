"""What this program adds to a file that it writes: JSON, wherever the format has room for text."""

import json
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.stack import Stack

KEY = "blinddeconv"
_FORMAT = 1


def of(stack: Stack) -> dict[str, Any]:
    """The metadata, and the layout, since formats reorder axes and drop those of length 1."""
    layout = {"axes": stack.axes, "shape": stack.data.shape, "spacing": stack.spacing}
    try:
        return dict(json.loads(json.dumps({**stack.metadata, "format": _FORMAT, "layout": layout}, default=_plain)))
    except (TypeError, ValueError) as error:
        raise InputError(f"The metadata cannot be saved: {error}. Keep to text, numbers, lists and dicts.") from error


def as_text(stack: Stack) -> str:
    return json.dumps({KEY: of(stack)})


def only_kind(kind: str) -> str:
    return json.dumps({KEY: {"format": _FORMAT, "kind": kind}})


def from_text(text: object) -> dict[str, Any]:
    try:
        return dict(json.loads(str(text))[KEY])
    except (ValueError, KeyError, TypeError, RecursionError):  # some other program's text
        return {}


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"it holds a {type(value).__name__}")
    return value.tolist()
