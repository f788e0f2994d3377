"""What `scripts/run` shows without arguments. Private.

`python -m napari_blinddeconv.demo` opens a sample in napari; with a folder, it restores the real ones into it.
"""

import sys
from pathlib import Path
from typing import Any

from napari_blinddeconv.cli.main import main
from napari_blinddeconv.gui import samples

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
    viewer.open_sample("napari-blinddeconv", "nuclei")
    QTimer.singleShot(_SETTLED_MS, viewer.fit_to_view)


def deblur_into(folder: Path) -> int:
    inputs = [str(samples.RECORDINGS / name) for name in ("nuclei.png", "mitosis.tif")]
    status = main([*inputs, "--output", f"{folder}/", "--picture", "--overwrite", "--quiet"])
    if status == 0:
        print(
            "Open these to see before, after and the PSF:", *sorted(folder.resolve().glob("*_comparison.png")), sep="\n"
        )
    return status


if __name__ == "__main__":
    sys.exit(deblur_into(Path(sys.argv[1])) if sys.argv[1:] else open_viewer())
