"""Generated sharp specimens: layers of filaments, spots, bodies, membranes and textures, mixed at random."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, spatial
from skimage import data

from napari_blinddeconv.solver.numerics.filters import gaussian

Array = np.ndarray
Random = np.random.Generator

SIDE = 320
# Samples that come with scikit-image, for textures that no formula gives.
_PICTURES = "immunohistochemistry cell camera coins grass gravel retina astronaut chelsea hubble_deep_field moon brick"


def between(rng: Random, low: float, high: float) -> float:
    """Evenly on a scale of ratios."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def field(rng: Random, size: float, slope: float = 0.0) -> Array:
    """A random field of deviation 1: blobs of this size, or with a `slope`, a power law down from that size."""
    y, x = fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)
    angle, stretch = rng.uniform(0, np.pi), between(rng, 1, 5) if rng.random() < 0.3 else 1
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    square = (2 * np.pi * size) ** 2 * (along**2 * stretch + across**2 / stretch)
    shaping = (1 + square) ** (-slope / 4) if slope else np.exp(-square / 2)
    values = fft.irfft2(fft.rfft2(rng.standard_normal((SIDE, SIDE), np.float32)) * shaping.astype(np.float32))
    return (values - values.mean()) / values.std()


def _splatted(places: Array, weights: Array) -> Array:
    """Points at fractional places, each shared among four pixels."""
    image, corners = np.zeros(SIDE * SIDE), np.floor(places).astype(int)
    for step in np.ndindex(2, 2):
        pixels = corners + np.array(step)[:, None]
        shares = (1 - np.abs(places - pixels)).prod(0)
        image += np.bincount(pixels[0] % SIDE * SIDE + pixels[1] % SIDE, weights * shares, SIDE * SIDE)
    return image.reshape(SIDE, SIDE).astype(np.float32)


