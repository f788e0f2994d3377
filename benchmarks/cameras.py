"""Cameras: what each saves of the light that reaches it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from simulate import Array, Random


@dataclass(frozen=True)
class Frame:
    """But for noise and clipping, `values = offset + gain * photons`."""

    values: Array
    gain: float
    offset: float

    def saturated(self) -> Array:
        if self.values.dtype.kind == "f":
            return np.zeros(self.values.shape, bool)
        return self.values == np.iinfo(self.values.dtype).max


def scmos(light: Array, rng: Random) -> Frame:
    """One pixel in 5000 is hot."""
    gain, offset = 2.1, 100
    electrons = _electrons(light, rng)
    is_hot = rng.random(light.shape[-2:]) < 2e-4
    electrons += is_hot * rng.uniform(50, 400, is_hot.shape)
    return Frame(_digitised(offset + gain * electrons, np.uint16), gain, offset)


def emccd(light: Array, rng: Random) -> Frame:
    """The multiplication doubles the variance."""
    gain, offset = 6, 500
    multiplied = gain * rng.gamma(rng.poisson(light.clip(0)) + 1e-9)
    read_noise = rng.normal(0, 4, light.shape)
    return Frame(_digitised(offset + multiplied + read_noise, np.uint16), gain, offset)


def eight_bit(light: Array, rng: Random) -> Frame:
    """An export with a few clipped pixels."""
    electrons = _electrons(light, rng)
    gain, offset = 245 / np.percentile(electrons, 99.9), 8
    return Frame(_digitised(offset + gain * electrons, np.uint8), gain, offset)


def registered(light: Array, rng: Random) -> Frame:
    """Interpolation has made the noise of neighbours alike."""
    gain = 1 / 4096
    noise = _electrons(light, rng) - light
    shift = np.zeros(light.ndim)
    shift[-2:] = rng.uniform(0.25, 0.5, 2)
    noise = ndimage.shift(noise, shift, order=1, mode="reflect")
    return Frame((gain * (light + noise)).astype(np.float32), gain, 0)


CAMERAS: dict[str, Callable[[Array, Random], Frame]] = {
    "scmos": scmos,
    "emccd": emccd,
    "8bit": eight_bit,
    "registered": registered,
}


def _electrons(light: Array, rng: Random) -> Array:
    return rng.poisson(light.clip(0)) + rng.normal(0, 1.6, light.shape)


def _digitised(values: Array, dtype: type[np.unsignedinteger]) -> Array:
    return values.round().clip(0, np.iinfo(dtype).max).astype(dtype)
