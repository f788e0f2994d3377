"""The PSF for a known image, as a quadratic programme on the PSF's own small grid."""

import numpy as np

from napari_blinddeconv.solver.arrays import Array, Shape, Spectrum
from napari_blinddeconv.solver.compiling import compiled
from napari_blinddeconv.solver.fourier import Lines, forward, inverse
from napari_blinddeconv.solver.grid import Grid, power_of
from napari_blinddeconv.solver.operator import MaskedBlur
from napari_blinddeconv.solver.priors import project

_STEPS = 20
_ANY_SUM = 1e30


def filled_gradient(blur: MaskedBlur, predicted: Spectrum) -> Spectrum:
    """The observed gradient's spectrum, with hidden pixels held at the prediction. It overwrites `predicted`.

    That bounds the masked cost from above and touches it at the present PSF, so repeated fits reach its minimum.
    """
    filled = blur.grid.invert(predicted)
    np.copyto(filled, blur.observed_gradient, where=blur.seen_gradient)
    return blur.grid.transform(filled)


class PsfFit:
    """The cost `psf' A psf / 2 - b' psf`, from the spectra of the correlations that make up A and b.

    Both are divided by the diagonal of A, so weights mean the same at every size and contrast.
    """

    def __init__(self, grid: Grid, power: Array, cross: Spectrum, support: Shape) -> None:
        correlation = grid.correlation(power, support)
        energy = max(float(correlation.max()), 1e-20)
        self._grid = Grid(correlation.shape, (1.0,) * len(support))
        self._power = self._grid.otf(correlation / energy).real.copy()
        self._target = grid.invert(cross)[grid.window(support)] / np.float32(energy)
        self._places = np.ravel_multi_index(tuple(np.indices(support)), self._grid.shape).ravel().astype(np.uintp)

    @classmethod
    def to_gradient(cls, blur: MaskedBlur, edges: Array, psf: Array, variance: Array | float = 0.0) -> "PsfFit":
        """The fit of `M (psf * edges)` to the observed gradient.

        `variance` is the spectrum of the error in `edges`, for each pixel and summed over the axes: the cost
        is then the expected one.
        """
        spectra = blur.grid.transform(edges)
        filled = filled_gradient(blur, spectra * blur.grid.otf(psf))
        uncertainty = np.float32(np.count_nonzero(blur.seen_gradient) / len(edges)) * variance
        return cls(blur.grid, power_of(spectra) + uncertainty, (spectra.conj() * filled).sum(0), psf.shape)

    def solve(self, start: Array, sparsity: Array | float = 0.0, most: float = _ANY_SUM, steps: int = _STEPS) -> Array:
        """A PSF with no negative values, an L1 weight of `sparsity` and a sum of at most `most`."""
        return self._solved(start, self._target - sparsity, most, False, steps)

    def solve_normalised(self, start: Array) -> Array:
        """A PSF with no negative values and a sum of 1."""
        return self._solved(start, self._target, 1.0, True, _STEPS)

    def _solved(self, start: Array, target: Array, total: float, exactly: bool, steps: int) -> Array:
        psf, grid = np.array(start, np.float32, order="C"), self._grid
        arrays = psf.ravel(), np.ravel(target).astype(np.float32), self._power.ravel(), self._places
        _descend(*arrays, grid.lines, grid.size, float(total), exactly, steps)
        return psf


@compiled
def _descend(
    psf: Array, target: Array, power: Array, places: Array, lines: Lines, size: int, total: float, exactly: bool,
    steps: int,
) -> None:  # fmt: skip
    """Accelerated proximal gradient steps, on flat arrays. The PSF's pixels lie at `places` in the grid."""
    padded, product, spectrum = (
        np.zeros(size, np.float32),
        np.empty(size, np.float32),
        np.empty(2 * power.size, np.float32),
    )
    ahead, step = psf.copy(), np.float32(1 / max(power.max(), 1))
    for index in range(steps):
        for i in range(psf.size):
            padded[places[i]] = ahead[i]
        forward(padded, spectrum, lines)
        for i in range(power.size):
            spectrum[2 * i] *= power[i]
            spectrum[2 * i + 1] *= power[i]
        inverse(spectrum, product, lines)
        for i in range(psf.size):
            ahead[i] -= step * (product[places[i]] - target[i])
        project(ahead, total, exactly)
        momentum = np.float32(index / (index + 3))
        for i in range(psf.size):
            psf[i], ahead[i] = ahead[i], ahead[i] + momentum * (ahead[i] - psf[i])
