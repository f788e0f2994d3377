"""The Deconvolve panel's buttons that save its settings, load them, and copy them as a script."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_blinddeconv.api.recipes import read_recipe
from napari_blinddeconv.gui.layers.scripts import script_for
from napari_blinddeconv.gui.widgets.parts import ask_to_save
from napari_blinddeconv.io import saving
from napari_blinddeconv.pipeline import recipe

if TYPE_CHECKING:
    from napari_blinddeconv.gui.widgets.deconvolve import DeconvolvePanel


class Recipes:
    def __init__(self, panel: "DeconvolvePanel") -> None:
        self._panel = panel
        self.save = panel.button("Save...", "Save these settings as a recipe.", self._save_recipe)
        self.load = panel.button("Load...", "Take the settings from a recipe or a saved result.", self._load_recipe)
        self.copy = panel.button("Copy as Python", "Copy a script that makes the same result.", self._copy_script)

    def _save_recipe(self) -> None:
        text = json.dumps(self._panel.job().checked().unsolved_recipe(), indent=2)

        def save(path: Path, asked: bool) -> None:
            saving.check_writable(path, filter(None, [self._panel.job().stack.path]), asked, "its full name")
            with saving.staged() as stage:
                stage(path).write_text(text)
            self._panel.runner.say(f"Saved {path}")

        ask_to_save(self._panel, "recipe.json", "Recipes (*.json)", save)

    def _load_recipe(self) -> None:
        chosen = QFileDialog.getOpenFileName(
            self._panel, "Load", "", "Recipes and results (*.json *.tif *.tiff *.fits)"
        )[0]
        if chosen:
            saved = read_recipe(chosen)
            self._panel.settings.load(recipe.options_in(saved, dict.fromkeys(recipe.ARRAYS, True), True))
            words = {"psf": "a PSF", "exclude": "a mask", "region": "a region"}
            needed = " and ".join(word for name, word in words.items() if name in saved.get("arrays", ()))
            self._panel.runner.say(
                f"Loaded {chosen}", needed and f"It was made with {needed}, which a recipe does not hold."
            )

    def _copy_script(self) -> None:
        QApplication.clipboard().setText(script_for(self._panel.runs()))
        self._panel.runner.say("The script is on the clipboard. Paste it into napari's console, or into a file.")
