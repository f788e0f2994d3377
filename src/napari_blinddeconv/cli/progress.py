"""The command's progress: a bar in a terminal, and a few plain lines in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from napari_blinddeconv.errors import printable
from napari_blinddeconv.pipeline.progress import Listener, Progress, worded

# A log gets a line when a stage begins, and then at most this many more.
_LINES = 3


@contextmanager
def shown_progress(name: str, quiet: bool) -> Iterator[Listener]:
    if not quiet and not sys.stderr.isatty():
        yield _lines(name)
        return
    with tqdm(total=1.0, desc=name, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}", disable=quiet) as bar:

        def show(progress: Progress) -> None:
            bar.set_description_str(f"{name}: {worded(progress)}", refresh=False)
            bar.n = progress.fraction
            bar.miniters = bar.last_print_n = 0
            bar.update(0)

        yield show


def _lines(name: str) -> Listener:
    said: set[tuple[str, int]] = set()

    def show(progress: Progress) -> None:
        step = progress.stage, int(_LINES * progress.fraction)
        if step not in said:
            said.add(step)
            print(printable(f"{name}: {worded(progress)} ({progress.fraction:.0%})"), file=sys.stderr, flush=True)

    return show
