"""Microscopes that the user has saved: a pixel size and optics under a name."""

import json
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtCore import QStandardPaths
from qtpy.QtWidgets import QInputDialog

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.gui.widgets.settings import Settings
from napari_blinddeconv.io import staging
from napari_blinddeconv.io.protection import Inputs, Permission
from napari_blinddeconv.pipeline.options import checked_optics, optics_by_channel

FORMAT = 1


def stored_at() -> Path:
    folder = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericConfigLocation)
    return Path(folder, "napari-blinddeconv", "microscopes.json")


def saved() -> dict[str, dict[str, Any]]:
    path = stored_at()
    if not path.exists():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError(f"it has format {stored['format']!r}, and this version reads format {FORMAT}")
        return {
            name: {"spacing": each["spacing"], "optics": dict(each["optics"])}
            for name, each in stored["microscopes"].items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The saved microscopes in {path} cannot be read: {error}. Mend or remove it.") from error


class Presets(Rows):
    def __init__(self, panel: Panel, settings: Settings) -> None:
        super().__init__()
        self._panel, self._settings = panel, settings
        self._known: dict[str, dict[str, Any]] = {}
        with panel.runner.explaining():
            self._known = saved()
        tooltip = "Fill in the pixel size and the optics of a microscope that you saved."
        self.choice = ComboBox(choices=lambda _: sorted(self._known), nullable=True, tooltip=tooltip)
        self.save = panel.button("Save…", "Save the pixel size and the optics under a name.", self._save)
        self.choice.changed.connect(self._apply)
        self.add("Microscope", self.choice, self.save)

    def _apply(self) -> None:
        if (preset := self._known.get(self.choice.value)) is not None:
            spacing, count = preset["spacing"], 2 + ("Z" in (self._settings.axes.value or ""))
            if spacing is not None:
                self._settings.controls["spacing"].value = spacing[-count:] if isinstance(spacing, list) else spacing
            self._settings.optics.value = preset["optics"]

    def _save(self) -> None:
        spacing, optics = self._settings.controls["spacing"].value, self._settings.optics.value
        by_channel = optics_by_channel(optics)
        for own in by_channel if isinstance(by_channel, list) else [optics]:
            checked_optics(own)
        if isinstance(spacing, str) or not (spacing or optics):
            raise InputError("There is no microscope to save. Type its pixel size as numbers, or its optics.")
        known = saved()
        name, accepted = QInputDialog.getText(self, "Save the microscope", "Name", text=self.choice.value or "")
        if not (accepted and name.strip()):
            return
        name = name.strip()
        if name in known and name != self.choice.value:
            raise InputError(f"There is a microscope named {name} already. Choose it first to change it.")
        microscopes = known | {name: {"spacing": spacing, "optics": optics}}
        text = json.dumps({"format": FORMAT, "microscopes": microscopes}, indent=2)
        staging.write_text(stored_at(), text, Permission(Inputs(), overwrite=True))
        self._known = saved()
        self.choice.reset_choices()
        self.choice.value = name
        self._panel.runner.say(f"Saved the microscope {name}.")
