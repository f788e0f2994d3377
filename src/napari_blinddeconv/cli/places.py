"""The files that the command is given, as a shell would have expanded them."""

import glob
import os
import re
from pathlib import Path

from napari_blinddeconv.io import urls


def expanded(word: str) -> list[str]:
    """The shells of Windows leave `~`, `*` and `?` to the program. Brackets are no wildcards there."""
    if urls.url_of(word) or os.path.lexists(word):
        return [word]
    name = str(Path(word).expanduser()) if re.match(r"~([/\\]|$)", word) else word
    if not re.search("[*?]", name):
        return [name]
    from natsort import natsorted, ns  # most runs have no wildcard

    return natsorted(glob.glob(name.replace("[", "[[]")), alg=ns.IGNORECASE) or [name]  # noqa: PTH207
