"""Draw the README's picture of real images, before and after."""

from collections.abc import Callable
from pathlib import Path

import astropy
import numpy as np
from matplotlib.figure import Figure

import napari_blinddeconv as bd
from napari_blinddeconv.gui.samples import RECORDINGS
from pictures import IMAGES

STARS = Path(astropy.__file__).parent / "io/fits/hdu/compressed/tests/data/m13.fits"


def main() -> None:
    nuclei, stack = (bd.read(RECORDINGS / name)[0] for name in ("nuclei.png", "mitosis.tif"))
    sky = bd.read(STARS)[0]
    # Each image, and what is shown of it.
    images: dict[str, tuple[bd.Stack, Callable[[np.ndarray], np.ndarray]]] = {
        "Nuclei": (nuclei, lambda each: each[40:260, 30:250]),
        "A stack, from above and the side": (stack, lambda each: np.vstack([each[22, 10:80, :114], each[:, 44, :114]])),
        "The cluster M13": (sky, lambda each: stretched(each, np.asarray(sky.data))[40:260, 40:260]),
    }
    figure = Figure(figsize=(10.5, 7.2), layout="constrained")
    for column, (name, (image, part_of)) in zip(figure.subplots(2, 3).T, images.items(), strict=True):
        result = bd.deconvolve(image).compute()
        print(name, result.details[0]["fwhm_px"], result.warnings)
        before, after = part_of(np.asarray(image.data)), part_of(result.image)
        low, high = np.quantile(after, [0.002, 0.9995])
        for axes, shown, title in zip(column, (before, after), ("before", "after"), strict=True):
            axes.imshow(shown, cmap="gray", vmin=low, vmax=high)
            axes.set_title(f"{name}, {title}", fontsize=11)
            axes.set_axis_off()
        inset = column[1].inset_axes((0.78, 0.02, 0.2, 0.2), xticks=[], yticks=[])
        inset.imshow(np.sqrt(result.psf if result.psf.ndim == 2 else result.psf.max(1)), cmap="inferno")
    figure.savefig(IMAGES / "real.jpg", dpi=100)


def stretched(values: np.ndarray, sky: np.ndarray) -> np.ndarray:
    low, level = np.quantile(sky, [0.16, 0.5])
    return np.arcsinh((values - level) / (5 * (level - low)))


if __name__ == "__main__":
    main()
