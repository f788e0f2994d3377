"""How much a PSF gains when an image is restored with it, in a form that PyTorch can differentiate.

The restoration is the Wiener filter that knows the specimen's power. Images are compared after smoothing by a pixel,
and at the best shift. So a PSF is judged by its use: what the noise hides does not count, and too wide a PSF costs
more than too narrow a one.
"""

import numpy as np
import torch
from torch import Tensor

from examples import GRID
from napari_blinddeconv.solver.learned.network import SIDE

_Y, _X = (along.flatten() for along in torch.meshgrid(torch.fft.fftfreq(GRID), torch.fft.rfftfreq(GRID), indexing="ij"))
RADIUS = torch.hypot(_Y, _X)
BAND = (RADIUS > 0) & (RADIUS < 0.33)
_WAVES = 2 * np.pi * torch.stack([_Y[BAND], _X[BAND]])
_SQUARE = _WAVES.square().sum(0)
_WEIGHTS = torch.exp(-_SQUARE) * (1 + (_X[BAND] > 0))
# Sharpening beyond the truth by this deviation, in pixels, costs only half as much.
_SPARE = 0.6
# No restoration is nearer to the truth than this share of the power of its slopes.
_BEST = 0.002


def transfer(psfs: Tensor) -> Tensor:
    """The spectra of centred PSFs, in rows."""
    return torch.fft.rfft2(psfs, (GRID, GRID)).flatten(-2) * torch.exp(2j * np.pi * (SIDE // 2) * (_Y + _X))


def judged(found: Tensor, true: Tensor, specimen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The gain in decibels, and the mean squared error of the transfer function. All have a row within `BAND`."""
    power = found.real.square() + found.imag.square()
    wiener = specimen / (power * specimen + noise)
    true = _aligned(true, found.detach(), _WEIGHTS * specimen * wiener.detach())
    kept = (true * found.conj()).real * wiener
    total = wiener.square() * power * (true.abs().square() * specimen + noise)
    exact, smoothed = (
        (_WEIGHTS * (specimen - 2 * specimen * kept * passed + total * passed**2)).sum(-1)
        for passed in (1, torch.exp(-_SQUARE * _SPARE**2 / 2))
    )
    after = (exact + torch.minimum(exact, smoothed)) / 2
    before = (_WEIGHTS * (specimen * (1 - true).abs().square() + noise)).sum(-1)
    best = _BEST * (_WEIGHTS * specimen * _SQUARE).sum(-1)
    misfit, shares = found - true, _WEIGHTS / _SQUARE.sqrt()
    error = ((misfit.real.square() + misfit.imag.square()) * shares).sum(-1) / shares.sum()
    return 10 * torch.log10((before + best) / (after + best)), error


def _aligned(true: Tensor, found: Tensor, weights: Tensor) -> Tensor:
    """`true`, shifted to where `found` has it."""
    cross = true * found.conj()
    weights = weights * cross.abs()
    normal = torch.einsum("bk,ik,jk->bij", weights, _WAVES, _WAVES)
    normal = normal + (1e-4 * normal.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-20) * torch.eye(2)
    shifts, phases = torch.zeros(len(true), 2), cross.angle()
    for _ in range(3):
        shifts = shifts + torch.linalg.solve(normal, (weights * torch.sin(phases - shifts @ _WAVES)) @ _WAVES.T)
    return true * torch.exp(-1j * (shifts @ _WAVES))
