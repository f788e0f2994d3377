"""Where the command's own process begins."""

import gc
import io
import signal
import sys

from napari_blinddeconv.lazy.memory import share_one_heap


def start() -> int:
    """Modules live as long as the process, so the garbage collector need not search them, now or at the exit."""
    share_one_heap()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as at a job's time limit; it then tidies up
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a log file's code page lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.disable()
    from napari_blinddeconv.cli.main import main

    gc.freeze()
    gc.enable()
    status = main()
    gc.freeze()
    return status
