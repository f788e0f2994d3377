"""Telling a URL from a path."""

import os
import re
from pathlib import Path
from urllib.parse import unquote


def url_of(place: str | os.PathLike[str]) -> str | None:
    """Also of a `Path`, which has made one slash of the two."""
    text = place if isinstance(place, str) else Path(place).as_posix()
    found = re.fullmatch(r"([a-z][a-z0-9+.-]+):/+(.+)", text, re.IGNORECASE)
    return found and f"{found[1].lower()}://{found[2]}"


def as_path(place: str | os.PathLike[str]) -> Path:
    """A path as it is. Of a URL, only the last name, which holds no password or token."""
    if url := url_of(place):
        address = re.sub(r"[?#][^/]*=.*|[?#][^/]*$", "", url).rstrip("/")
        return Path(Path(unquote(address.rpartition("/")[2].rpartition("@")[2])).name)
    return Path(place).expanduser()
