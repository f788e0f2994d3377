"""What the panels share: a column that scrolls, a runner, and choices of layers that follow the viewer."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import napari
from magicgui.widgets import ComboBox, PushButton
from napari.layers import Image, Layer
from qtpy.QtCore import QSize, Qt, QTimer
from qtpy.QtOpenGLWidgets import QOpenGLWidget
from qtpy.QtWidgets import QFrame, QScrollArea, QVBoxLayout, QWidget

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.widgets.parts import Fold
from napari_blinddeconv.gui.widgets.runner import Runner

_WIDTH = 310


class Panel(QScrollArea):
    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.runner = Runner()
        self.folds: dict[str, Fold] = {}
        self.inputs: list[QWidget] = []  # disabled while a task runs
        self._choices: list[ComboBox] = []
        content = QWidget()
        self.column = QVBoxLayout(content)
        self.column.setContentsMargins(6, 4, 6, 4)
        self.column.setSpacing(4)
        self.column.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setMinimumWidth(_WIDTH)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.moved, events.renamed):
            event.connect(self._follow_layers)
        events.removing.connect(self._before_removal)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH, 2000)  # as much of the window's height as there is

    def layer_choice(self, tooltip: str, fits: Callable[[Layer], bool], optional: bool = False) -> ComboBox:
        def choices(_: object) -> list[tuple[str, Layer]]:
            return [(layer.name, layer) for layer in self.viewer.layers if fits(layer)]

        choice = ComboBox(choices=choices, nullable=optional, tooltip=tooltip)
        self._choices.append(choice)
        return choice

    def reveal(self, widget: QWidget) -> None:
        """Scroll to a control once the layout has made room for it."""
        QTimer.singleShot(0, widget, lambda: self.ensureWidgetVisible(widget, 0, 120))

    def button(self, text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
        def act() -> None:
            with self.runner.explaining():
                action()

        made = PushButton(text=text, tooltip=tooltip)
        made.clicked.connect(act)
        return made

    def fold(self, title: str, content: QWidget) -> None:
        self.folds[title] = Fold(title, content)
        self.column.addWidget(self.folds[title])

    def deconvolver(self) -> Any:
        """The Deconvolve panel, which is opened if it is not yet."""
        dock, widget = self.viewer.window.add_plugin_dock_widget("napari-blinddeconv", "Deconvolve", tabify=True)
        dock.show()
        dock.raise_()
        return widget.panel

    def discard(self, layers: Iterable[Layer | None]) -> None:
        for layer in layers:
            if layer is not None and layer in self.viewer.layers:
                self.viewer.layers.remove(layer)

    def _before_removal(self, _: object) -> None:
        with suppress(RuntimeError):
            make_current(self)

    def _follow_layers(self, _: object) -> None:
        with suppress(RuntimeError):  # Qt has deleted the panel, but Python still holds it
            for choice in self._choices:
                choice.reset_choices()


def make_current(inside: Any) -> None:
    """napari frees a layer's textures in whichever OpenGL context is current, and the wrong one crashes Mesa."""
    while inside.parentWidget() is not None:
        inside = inside.parentWidget()
    for canvas in inside.findChildren(QOpenGLWidget):
        canvas.makeCurrent()


def is_picture(layer: Layer) -> bool:
    """An image that is neither a PSF nor a temporary layer, such as a preview. Those have the kind "passing"."""
    return isinstance(layer, Image) and layer.metadata.get("kind") not in ("psf", "passing")


def is_image(layer: Layer) -> bool:
    return isinstance(layer, Image) and layer.metadata.get("kind") != "passing"


def required(choice: ComboBox, what: str = "image") -> Any:
    if choice.value is None:
        raise InputError(f"There is no {what} to work on. Open one, or try File > Open Sample > Blind Deconvolution.")
    return choice.value
