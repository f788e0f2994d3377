"""Fit the networks that propose a flat specimen's PSF: python benchmarks/training/fit_network.py SCRATCH_FOLDER

It needs PyTorch, and takes about half an hour on one core for each. Run `fit_choice.py` afterwards.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from examples import examples
from gains import BAND, RADIUS, judged, transfer
from napari_blinddeconv.solver.learned import network
from napari_blinddeconv.solver.learned.signatures import DIRECTIONS, VALLEYS

_SETS = {1: 18, 2: 18, 3: 18}  # for each seed, how many stocks of layers
_HELD_BACK = 1200  # the first stock, whose layers the fit never sees
_WIDTH, _HIDDEN, _BLOCKS = 96, 128, 5
_STEPS, _BATCH = 9000, 128
# Matrices follow their orthogonalised momentum (Jordan's Muon), and the rest follows Adam.
_MATRICES = "common", "own", "direct", "mixed", "back"
_MATRIX_RATE, _OTHER_RATE, _DECAY = 0.012, 0.004, 0.15
# In decibels: what harm costs again, and what the logarithm of the PSF's error and its finest detail cost.
_HARM, _ERROR, _FINE = 1.0, 1.5, 40
# A PSF's cut-off is the highest frequency of which it passes this share.
_PASSED = 0.012


class Examples:
    def __init__(self, folder: Path, kind: str) -> None:
        sets = [examples(folder, seed, stocks, kind) for seed, stocks in _SETS.items()]
        self.rows, spectra, roots = (torch.from_numpy(np.concatenate(part)) for part in zip(*sets, strict=True))
        self.spectra = spectra[:, :, BAND].float().exp()
        parts = [self._of_psfs(transfer(part.float().square())) for part in roots.split(2000)]
        self.transfers, self.fine, self.cutoffs = map(torch.cat, zip(*parts, strict=True))

    @staticmethod
    def _of_psfs(transfers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return transfers[:, BAND], _finest(transfers), ((transfers.abs() > _PASSED) * RADIUS).amax(1).log()


def _finest(transfers: Tensor) -> Tensor:
    beyond = transfers[:, ~BAND][:, 1:]
    return ((beyond.real.square() + beyond.imag.square()).mean(1) + 1e-6).sqrt()


def _first_weights(rows: Tensor) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Those that are fitted, and those that stay."""

    def random(*shape: int, size: float = 1.0) -> Tensor:
        return size * torch.randn(shape) / shape[-2] ** 0.5

    orders = torch.cat([torch.arange(DIRECTIONS // 2 + 1), torch.arange(1, DIRECTIONS // 2)])
    phases = orders[:, None] * torch.arange(DIRECTIONS) * 2 * np.pi / DIRECTIONS
    waves = torch.cat([phases[: DIRECTIONS // 2 + 1].cos(), phases[DIRECTIONS // 2 + 1 :].sin()])
    fixed = {"middle": rows.mean((0, 1)), "scale": 1 / (rows.std((0, 1)) + 0.02)}
    fixed |= {"harmonics": functional.normalize(waves), "orders": orders}
    # At first, each channel looks a certain angle to both sides, through a window of a certain width.
    order, angles = torch.arange(DIRECTIONS // 2 + 1.0)[:, None], phases[1, torch.arange(_WIDTH) % 9]
    widths = torch.rand(_BLOCKS, 1, _WIDTH) ** 3
    fitted = {
        "common": random(rows.shape[2], _WIDTH, size=0.7),
        "own": random(rows.shape[2], _WIDTH),
        "gains": (order * angles).cos() * (-0.5 * widths * order**2).exp(),
        "direct": random(_BLOCKS, _WIDTH, _HIDDEN),
        "mixed": random(_BLOCKS, _WIDTH, _HIDDEN),
        "bias": torch.zeros(_BLOCKS, _HIDDEN),
        "back": random(_BLOCKS, _HIDDEN, _WIDTH, size=0.5),
        "profile": random(_WIDTH, len(network.RADII), size=0.1),
        "usual": torch.tensor(-2.5 * np.log1p((network.RADII / 3.5) ** 2), dtype=torch.float32),
        "summary": random(_WIDTH, 3, size=0.1),
        "typical": torch.tensor([5, -2.7, -1.2]),
    }
    return {name: value.requires_grad_() for name, value in fitted.items()}, fixed


def _loss(weights: dict[str, Tensor], data: Examples, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """And the gains."""
    profiles, summary = network.forward(weights, data.rows[chosen].float())
    logarithms = profiles.flatten(1) @ torch.from_numpy(network.from_polar()) + torch.from_numpy(network.OUTSIDE)
    transfers = transfer(logarithms.softmax(1).reshape(-1, network.SIDE, network.SIDE))
    gains, errors = judged(transfers[:, BAND], data.transfers[chosen], *data.spectra[chosen].unbind(1))
    fine = (_finest(transfers) - data.fine[chosen]).abs()
    loss = -gains + _HARM * (-gains).clamp(0, 3) + _ERROR * (errors + 0.001).log() + _FINE * fine
    predictions = torch.stack([gains, errors.log() / 2, data.cutoffs[chosen]], 1).detach()
    misses = functional.smooth_l1_loss(summary, predictions, reduction="none", beta=0.3) @ torch.tensor([0.3, 1, 1])
    return (loss + misses).mean(), gains.detach()


def _orthogonalised(matrices: Tensor) -> Tensor:
    """By Newton and Schulz's iteration, with the coefficients that Muon uses."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / (matrices.norm(dim=(-2, -1), keepdim=True) + 1e-9)
    for _ in range(5):
        square = matrices @ matrices.mT
        matrices = 3.4445 * matrices + (2.0315 * square @ square - 4.775 * square) @ matrices
    return matrices


def main(folder: Path, out: Path, kind: str) -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    data = Examples(folder, kind)
    fitted, fixed = _first_weights(data.rows[:4000].float())
    if kind == "clear":  # it does not look for haze
        fixed["scale"][: -network.hints(1, None).shape[1]][-VALLEYS:] = 0
    adam = torch.optim.Adam([value for name, value in fitted.items() if name not in _MATRICES], betas=(0.9, 0.98))
    momenta = {name: torch.zeros_like(fitted[name]) for name in _MATRICES}
    for step in range(1, _STEPS + 1):
        pace = min(step / 100, 1, (1 - step / _STEPS) / 0.7)
        for value in fitted.values():
            value.grad = None
        _loss(fitted | fixed, data, torch.randint(_HELD_BACK, len(data.rows), (_BATCH,)))[0].backward()
        torch.nn.utils.clip_grad_norm_(fitted.values(), 5)
        adam.param_groups[0]["lr"] = _OTHER_RATE * pace
        adam.step()
        with torch.no_grad():
            for name, momentum in momenta.items():
                matrix = fitted[name]
                momentum.lerp_(matrix.grad, 0.1)
                matrix -= _MATRIX_RATE * pace * (_orthogonalised(matrix.grad.lerp(momentum, 0.9)) + _DECAY * matrix)
            if step % 500 == 0:
                gains = _loss(fitted | fixed, data, torch.arange(_HELD_BACK))[1]
                print(f"{step}: held-back gain {gains.mean():.2f} dB, harmed {(gains < -0.2).float().mean():.1%}")
    stored = {name: value.detach().half().numpy() for name, value in fitted.items()}
    np.savez_compressed(out, **stored, **{name: value.numpy() for name, value in fixed.items()})


if __name__ == "__main__":
    for name, path in network.WEIGHTS.items():
        main(Path(sys.argv[1]), Path(str(path)), name)
