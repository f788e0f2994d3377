"""A PSF field as a mosaic of its PSFs, and maps of their width and elongation over the image."""

import numpy as np

from napari_blinddeconv.gui.widgets.canvas import Canvas
from napari_blinddeconv.solver.arrays import Array, Shape
from napari_blinddeconv.solver.model import psf as psfs

_SHOWN_FWHMS = 5


class FieldPlots(Canvas):
    def plot(self, nodes: Array, shape: Shape, theme: str) -> None:
        """`nodes` are one channel's PSFs by node. Those of a stack are shown from the side."""
        if len(shape) == 3:
            nodes = nodes[:, nodes.shape[1] // 2, :, :, nodes.shape[-2] // 2]
        ink = self.begin(theme)
        panels = self.figure.subplot_mosaic("mm;fe", height_ratios=(2, 1))
        widths, elongations = np.array([[_shape_of(psf) for psf in row] for row in nodes]).transpose(2, 0, 1)
        side = min(int(_SHOWN_FWHMS * widths.max()) | 1, max(nodes.shape[2:]))
        cells = [[np.sqrt(psfs.resized(psf, (side, side)) / psf.max()) for psf in row] for row in nodes]
        panels["m"].imshow(np.block(cells), cmap="inferno", vmin=0, vmax=1)
        for name, values in (("f", widths), ("e", elongations)):
            drawn = panels[name].imshow(values, extent=(0, shape[-1], shape[0], 0), interpolation="bilinear")
            self.figure.colorbar(drawn, ax=panels[name]).ax.tick_params(colors=ink, labelsize=7, length=2)
        across = "Across the image" if len(shape) == 2 else "From the side, first plane on top"
        for name, title in (("m", across), ("f", "FWHM in pixels"), ("e", "Elongation")):
            panels[name].set_title(title, color=ink, size=8, pad=2)
            panels[name].set_axis_off()
        self.draw_idle()  # type: ignore[no-untyped-call]


def _shape_of(psf: Array) -> tuple[float, float]:
    """The mean FWHM, and the long axis of the core over its short one."""
    core = (psf - 0.2 * psf.max()).clip(0)
    spread = np.cov(np.indices(psf.shape).reshape(2, -1), aweights=core.ravel(), ddof=0) + np.eye(2) / 12
    short, long = np.linalg.eigvalsh(spread)
    return psfs.mean_fwhm(psf), float(np.sqrt(long / short))
