"""The suites in which several recordings show one scene: exposures, a light sheet's views, and movies.

Unknown shifts and turns come in opposite pairs, and the first recording has none, so it lies where the truth does.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

import cameras
import counting
import simulate
from cases import Case, SceneCase, Scores, StretchedCase
from images import binned, files_in, read, varied_window
from instruments import FINE, Objective, lens_psf, random_vector, seeing_psf, stack_psf
from simulate import Array, Random

_FRAMES = 24
_SKY_SIDE, _SKY_MARGIN = 368, 40
_VOXEL = 0.1625


@dataclass(kw_only=True)
class MovieCase(Case):
    """`flashes` is the part of the truth that lasts for one frame only."""

    flashes: Array

    def score(self, image: Array, psf: Array) -> Scores:
        valid = np.pad(np.ones([n - 8 for n in self.truth.shape[1:]], bool), 4)
        before, after = (
            np.mean([counting.smoothed_error(movie[t], self.truth[t], valid, False) for t in range(0, _FRAMES, 3)])
            for movie in (self.observed, image)
        )
        spots = ndimage.gaussian_filter(self.flashes, (0, 2, 2))
        excess = ndimage.gaussian_filter(image - self.truth + self.flashes, (0, 2, 2))
        earlier, during, later = (
            (np.roll(excess, step, 0) * spots).sum() / np.square(spots).sum() for step in (1, 0, -1)
        )
        return {
            "gain": float(10 * np.log10(before / after)),
            "flash": float(during),
            "ghost": float(earlier + later) / 2,
        }


class ViewsCase(SceneCase):
    """The views fade differently, so the result may have any smooth gain."""

    def score(self, image: Array, psf: Array) -> Scores:
        z, _, x = np.indices(image.shape) / max(image.shape) - 0.4
        smooth, truth = (ndimage.gaussian_filter(each.astype(float), 3) for each in (image, self.truth))
        terms = [np.ones(image.shape), z, x, z * x, x * x]
        basis = np.stack([np.ones(image.size), *((term * truth).ravel() for term in terms)], 1)
        offset, *gain = np.linalg.lstsq(basis, smooth.ravel())[0]
        levelled = (image - offset) / (np.tensordot(gain, terms, 1) / gain[0]).clip(0.5, 2)
        return {"gain": max(self.gain(image), self.gain(levelled))}


class ExposuresCase(StretchedCase):
    """The exposures differ in transparency and sky, so the result takes the scale and the smooth sky that suit it."""

    def score(self, image: Array, psf: Array) -> Scores:
        y, x = np.indices(image.shape) / len(image)
        smooth, truth = (ndimage.gaussian_filter(each.astype(float), 4) for each in (image, self.truth))
        terms = [np.ones(image.shape), y, x, y * y, x * x, x * y]
        basis = np.stack([term[self.valid] for term in (truth, *terms)], 1)
        noise = np.hypot(self.noise, 0.05 * truth[self.valid])
        scale, *sky = np.linalg.lstsq(basis / noise[:, None], smooth[self.valid] / noise)[0]
        return super().score((image - np.tensordot(sky, terms, 1)) / scale, psf)


def movies(data: Path, rng: Random) -> Iterator[Case]:
    """Dim live cells in 24 frames that flow and bleach, with fast vesicles and flashes of a single frame."""
    for path, speed in zip(files_in(data / "specimens")[:12], itertools.cycle((0.1, 0.5, 1.5))):
        scene, times = simulate.exposed(varied_window(read(path), 216, rng), 1), np.arange(_FRAMES) - _FRAMES // 2
        flow = ndimage.gaussian_filter(rng.normal(size=(2, *scene.shape)), (0, 30, 30), mode="wrap")
        flow *= speed / np.sqrt(np.square(flow).sum(0).mean())
        cells = np.stack(
            [ndimage.map_coordinates(scene, np.indices(scene.shape) + t * flow, mode="reflect") for t in times]
        )
        vesicles, flashes, inside = np.zeros(cells.shape), np.zeros(cells.shape), np.array(scene.shape) - 30
        for start, step in zip(rng.uniform(30, inside, (12, 2)), rng.normal(0, 3, (12, 2)), strict=True):
            vesicles[range(_FRAMES), *((start + times[:, None] * step).round().astype(int) % scene.shape).T] += 12
        flashes[rng.integers(2, _FRAMES - 2, 20), *rng.integers(30, inside, (20, 2)).T] = 15
        vesicles, flashes = (ndimage.gaussian_filter(each, (0, 1.2, 1.2)) for each in (vesicles, flashes))
        photons = (
            np.exp(rng.uniform(np.log(15), np.log(150))) * np.linspace(1, rng.uniform(0.5, 1), _FRAMES)[:, None, None]
        )
        psf = lens_psf(rng.uniform(0.2, 0.35), rng.uniform(0, 0.4), random_vector(rng, 0.1), random_vector(rng, 0.1))
        light, truth = simulate.photograph(photons * (cells.clip(0) + vesicles + flashes), psf[None])
        camera = str(rng.choice(["scmos", "emccd"]))
        frame = getattr(cameras, camera)(light, rng)
        brief = frame.gain * (photons * flashes)[simulate.field_of_view(flashes, psf[None])]
        options, name = {"axes": "TYX", "frames": "movie"}, f"{path.stem}_speed{speed}_{camera}"
        yield MovieCase(name, frame.values, frame.offset + frame.gain * truth, psf, options, flashes=brief)


def views(data: Path, rng: Random) -> Iterator[Case]:
    """Two or three light-sheet views, roughly turned into one frame, that fade with depth."""
    for path, angles in itertools.product(files_in(data / "stacks"), [(0, 90), (0, 60, 120)]):
        volume = read(path)
        volume = varied_window(volume[max(len(volume) // 2 - 24, 0) :][:48], 112, rng)
        scene = np.exp(rng.uniform(np.log(100), np.log(3000))) * np.pad(
            simulate.exposed(volume, 1), 8, constant_values=0.02
        )
        axis, shift, middle = rng.normal(size=3), rng.uniform(-3, 3, 3), (np.array(scene.shape) - 1) / 2
        turn = np.cross(np.eye(3), axis / np.linalg.norm(axis) * np.radians(rng.uniform(0.5, 2)))
        z, _, x = np.indices(scene.shape) - middle[:, None, None, None]
        psfs, aligned, observed, field = [], [], [], np.s_[8:-8, 16:-16, 16:-16]
        for angle, sign in zip(angles, (0, 1, -1), strict=False):
            psf = stack_psf("light-sheet", len(scene), (_VOXEL,) * 3, Objective(0.8, 1.333), 520, 0, rng)[:, 5:-5, 5:-5]
            psfs.append(simulate.normalised(ndimage.rotate(psf, angle, (0, 2), reshape=False).clip(0)))
            matrix = np.eye(3) + sign * turn
            moved = ndimage.affine_transform(scene, matrix, middle - matrix @ middle + sign * shift, mode="nearest")
            depth = z * np.cos(np.radians(angle)) + x * np.sin(np.radians(angle))
            fading = rng.uniform(0.7, 1.3) * np.exp(-depth / rng.uniform(150, 400))
            ideal, light = (signal.fftconvolve(each, psfs[-1], "same")[field] for each in (scene, moved * fading))
            aligned.append(simulate.count_photons(ideal, rng, 1.6))
            observed.append(cameras.scmos(light, rng).values)
        options, name = {"axes": "TZYX", "frames": "fuse", "spacing": (_VOXEL,) * 3}, f"{path.stem}_{len(angles)}views"
        yield ViewsCase(
            name,
            np.stack(observed),
            scene[field],
            np.stack(psfs),
            options,
            baseline=np.mean(aligned, 0),
            any_scale=True,
        )


def exposures(data: Path, rng: Random) -> Iterator[Case]:
    """Nine dithered and turned exposures of a deep sky, with their own seeing, sky and hits, and a satellite."""
    for path, stars in itertools.product(files_in(data / "deep"), (40, 300)):
        yield _night(f"{path.stem}_{stars}stars", read(path), stars, 1, rng)


def undersampled(data: Path, rng: Random) -> Iterator[Case]:
    """The same on pixels twice as large, so that stars are under two wide. The result is on the finer pixels."""
    for path, stars in itertools.product(files_in(data / "deep"), (40, 300)):
        yield _night(f"{path.stem}_{stars}stars", read(path), stars, 2, rng)


def _night(name: str, nebula: Array, stars: int, binning: int, rng: Random) -> Case:
    """The baseline is in perfect register, weighted by the noise, and free of hits. The truth's stars are 2 wide."""
    side, dark = _SKY_SIDE, rng.uniform(100, 600)
    nebula = varied_window(np.pad(nebula, [(0, max(side - n, 0)) for n in nebula.shape], "reflect"), side, rng)
    nebula = (nebula - np.percentile(nebula, 10)).clip(0)
    nebula = np.kron(
        nebula * rng.uniform(15, 60) * dark**0.5 / np.percentile(nebula, 99.5), np.ones((FINE, FINE)) / FINE**2
    )
    points = np.zeros(nebula.shape)
    np.add.at(
        points,
        tuple(rng.integers(0, FINE * side, (2, stars))),
        (60 * dark**0.5 / rng.random(stars) ** 1.4).clip(0, 3e5),
    )
    scene, field = nebula + points, (slice(FINE * _SKY_MARGIN, FINE * (side - _SKY_MARGIN)),) * 2
    moves = rng.uniform(-1, 1, (4, 3)) * [12 * FINE, 12 * FINE, np.radians(2)]
    y, x = np.indices(((side - 2 * _SKY_MARGIN) // binning,) * 2) * binning / side - 0.4
    observed, psfs, ideals, weights = [], [], [], []
    for index, (down, across, angle) in enumerate([np.zeros(3), *moves, *-moves]):
        fwhm = rng.uniform(2.8, 6) if binning == 1 else rng.uniform(2.4, 3.6)
        psf = seeing_psf(fwhm, rng.uniform(2.5, 4.5), random_vector(rng, 0.5 * fwhm))
        blurred, clear, sky = signal.fftconvolve(scene, psf, "same"), rng.uniform(0.6, 1), dark * rng.uniform(0.7, 1.6)
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        middle = np.full(2, (len(scene) - 1) / 2)
        moved = ndimage.affine_transform(blurred, matrix, middle - matrix @ middle + [down, across], order=1)
        light = clear * binned(moved[field], FINE * binning)
        light += binning**2 * sky * (1 + 0.2 * (random_vector(rng, 1) * (x + 1j * y)).real)
        light[*rng.integers(0, len(light), (2, 20))] += np.exp(rng.uniform(5, 9, 20))
        if index == 3:
            light += 15 * binning * sky**0.5 * np.exp(-0.5 * ((y - 0.6 * x - rng.uniform(-0.2, 0.2)) * side / 1.5) ** 2)
        observed.append(simulate.count_photons(light, rng, 5).round().clip(0, 65535).astype(np.uint16))
        ideal = binned((ndimage.uniform_filter(blurred, FINE * binning - 1) if binning > 1 else blurred)[field], FINE)
        ideals.append((simulate.count_photons(clear * ideal + sky, rng, 5 / binning) - sky) / clear)
        weights.append(clear**2 / sky)
        psfs.append(binned(psf, FINE))
    noise = float(np.sum(weights) ** -0.5)
    truth = binned(ndimage.gaussian_filter(scene, 2 * FINE / 2.355)[field], FINE)
    return ExposuresCase(
        name,
        np.stack(observed),
        truth,
        np.stack(psfs),
        {"axes": "TYX", "frames": "fuse", "upsample": binning},
        valid=np.pad(np.ones([n - 32 for n in truth.shape], bool), 16),
        baseline=np.average(ideals, 0, weights),
        sky=np.zeros(truth.shape),
        noise=noise,
        starless=binned(signal.fftconvolve(points, seeing_psf(4.5, 3), "same")[field], FINE) < 2 * noise,
    )
