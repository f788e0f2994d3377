"""A PSF's orthogonal views, profiles and MTF."""

from typing import Any

import numpy as np
from scipy import fft

from napari_blinddeconv.gui.widgets.canvas import Canvas
from napari_blinddeconv.solver.arrays import Array

_COLOURS = {"X": "#2a9df4", "Y": "#f28e2b", "Z": "#3cb44b"}


class PsfPlots(Canvas):
    def plot(self, psf: Array, spacing: tuple[float, ...] | None, theme: str) -> None:
        """The views and the profiles pass through the peak."""
        names = "ZYX"[-psf.ndim :]
        ink = self.begin(theme)
        unit = "µm" if spacing else "pixel"
        steps = dict(zip(names, spacing or (1.0,) * psf.ndim, strict=True))
        peak = dict(zip(names, np.unravel_index(psf.argmax(), psf.shape), strict=True))

        def through(kept: str) -> Array:
            return np.asarray(psf[tuple(slice(None) if axis in kept else peak[axis] for axis in names)] / psf.max())

        planes: list[Any] = ["YX", "ZX", "ZY"] if psf.ndim == 3 else ["YX"]
        panels = self.figure.subplot_mosaic([planes, ["profile"] * len(planes), ["mtf"] * len(planes)])
        for plane in planes:
            panels[plane].imshow(
                np.sqrt(through(plane).clip(0)),
                cmap="inferno",
                vmin=0,
                vmax=1,
                aspect=steps[plane[0]] / steps[plane[1]],
            )
            panels[plane].set_title(plane[::-1], color=ink, size=8, pad=2)
            panels[plane].set_axis_off()
        for axis in reversed(names):
            line = through(axis)
            colour = _COLOURS[axis]
            panels["profile"].plot((np.arange(len(line)) - peak[axis]) * steps[axis], line, color=colour)
            panels["mtf"].plot(*mtf(psf, names.index(axis), steps[axis]), color=colour, label=axis)
        for name, across, up in (
            ("profile", f"{unit}s" if not spacing else unit, "Profile"),
            ("mtf", f"cycles / {unit}", "MTF"),
        ):
            panel = panels[name]
            panel.set_facecolor("none")
            panel.set_xlabel(across, color=ink, size=8, labelpad=1)
            panel.set_ylabel(up, color=ink, size=8, labelpad=1)
            panel.tick_params(colors=ink, labelsize=7, length=2)
            panel.spines[["top", "right"]].set_visible(False)
            panel.spines[:].set_color(ink)
        panels["mtf"].legend(frameon=False, labelcolor=ink, fontsize=8, loc="upper right")
        self.draw_idle()  # type: ignore[no-untyped-call]


def mtf(psf: Array, axis: int, step: float) -> tuple[Array, Array]:
    """The frequencies along one axis, and the contrast that is left of each."""
    spread = psf.sum(tuple(other for other in range(psf.ndim) if other != axis))
    length = max(256, len(spread))
    return fft.rfftfreq(length, step), np.abs(fft.rfft(spread, length)) / spread.sum()
