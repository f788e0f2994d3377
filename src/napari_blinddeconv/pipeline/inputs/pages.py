"""Telling from their pixels whether pages that a file does not name are a z-stack.

Going through a stack, fine detail comes into focus, changes, and fades again, and all of that gradually. In a time
lapse it stays about as strong, or appears at once. Pages that are not plainly a stack are taken for frames. Sharpening
time as if it were depth makes up signals, while a stack that is sharpened plane by plane only gains less.
"""

import numpy as np

from napari_blinddeconv.lazy.sources import Relabelled, Source
from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.numerics import filters
from napari_blinddeconv.solver.numerics.resampling import binned
from napari_blinddeconv.tiling import no_data
from napari_blinddeconv.tiling.axes import Layout

# At most so many pairs of neighbouring pages are read, in a window of this side, which is sought in one of that side.
_MOST_PAIRS, _SIDE, _SEARCHED = 96, 192, 2048
_FEWEST_PAGES = 3
# Fine detail lies between these deviations, in pixels.
_FINE = 1.2, 3.0
# As shares of the strongest detail: the weakest in a stack, and the largest change from one page to the next.
_FADED, _SUDDEN = 0.12, 0.85
# The correlation of the best page's detail with its neighbour's is over this, and with some other page's it is under.
_ALIKE = 0.4


def axes_shown(source: Source, layout: Layout) -> str:
    """The layout's axes, with T in place of a Z that the pixels do not bear out."""
    if "Z" not in layout.axes or "T" in layout.axes:
        return layout.axes
    image = Relabelled(source, layout.axes, layout.order)
    is_stack = layout.length("Z") >= _FEWEST_PAGES and any(_is_a_stack(image, c) for c in range(layout.length("C")))
    return layout.axes if is_stack else layout.axes.replace("Z", "T")


def _is_a_stack(image: Source, channel: int) -> bool:
    def detail(page: int, window: tuple[slice, ...]) -> Array:
        read = image.read((slice(0, 1), slice(channel, channel + 1), slice(0, 1), slice(page, page + 1), *window))
        values = np.asarray(no_data.as_nan(read), np.float32)[0, 0, 0, 0]
        known = np.isfinite(values)
        values = np.where(known, values - values[known].mean(), 0) if known.any() else np.zeros_like(values)
        return filters.gaussian(values, _FINE[0]) - filters.gaussian(values, _FINE[1])

    pages, *sides = image.shape[3:]
    searched = tuple(slice(max(n - _SEARCHED, 0) // 2, min((n + _SEARCHED) // 2, n)) for n in sides)
    block = [min(_SIDE, span.stop - span.start) for span in searched]
    contrast = binned(np.abs(detail(pages // 2, searched)), block)
    places = zip(searched, np.unravel_index(contrast.argmax(), contrast.shape), block, strict=True)
    window = tuple(slice(span.start + int(at) * side, span.start + int(at + 1) * side) for span, at, side in places)
    firsts = np.unique(np.linspace(0, pages - 2, _MOST_PAIRS).astype(int)).tolist()
    details = {page: detail(page, window).ravel().astype(float) for page in {*firsts, *(n + 1 for n in firsts)}}
    # Noise drops out of the product of two pages.
    strengths = np.array([details[page] @ details[page + 1] for page in firsts])
    best = firsts[strengths.argmax()]
    likeness = {
        page: details[best] @ each / (np.linalg.norm(details[best]) * np.linalg.norm(each) + TINY)
        for page, each in details.items()
    }
    top = strengths.max()
    fades_gradually = strengths.min() < _FADED * top and np.abs(np.diff(strengths)).max() < _SUDDEN * top
    return bool(fades_gradually and min(likeness.values()) < _ALIKE < likeness[best + 1])
