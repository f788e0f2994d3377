"""The Deconvolve panel's buttons that save its settings, load them, and copy them as a script."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication, QFileDialog

from napari_blinddeconv.api.recipes import read_recipe
from napari_blinddeconv.gui.layers.job import LayerJob
from napari_blinddeconv.gui.layers.scripts import script_for
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import ask_to_save
from napari_blinddeconv.gui.widgets.settings import Settings
from napari_blinddeconv.io import staging
from napari_blinddeconv.io.protection import Inputs, Permission
from napari_blinddeconv.pipeline import recipe

_ARRAY_WORDS = {"psf": "a PSF", "exclude": "a mask", "region": "a region"}


class Recipes:
    """`job` gives what the panel would run on the chosen layer, and `call` the arguments of its whole run."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        job: Callable[[], LayerJob],
        call: Callable[[], tuple[Any, dict[str, Any]]],
    ) -> None:
        self._panel = panel
        self._settings = settings
        self._job = job
        self._call = call
        self.save = panel.button("Save…", "Save these settings as a recipe.", self._save_recipe)
        self.load = panel.button("Load…", "Take the settings from a recipe or a saved result.", self._load_recipe)
        self.copy = panel.button("Copy as Python", "Copy a script that makes the same result.", self._copy_script)

    def _save_recipe(self) -> None:
        text = json.dumps(self._job().checked().unsolved_recipe(), indent=2)

        def save(path: Path, asked: bool) -> None:
            staging.write_text(path, text, Permission(Inputs(self._job().inputs), asked, "its full name"))
            self._panel.runner.say(f"Saved {path}")

        ask_to_save(self._panel, "recipe.json", "Recipes (*.json)", save)

    def _load_recipe(self) -> None:
        kinds = "Recipes and results (*.json *.tif *.tiff *.fits)"
        chosen, _ = QFileDialog.getOpenFileName(self._panel, "Load", "", kinds)
        if not chosen:
            return
        saved = read_recipe(chosen)
        arrays = dict.fromkeys(recipe.ARRAYS, True)  # the user chooses them after loading
        self._settings.load(recipe.options_in(saved, arrays, described=True))
        lines = [f"Loaded {chosen}"]
        needed = [word for name, word in _ARRAY_WORDS.items() if name in saved.get("arrays", ())]
        if needed:
            lines.append(f"It was made with {' and '.join(needed)}, which a recipe does not hold.")
        self._panel.runner.say(*lines)

    def _copy_script(self) -> None:
        QApplication.clipboard().setText(script_for(*self._call()))
        self._panel.runner.say("The script is on the clipboard. Paste it into napari's console, or into a file.")