def _curves(rng: Random, count: int, origin: Array | None = None) -> Array:
    steps = int(between(rng, 30, 700))
    count = min(count, 100_000 // steps)
    spread = between(rng, 0.15, 1) if rng.random() < 0.35 and origin is None else 9
    bends = ndimage.uniform_filter1d(rng.normal(0, between(rng, 0.01, 0.25), (count, steps)), 15, axis=1)
    angles = rng.uniform(0, np.pi) + rng.normal(0, spread, (count, 1)) + bends.cumsum(1)
    starts = rng.uniform(0, SIDE, (2, count, 1)) if origin is None else origin[:, None, None]
    places = starts + 0.6 * np.stack([np.sin(angles), np.cos(angles)]).cumsum(2)
    brightness, evenness = rng.lognormal(0, rng.uniform(0.1, 1), (count, 1)), between(rng, 0.2, 20)
    weights = brightness * rng.gamma(evenness, 1 / evenness, angles.shape)
    return _splatted(places.reshape(2, -1), weights.ravel())


def filaments(rng: Random) -> Array:
    return _curves(rng, int(between(rng, 5, 1500)))


def tubes(rng: Random) -> Array:
    """Thick strands, such as mitochondria and bacteria: flat, rounded or hollow."""
    distance = ndimage.distance_transform_edt(_curves(rng, int(between(rng, 4, 120))) < 0.15).astype(np.float32)
    return _filled(rng, between(rng, 1.2, 9) * (1 + 0.2 * field(rng, 8)) - gaussian(distance, 0.8))


def bodies(rng: Random) -> Array:
    """Nuclei, cells and lobes of tissue."""
    size = between(rng, 2.5, 30)
    heights = field(rng, size) + rng.uniform(0, 0.25) * field(rng, size / 4) - rng.uniform(-0.3, 1.6)
    return _filled(rng, heights / np.hypot(*np.gradient(heights)).mean())


def spheres(rng: Random) -> Array:
    """Beads and vesicles, often all of one size, and often packed."""
    radius = between(rng, 1.5, 14)
    centres = rng.uniform(0, SIDE, (int(between(rng, 6, 0.5 * (SIDE / radius) ** 2)), 2))
    centres = np.delete(centres, spatial.KDTree(centres).query_pairs(1.9 * radius, output_type="ndarray")[:, 1], 0)
    distance, nearest = spatial.KDTree(centres).query(np.indices((SIDE, SIDE)).reshape(2, -1).T)
    radii = radius * rng.lognormal(0, rng.choice([0.02, 0.3]), len(centres))
    brightness = rng.lognormal(0, rng.choice([0.05, 0.5]), len(centres))[nearest].reshape(SIDE, SIDE)
    return brightness * _filled(rng, (radii[nearest] - distance).reshape(SIDE, SIDE))


def _filled(rng: Random, depth: Array) -> Array:
    """Objects, from how many pixels inside them each place lies."""
    inside = (depth / (1 if rng.random() < 0.7 else between(rng, 1, 5)) + 0.5).clip(0, 1)
    if rng.random() < 0.3:
        inside = inside * np.sqrt(depth.clip(0) + 0.5)
    if rng.random() < 0.65:
        inside = inside * texture(rng) ** rng.uniform(0.2, 1)
    inside = inside / (inside.mean() / (depth > 0).mean().clip(1e-4) + 1e-9)
    if rng.random() < 0.35:
        rim = np.exp(-np.square(depth / rng.uniform(0.6, 1.5))) * np.exp(0.4 * field(rng, between(rng, 2, 20)))
        inside = between(rng, 0.03, 2) * inside + rim
    return inside


def spots(rng: Random) -> Array:
    count = int(between(rng, 15, 12_000))
    return _splatted(rng.uniform(0, SIDE, (2, count)), rng.lognormal(0, rng.uniform(0.1, 1.2), count))


def membranes(rng: Random) -> Array:
    """The walls between packed cells."""
    size = between(rng, 7, 45)
    centres = rng.uniform(0, SIDE, (int((SIDE / size) ** 2), 2))
    places = np.indices((SIDE, SIDE)) + rng.uniform(0, 0.15) * size * np.stack([field(rng, size / 2) for _ in "yx"])
    distances, nearest = spatial.KDTree(centres).query(places.reshape(2, -1).T, 2)
    gap = np.diff(distances).reshape(SIDE, SIDE) / 2
    walls = np.exp(-np.square(gap / between(rng, 0.6, 2))) * np.exp(rng.uniform(0.1, 0.6) * field(rng, size / 3))
    insides = rng.random(len(centres))[nearest[:, 0]].reshape(SIDE, SIDE) * texture(rng) ** 0.5
    return walls + between(rng, 0.02, 1.5) * insides


def texture(rng: Random) -> Array:
    kind = rng.integers(3)
    if kind == 0:
        values = np.exp(rng.uniform(0.2, 0.9) * field(rng, between(rng, 1.5, 30), rng.uniform(1.8, 3.6)))
    elif kind == 1:  # grains
        values = (field(rng, between(rng, 0.7, 3), 4) - rng.uniform(-1, 1.2)).clip(0) + between(rng, 0.03, 1)
    else:
        values = (between(rng, 1, 4) * (field(rng, between(rng, 1, 5), 5) - rng.uniform(0, 1))).clip(0.1, 1.1)
    return values / values.mean()


def bars(rng: Random) -> Array:
    """Made things and fibrous tissue, whose edges lie in one or two directions only."""
    angle = 0 if rng.random() < 0.5 else rng.uniform(0, np.pi)
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    image, width, length = np.zeros((SIDE, SIDE)), between(rng, 2, 25), between(rng, 20, 300)
    for _ in range(int(between(rng, 3, 60))):
        sizes, middle = rng.lognormal(0, 0.5, 2) * (length, width), rng.uniform(-0.5, 0.5, 2) * SIDE
        depth = np.minimum(sizes[0] - np.abs(along - middle[0]), sizes[1] - np.abs(across - middle[1]))
        image += (depth + 0.5).clip(0, 1) * (rng.random() - image)
    return image


def neuron(rng: Random) -> Array:
    centre = rng.uniform(0.25, 0.75, 2) * SIDE
    distance = np.hypot(*(np.indices((SIDE, SIDE)) - centre[:, None, None]))
    dendrites = _curves(rng, int(between(rng, 4, 30)), centre)
    body = _filled(rng, between(rng, 5, 25) * (1 + 0.25 * field(rng, 8)) - distance)
    return between(rng, 1, 15) * body + dendrites + gaussian(dendrites, 1.5) * 200 / (20 + distance)


def picture(rng: Random) -> Array:
    image = getattr(data, rng.choice(_PICTURES.split()))().astype(np.float32)
    image = image[..., rng.integers(3)] if image.ndim == 3 else image
    factor = rng.integers(1, 3) + (min(image.shape) > 1000)
    rows, columns = (n // factor for n in image.shape)
    image = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor).mean((1, 3))
    image = np.pad(image, [(0, SIDE)] * 2, "reflect")[rng.integers(rows) :, rng.integers(columns) :][:SIDE, :SIDE]
    image = image if rng.random() < 0.5 else image.max() - image
    return (image - image.min()) ** rng.uniform(1, 2)


_KINDS: list[Callable[[Random], Array]] = [
    *(filaments, filaments, filaments, tubes, tubes, bodies, bodies, bodies, spheres, spots, spots),
    *(membranes, membranes, texture, texture, neuron, bars, picture, picture),
]


@dataclass(frozen=True)
class Glow:
    """Diffuse light: how often there is any, and the ranges of its strength and of its width in pixels."""

    chance: float
    strengths: tuple[float, float]
    widths: tuple[float, float]


# For each network: the haze of the optics, and the specimen's own glow.
GLOWS = {
    "clear": (Glow(0.15, (0.1, 0.8), (7, 20)), Glow(0.4, (0.1, 2), (4, 14))),
    "hazy": (Glow(0.4, (0.15, 1.3), (10, 30)), Glow(0.25, (0.1, 1.5), (5, 20))),
}


class Specimens:
    """Layers are slow to draw, so a stock of them is mixed anew for each specimen."""

    def __init__(self, rng: Random, layers: int, kind: str = "hazy") -> None:
        self.haze, self._glow = GLOWS[kind]
        drawn = (_KINDS[index % len(_KINDS)](rng).astype(np.float32) for index in range(layers))
        self._layers = [(layer / _contrast(layer)).astype(np.float16) for layer in drawn if layer.any()]
        self._fields = [field(rng, between(rng, 10, 60)).astype(np.float32) for _ in range(layers // 8 + 2)]

    def drawn(self, rng: Random) -> Array:
        """One specimen of `SIDE` pixels, without negative values."""
        scene = self._part(rng)
        for _ in range(rng.choice(3, p=[0.25, 0.45, 0.3])):
            other = self._part(rng)
            if rng.random() < 0.25:  # thicker than the rest, or out of focus
                other = gaussian(other, between(rng, 1, 5))
            if rng.random() < 0.25:
                scene = scene * (other + between(rng, 0.1, 2)) + 0.1 * other
                scene /= _contrast(scene)
            else:
                scene = scene + between(rng, 0.08, 1.5) * other
        if rng.random() < 0.35:  # the outline of a cell or a tissue
            outline = _turned(rng, self._fields) - rng.uniform(-0.8, 0.5)
            inside = (outline * between(rng, 5, 80)).clip(0, 1)
            scene = (scene + between(rng, 0.03, 1)) * (inside + between(rng, 0.01, 0.3))
        if rng.random() < self._glow.chance:
            scene = scene + between(rng, *self._glow.strengths) * gaussian(scene, between(rng, *self._glow.widths))
        # A real specimen has finite features, and its picture has a little blur and grain of its own.
        scene = _lit(rng, gaussian(scene, rng.uniform(0.35, 0.85)))
        if rng.random() < 0.5:
            grain = between(rng, 0.01, 0.12) * np.sqrt(scene.clip(0) * _contrast(scene))
            scene = scene + grain * rng.standard_normal(scene.shape, np.float32)
        return scene.clip(0).astype(np.float32)

    def _part(self, rng: Random) -> Array:
        layer = _turned(rng, self._layers).astype(np.float32)
        return layer * np.exp(rng.uniform(0, 0.9) * _turned(rng, self._fields)) if rng.random() < 0.6 else layer


def _lit(rng: Random, scene: Array) -> Array:
    """As fluorescence, or in transmitted light: absorbing, in DIC, or in phase contrast."""
    scene, kind = scene / _contrast(scene), rng.random()
    if kind < 0.7:
        return scene + between(rng, 0.003, 0.3)
    if kind < 0.87:
        return np.exp(-between(rng, 0.15, 1.5) * scene)
    if kind < 0.94:
        angle = rng.uniform(0, 2 * np.pi)
        down, across = np.gradient(gaussian(scene, 0.6))
        relief = float(np.sin(angle)) * down + float(np.cos(angle)) * across
    else:
        relief = gaussian(scene, between(rng, 1.5, 8)) - scene
    return np.exp(np.tanh(between(rng, 0.05, 0.4) * relief / (relief.std() + 1e-9)))


def _turned(rng: Random, stock: list[Array]) -> Array:
    image = np.roll(stock[rng.integers(len(stock))], rng.integers(-25, 25, 2), (0, 1))
    return np.rot90(image.T if rng.random() < 0.5 else image, rng.integers(4))


def _contrast(image: Array) -> float:
    """The typical height of the features above the mean."""
    square = np.square(image[::2, ::2] - image.mean(), dtype=np.float64)
    return float(np.sqrt(np.square(square).sum() / (square.sum() + 1e-30))) + 1e-9
