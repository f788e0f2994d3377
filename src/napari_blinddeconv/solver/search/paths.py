"""The camera's path whose PSF best matches an image's echoes.

Free pixels would match any echoes, so the PSF is held to a path that is walked in equal steps of time. A few random
paths climb the match. Each is then varied at its ends, again and again, and keeps the variation that climbs highest.
"""

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver.arrays import TINY, Array
from napari_blinddeconv.solver.numerics import heartbeat
from napari_blinddeconv.solver.numerics.spectra import decayed
from napari_blinddeconv.solver.search.echoes import Echoes

# A path has so many points. More follow tighter turns, but also match chance.
_POINTS = 48
# A path is drawn with three dots to a point, each with this deviation in pixels.
_DOTS = np.stack([np.interp(np.linspace(0, _POINTS - 1, 3 * _POINTS), range(_POINTS), one) for one in np.eye(_POINTS)])
_DOTS = _DOTS.astype(np.float32)
_PEN = 0.6
# More of any of these finds long paths more often, and takes longer. One in `_TRIED` new paths gets to climb.
_FIRST, _KEPT, _CLIMBING, _TRIED, _STEPS = 32, 8, 2, 4, 10
# The rounds end once the match has risen by less than this in so many of them. A long path takes many to unfold.
_PROGRESS, _PATIENCE, _MOST_ROUNDS = 0.01, 8, 32
# The first step in pixels, and the share of each step that carries over into the next.
_STEP, _MOMENTUM = 0.5, 0.7


def best_path(echoes: Echoes, seed: int = 0) -> Array:
    """Its PSF, which may be half a turn from the true one."""
    rng = np.random.default_rng(seed)
    paths = _best(echoes, _random(rng, _FIRST * _TRIED, echoes.side), _FIRST)
    kept = list(_best(echoes, _climbed(echoes, paths), _KEPT))
    matches: list[float] = []
    while len(matches) < _MOST_ROUNDS:
        matches.append(float(echoes.matches(_drawn(np.stack(kept), echoes.side)).max()))
        if len(matches) > _PATIENCE and matches[-1] - matches[-1 - _PATIENCE] < _PROGRESS:
            break
        varied = (np.stack([_varied(rng, path) for _ in range(_CLIMBING * _TRIED)]) for path in kept)
        starts = np.concatenate([_best(echoes, _centred(each, echoes.side), _CLIMBING) for each in varied])
        families = zip(kept, np.split(_climbed(echoes, starts), _KEPT), strict=True)
        kept = [_best(echoes, np.stack([path, *others]), 1)[0] for path, others in families]
    psf = _drawn(_best(echoes, np.stack(kept), 1), echoes.side)[0]
    return np.asarray(psf / psf.sum())


def _best(echoes: Echoes, paths: Array, count: int) -> Array:
    return paths[np.argsort(-echoes.matches(_drawn(paths, echoes.side)))[:count]]


def _climbed(echoes: Echoes, paths: Array) -> Array:
    """Long stretches move together at first, and shorter ones later."""
    velocity = np.zeros_like(paths)
    for done in np.linspace(0, 1, _STEPS, endpoint=False).tolist():
        heartbeat.beat()
        offsets, (rows, columns) = _strokes(paths, echoes.side)
        slopes = echoes.slopes(rows.transpose(0, 2, 1) @ columns)
        down = (((offsets[0] * rows) @ slopes) * columns).sum(-1)
        across = ((rows @ slopes) * offsets[1] * columns).sum(-1)
        pull = ndimage.gaussian_filter1d(np.stack([down, across], 1) @ _DOTS.T, 4 ** (1 - done))
        velocity = _MOMENTUM * velocity + pull / np.sqrt(np.square(pull).mean((1, 2), keepdims=True) + TINY)
        paths = _centred(paths + _STEP * (1 - done) * velocity, echoes.side)
    return paths


def _strokes(paths: Array, side: int) -> tuple[Array, Array]:
    """By axis, path, dot and pixel: how far the pixel is from the dot, and how much of its light it gets."""
    offsets = (np.arange(side, dtype=np.float32) - (paths @ _DOTS).transpose(1, 0, 2)[..., None]) / _PEN
    return offsets, decayed(offsets * offsets / 2)


def _drawn(paths: Array, side: int) -> Array:
    rows, columns = _strokes(paths, side)[1]
    return np.asarray(rows.transpose(0, 2, 1) @ columns)


def _centred(paths: Array, side: int) -> Array:
    middle = (paths.max(-1, keepdims=True) + paths.min(-1, keepdims=True)) / 2
    return np.asarray((paths - middle + side // 2).clip(0, side - 1), np.float32)


def _random(rng: np.random.Generator, count: int, side: int) -> Array:
    paths = ndimage.gaussian_filter1d(rng.normal(size=(count, 2, _POINTS)), _POINTS / 10).cumsum(-1)
    sizes = rng.uniform(0.2, 0.95, count) * (side - 3) / np.ptp(paths, axis=-1).max(-1)
    return _centred(paths * sizes[:, None, None], side)


def _varied(rng: np.random.Generator, path: Array) -> Array:
    """One end is moved to the other, turned, extended, or cut off and grown anew."""
    steps = np.diff(path[0] + 1j * path[1])[:: rng.choice([1, -1])]
    count, kind = rng.integers(3, 2 * _POINTS // 5), rng.integers(6)
    if kind == 0:
        steps = np.roll(steps, count)
    elif kind == 1:
        steps = np.concatenate([steps[:count][::-1], steps[count:]])
    else:
        if kind < 4:
            steps = steps[: -rng.integers(3, _POINTS // 2)]
        headings = np.angle(steps[-4:].mean()) + 0.7 * rng.normal() + np.linspace(0, 1.5 * rng.normal(), count)
        steps = np.concatenate([steps, np.abs(steps).mean() * rng.uniform(0.6, 1.4) * np.exp(1j * headings)])
    places = np.pad(steps, (1, 0)).cumsum()
    places = np.interp(np.linspace(0, len(steps), _POINTS), range(len(places)), places)
    return np.stack([places.real, places.imag])
