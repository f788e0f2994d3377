"""The Batch panel: a folder or a plate, with the settings of the Deconvolve panel."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit
from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]

from napari_blinddeconv.batch import table
from napari_blinddeconv.batch.destinations import SUFFIXES, Destinations
from napari_blinddeconv.batch.inputs import in_folder
from napari_blinddeconv.batch.running import Batch, Turn, Voice
from napari_blinddeconv.batch.saving import Wishes
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import Rows, Table, ask_to_save, sentences
from napari_blinddeconv.io import formats, staging
from napari_blinddeconv.io.protection import Inputs, Permission, output_path
from napari_blinddeconv.pipeline.inputs.from_files import files_behind
from napari_blinddeconv.pipeline.progress import Listener, Progress

_SHARING = [("Shared by like files", None), ("Shared by all", "shared"), ("One for each file", "each")]


class BatchPanel(Panel):
    _row_done = Signal(object)

    def __init__(self, viewer: napari.Viewer) -> None:
        super().__init__(viewer)
        self.rows: list[table.Row] = []
        self._read = Inputs()
        self.source = _folder("A folder of images, a folder with one file for each plane, or an OME-Zarr plate.")
        self.output = _folder("Where the results go. By default a new folder beside the input.")
        self.format = ComboBox(
            choices=[("As the input, or TIFF", None), *((suffix, suffix) for suffix in SUFFIXES)],
            tooltip="The format of the results. In OME-Zarr, a plate comes back as a plate.",
        )
        self.sharing = ComboBox(
            choices=_SHARING,
            tooltip="Results can be compared only if they share their PSFs. Like files state the same pixel size and "
            "optics.",
        )
        self.pictures = CheckBox(text="Pictures", tooltip="Also save before, after and the PSF for each image.")
        self.replace = CheckBox(text="Replace", tooltip="Start afresh. Without it, what is done already is kept.")
        self.settings = self.button(
            "Settings…", "The batch runs with those of the Deconvolve widget.", self.deconvolver
        )
        self.run = self.button("Run", "Restore all the images. A batch that was stopped goes on.", self._start)
        self.save = self.button("Save table…", "Save the table as CSV.", self._save_table)
        self.used = sentences()
        self.table = Table()
        rows = Rows()
        rows.add("Folder", self.source)
        rows.add("Save to", self.output)
        rows.add("Format", self.format)
        rows.add("PSFs", self.sharing)
        rows.add(None, self.pictures, self.replace)
        rows.add(None, self.settings, self.run)
        self._ending = Rows()
        self._ending.add(None, self.table)
        self._ending.add(None, self.save)
        for part in (rows, self.used, self.runner, self._ending):
            self.column.addWidget(part)
        self._ending.hide()
        self.inputs = [rows, self.save.native]
        self._row_done.connect(self._add_row, Qt.ConnectionType.QueuedConnection)

    def _options(self) -> dict[str, Any]:
        """The defaults, unless the Deconvolve widget is open."""
        docked: Iterator[Any] = (getattr(widget, "panel", None) for widget in self.viewer.window.dock_widgets.values())
        return next((panel.for_other_files() for panel in docked if hasattr(panel, "for_other_files")), {})

    def _start(self) -> None:
        if not (typed := self.source.line_edit.value.strip()):
            raise InputError("There is no folder to work on. Choose a folder of images, or an OME-Zarr plate.")
        source, options = Path(typed).expanduser().absolute(), self._options()
        usual = source.with_name(f"{formats.stem(source)}_deconvolved")
        output = output_path(self.output.line_edit.value.strip() or usual).absolute()
        suffix, sharing = self.format.value, self.sharing.value
        pictures, overwrite = self.pictures.value, self.replace.value
        notes: list[str] = []

        def task(progress: Listener) -> None:
            inputs = in_folder(source)
            self._read = Inputs([*map(Path, inputs), *files_behind(options.values())])
            permission = Permission(self._read, overwrite, "the box Replace")
            places = Destinations(output, suffix, permission, picture=pictures, ends_in_slash=True)
            places.check(inputs)
            batch = Batch(inputs, places, Wishes(options), _voice(progress, notes), "all", sharing, resumes=True)
            for row in batch.results():
                self._row_done.emit(row)

        def done(_: object) -> None:
            failed = sum(row.has_failed for row in self.rows)
            counts = f"{len(self.rows) - failed} of {len(self.rows)} images are done, in {output}."
            self.runner.say(counts, "The table says why the others failed." * bool(failed), *notes)
            self.replace.value = False

        self.rows = []
        self.table.begin(table.COLUMNS)
        changed = ", ".join(name.replace("_", " ") for name in options)
        self.used.setText(f"From Deconvolve: {changed}." if changed else "With the default settings.")
        self.runner.start(task, done, self.inputs)

    def _add_row(self, row: table.Row) -> None:
        self.rows.append(row)
        self.table.add_row([Path(row.name).name if Path(row.name).is_absolute() else row.name, *row[1:]])
        self._ending.show()

    def _save_table(self) -> None:
        def save(path: Path, asked: bool) -> None:
            permission = Permission(self._read, asked, "its full name")
            staging.write_text(table.checked_path(path, permission), table.as_csv(self.rows), permission)
            self.runner.say(f"Saved {path}")

        ask_to_save(self, "batch.csv", "Tables (*.csv)", save)


def _folder(tooltip: str) -> FileEdit:
    made = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, nullable=True, tooltip=tooltip)
    made.choose_btn.text = "..."
    return made


def _voice(progress: Listener, notes: list[str]) -> Voice:
    """The table has each image's warnings and errors, so only the notes on the whole batch are kept."""

    @contextmanager
    def progress_of(turn: Turn) -> Iterator[Listener]:
        furthest = 0.0

        def show(report: Progress) -> None:
            nonlocal furthest
            furthest = max(furthest, report.fraction if report.stage == "restore" else 0)
            progress(replace(report, fraction=turn.start + furthest * (turn.end - turn.start), seconds_left=None))

        yield show

    return Voice(
        warn=lambda text: notes.extend([text.removeprefix("Note: ")] * text.startswith("Note: ")),
        tell=lambda _: None,
        progress=progress_of,
        waiting=lambda: progress(Progress(stage="read", fraction=0, psf=np.ones((1, 1)))),
        to_part="choose so under PSFs",
    )
