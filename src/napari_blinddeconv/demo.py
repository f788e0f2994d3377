"""What `scripts/run` shows without arguments. Private.

`python -m napari_blinddeconv.demo` opens a sample in napari; with a folder, it deblurs one into it.
"""

import sys
from pathlib import Path
from typing import Any

from napari_blinddeconv.cli.main import main
from napari_blinddeconv.gui import samples
from napari_blinddeconv.io import pictures

_SETTLED_MS = 200


def open_viewer() -> int:
    import napari

    viewer = napari.Viewer()
    show_sample(viewer)
    napari.run()
    return 0


def show_sample(viewer: Any) -> None:
    """The dock narrows the canvas, so the view is fitted after it is there."""
    from qtpy.QtCore import QTimer

    viewer.window.add_plugin_dock_widget("napari-blinddeconv", "Deconvolve")
    viewer.open_sample("napari-blinddeconv", "stars")
    QTimer.singleShot(_SETTLED_MS, viewer.fit_to_view)


def deblur_into(folder: Path) -> int:
    folder.mkdir(parents=True, exist_ok=True)
    pictures.write(folder / "clock.png", samples.clock()[0][0], ".png", None)
    status = main([str(folder / "clock.png"), "--output", str(folder), "--picture", "--overwrite"])
    if status == 0:
        print(f"Open {folder.resolve() / 'clock_deconvolved_comparison.png'} to see before, after and the PSF.")
    return status


if __name__ == "__main__":
    sys.exit(deblur_into(Path(sys.argv[1])) if sys.argv[1:] else open_viewer())
