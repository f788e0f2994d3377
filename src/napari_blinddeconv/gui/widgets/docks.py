"""What the manifest names. Checking it imports this module, perhaps without a Qt binding, so the panels load late."""

import importlib
from typing import Any, ClassVar

import napari
from magicgui.widgets import Container


class _Dock(Container[Any]):
    home: ClassVar[tuple[str, str]]  # the panel's module and class

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        module_name, class_name = self.home
        module = importlib.import_module(f"{__package__}.{module_name}")
        self.panel = getattr(module, class_name)(napari_viewer)
        self.native.layout().addWidget(self.panel)
        self.native_parent_changed.connect(self._stop_if_closed)
        importlib.import_module(f"{__package__}.warming").compile_in_background()

    def _stop_if_closed(self) -> None:
        if self.native.parent() is None:
            self.panel.runner.cancel()


class DeconvolveWidget(_Dock):
    home = "deconvolve", "DeconvolvePanel"


class PsfWidget(_Dock):
    home = "psf", "PsfPanel"


class CompareWidget(_Dock):
    home = "compare", "ComparePanel"


class BatchWidget(_Dock):
    home = "batch", "BatchPanel"
