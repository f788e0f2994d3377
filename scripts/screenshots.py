"""Take the manual's screenshots from the real widgets, in a window of 1280 x 800: python scripts/screenshots.py

With a folder, it saves every view in both themes there instead.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

PLUGIN = "napari-blinddeconv"
MANUAL = {"deconvolve": "dark", "psf": "dark", "compare": "light"}


def main() -> None:
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    chosen = viewer.theme
    for name in views(viewer):
        for theme in ("dark", "light") if sys.argv[1:] else filter(None, [MANUAL.get(name)]):
            viewer.theme = theme
            settle()
            picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")
            picture.save(folder / f"{name}{f'_{theme}' if sys.argv[1:] else ''}.jpg", quality=85)
    viewer.theme = chosen
    viewer.close()


def views(viewer: napari.Viewer) -> Iterator[str]:
    """Set the viewer up for each picture, and yield its name."""
    viewer.open_sample(PLUGIN, "stars")
    panel = opened(viewer, "Deconvolve")
    yield "first"
    press(panel, panel.marking.new_mask)
    press(panel, panel.run)
    viewer.layers.move(viewer.layers.index("stars mask"), len(viewer.layers))
    panel.before_after.swipe.value = 50
    viewer.fit_to_view()
    yield "deconvolve"
    for title, fold in panel.folds.items():
        fold.unfold()
        settle()
        panel.ensureWidgetVisible(fold)
        yield title.split()[0].lower()
        fold.unfold(False)

    viewer.layers.clear()
    viewer.open_sample(PLUGIN, "stack")
    viewer.dims.set_current_step(0, 18)
    panel.run.native.click()
    settle(2)
    yield "running"
    press(panel, None)
    press(panel, panel.outcome.psf_layers[0])
    psf = opened(viewer, "PSF")
    viewer.fit_to_view()
    yield "psf"
    psf.folds["Make a PSF"].unfold()
    settle()
    psf.ensureWidgetVisible(psf.maker.make.native)
    yield "make"

    viewer.layers.clear()
    viewer.open_sample(PLUGIN, "stars")
    viewer.scene.camera.zoom *= 2
    compare = opened(viewer, "Compare")
    press(compare, compare.compare)
    yield "compare"


def opened(viewer: napari.Viewer, name: str) -> Any:
    dock, widget = viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)
    dock.raise_()
    settle()
    return widget.panel


def press(panel: Any, button: Any) -> None:
    if button is not None:
        button.native.click()
    while panel.runner.busy:
        settle(0.1)


def settle(seconds: float = 0.4) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        QApplication.processEvents()
        time.sleep(0.01)


if __name__ == "__main__":
    main()
