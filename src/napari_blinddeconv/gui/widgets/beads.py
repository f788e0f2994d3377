"""What a slide of beads gave: the beads as points on it, and the table of their widths."""

from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Points

from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.files import save_table
from napari_blinddeconv.gui.widgets.panel import Panel
from napari_blinddeconv.gui.widgets.parts import Rows, Table, ask_to_save, sentences
from napari_blinddeconv.pipeline.messages import by, by_channel
from napari_blinddeconv.pipeline.results import PsfEstimate

# A bead's circle is this many FWHMs across.
_CIRCLE = 5


class Beads(Rows):
    def __init__(self, panel: Panel) -> None:
        super().__init__()
        self._panel = panel
        self._found: PsfEstimate | None = None
        self.summary = sentences()
        self.table = Table()
        self.save = panel.button("Save table…", "Save each bead's position and widths as CSV.", self._save)
        for part in (self.summary, self.table, self.save):
            self.add(None, part)
        self.hide()

    def show_found(self, found: PsfEstimate, slide: Image, axes: str) -> None:
        """`axes` are those of the slide's layer."""
        self._found, beads = found, found.beads
        name = f"{slide.metadata.get('channel_of', slide.name)} beads"
        self._panel.discard([layer for layer in self._panel.viewer.layers if layer.name == name])
        points = self._panel.viewer.add_layer(_points(found, slide, axes, name))
        if len(beads):  # the sliders go to the brightest
            self._panel.viewer.dims.set_point(range(-points.ndim, 0), points.data_to_world(points.data[0]))
        widths = [column for column in beads.colnames if column.startswith("fwhm")]
        self.table.begin(
            ["channel", *(f"{column[5].upper()} ({column[7:].replace('um', 'µm')})" for column in widths), ""]
        )
        for bead in beads:
            self.table.add_row(
                [str(bead["channel"]), *(by([bead[each]]) for each in widths), bead["reason"] or "accepted"]
            )
        counts = f"{beads['accepted'].sum()} of {len(beads)} beads are accepted, and are green."
        self.summary.setText(
            "\n\n".join([counts, *by_channel(found), "The table's widths include the beads' own size."])
        )
        self.show()

    def _save(self) -> None:
        def save(path: Path, asked: bool) -> None:
            assert self._found is not None
            self._panel.runner.say(*save_table(path, self._found.beads, self._found.inputs, asked))

        ask_to_save(self, "beads.csv", "Tables (*.csv)", save)


def _points(found: PsfEstimate, slide: Image, axes: str, name: str) -> Points:
    beads = found.beads
    columns: dict[str, Any] = {column: np.asarray(beads[column]) for column in beads.colnames}
    places = [columns[{"T": "frame", "C": "channel"}.get(axis, axis.lower())] for axis in axes]
    return Points(
        np.column_stack(places).astype(float),
        ndim=len(axes),
        name=name,
        features=columns,
        size=_CIRCLE * max(found.details[0]["fwhm_px"][-2:]),
        face_color="transparent",
        border_color=["lime" if is_accepted else "red" for is_accepted in columns["accepted"]],
        border_width=0.06,
        projection_mode="rescale_spherical",
        **geometry.placement(slide),
    )
