"""Small pieces of Qt that the panels share."""

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QToolTip,
    QVBoxLayout,
    QWidget,
)

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs

_SCROLL_BAR, _WIDEST_LIST = 24, 700
_TABLE_HEIGHT, _WIDEST_COLUMN, _MEASURED_ROWS = 220, 240, 20


class _WholeNames(QObject):
    """A narrow box cuts long names, so its list is as wide as they are, and its tooltip begins with the chosen one."""

    def eventFilter(self, box: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.MouseButtonPress:
            box.view().setMinimumWidth(min(box.view().sizeHintForColumn(0) + _SCROLL_BAR, _WIDEST_LIST))
        if event.type() == QEvent.Type.ToolTip:
            QToolTip.showText(event.globalPos(), f"<b>{escape(box.currentText())}</b><br>{escape(box.toolTip())}", box)
            return True
        return False


class Rows(QWidget):
    """Labelled controls that shrink with the dock. It keeps the magicgui widgets alive that it is given."""

    def __init__(self) -> None:
        super().__init__()
        self.form = QFormLayout(self)
        self._kept = list[Any]()
        self.form.setContentsMargins(0, 0, 0, 0)
        self.form.setVerticalSpacing(4)
        self.form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, label: str | None, *controls: Any) -> None:
        """Without a label, the controls take the whole row."""
        self._kept += controls
        natives = [getattr(control, "native", control) for control in controls]
        for native in natives:
            if isinstance(native, QComboBox):  # or a long layer name would widen the dock
                native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
                native.setMinimumContentsLength(4)
                native.installEventFilter(_WholeNames(native))
                native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        row = QHBoxLayout()
        row.setSpacing(5)
        for native in natives:
            row.addWidget(native)
        if label is None:
            self.form.addRow(row)
            return
        text = QLabel(label)
        text.setToolTip(natives[0].toolTip())
        self.form.addRow(text, row)


class Fold(QWidget):
    """A heading that shows and hides its content. superqt's keeps one height, but these forms grow and shrink."""

    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self.heading = QPushButton()
        self._title = title
        self._content = content
        self.heading.setStyleSheet("text-align: left; background: transparent; border: none; padding: 2px 0")
        self.heading.clicked.connect(lambda: self.unfold(content.isHidden()))
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addWidget(self.heading)
        column.addWidget(content)
        self.unfold(False)

    def unfold(self, shown: bool = True) -> None:
        self.heading.setText(f"{'▾' if shown else '▸'} {self._title}")
        self._content.setVisible(shown)


class Table(QTableWidget):
    """Text to look at. A cell's tooltip has all of it."""

    def begin(self, names: Sequence[str]) -> None:
        self.setRowCount(0)
        self.setColumnCount(len(names))
        self.setHorizontalHeaderLabels(names)
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setWordWrap(False)
        self.setMinimumHeight(_TABLE_HEIGHT)
        self.verticalHeader().hide()
        self.horizontalHeader().setMaximumSectionSize(_WIDEST_COLUMN)

    def add_row(self, cells: Sequence[str]) -> None:
        row = self.rowCount()
        self.insertRow(row)
        for column, text in enumerate(cells):
            item = QTableWidgetItem(text)
            item.setToolTip(f"<p>{escape(text)}</p>")
            self.setItem(row, column, item)
        if row < _MEASURED_ROWS:
            self.resizeColumnsToContents()


def sentences(text: str = "") -> QLabel:
    """A label that wraps, and shows its text as it is, since names from files may look like HTML."""
    label = QLabel(text)
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)  # or a long path would widen the dock
    return label


def thumbnail(psf: Array, side: int) -> QPixmap:
    plane = psf.reshape(-1, *psf.shape[-2:]).max(0).clip(0)
    square = psfs.resized(plane, (max(*plane.shape, 9) | 1,) * 2)
    colours = ensure_colormap("inferno").map(np.sqrt(square / (square.max() or 1)).ravel())
    pixels = np.ascontiguousarray(255 * colours, np.uint8)
    image = QImage(pixels.tobytes(), len(square), len(square), QImage.Format.Format_RGBA8888).copy()
    return QPixmap.fromImage(image).scaled(side, side)


def ask_to_save(parent: QWidget, name: str, kinds: str, save: Callable[[Path, bool], None]) -> None:
    """`save` gets the path, and whether the dialog has asked before replacing that very file."""
    chosen = QFileDialog.getSaveFileName(parent, "Save", name, kinds)[0]
    if not chosen:
        return
    path = Path(chosen)
    if path.suffix:
        save(path, True)
    else:
        save(path.with_suffix(".ome.tif" if name.endswith(".ome.tif") else Path(name).suffix), False)
