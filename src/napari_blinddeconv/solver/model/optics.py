"""What is known of the instrument."""

import math
from dataclasses import dataclass

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.model.parameters import check_fields, choice, optional, parameter

KINDS = ("widefield", "confocal", "light-sheet", "spinning-disk", "two-photon", "sted", "processed")
# Pixels this many FWHMs wide hold the whole PSF, and are most likely given in the wrong unit.
COARSEST = 10
# Where the immersion is not given, it is the first of air, water and oil that allows the aperture.
_MEDIA = 1.0, 1.333, 1.518
# These excite only a focus, so their PSF has no cone of haze.
SCANNING = ("confocal", "spinning-disk", "two-photon", "sted")
NM_PER_UM = 1000
_TWO_PHOTON = 1.75
_WAVELENGTHS = 100, 20_000  # in nanometres


@dataclass(frozen=True, kw_only=True)
class Optics:
    """A microscope. Leave out what is not known."""

    na: float | None = optional("The objective's numerical aperture.", within=(0.005, 1.8))
    wavelength_nm: float | None = optional("The wavelength of the emitted light.", within=_WAVELENGTHS)
    immersion_index: float | None = optional(
        "The immersion's refractive index. By default that of air, water or oil, as the aperture requires.",
        within=(1, 2),
    )
    sample_index: float | None = optional("The specimen's refractive index. By default the immersion's.", within=(1, 2))
    depth_um: float = parameter(
        0.0, "How deep in the specimen the first plane lies. With the two indices it sets the spherical aberration.",
        within=(0, 10_000),
    )  # fmt: skip
    kind: str = choice(*KINDS, doc="The kind of microscope. An Airyscan or SIM result is processed.")
    excitation_nm: float | None = optional(
        "The laser's wavelength. By default the emission's, or for two photons 1.75 times that.", within=_WAVELENGTHS
    )
    pinhole_au: float = parameter(1.0, "The pinhole's diameter, in Airy units of the emitted light.", within=(0.05, 20))
    sheet_um: float | None = optional(
        "A light sheet's thickness, as its FWHM. By default it is fitted to the stack.", within=(0.01, 1000)
    )
    sted_nm: float | None = optional(
        "The lateral FWHM that a STED microscope reaches. By default the PSF is fitted freely.", within=(5, 1000)
    )

    def __post_init__(self) -> None:
        check_fields(self, "optics")
        if self.na is not None and self.na >= immersion_of(self):
            raise InputError(
                f"optics: na={self.na:g} needs an immersion_index above it, not {immersion_of(self):g}. "
                "Oil has about 1.52 and water 1.33."
            )


def immersion_of(optics: Optics) -> float:
    return optics.immersion_index or next((n for n in _MEDIA if (optics.na or 0) < 0.97 * n), _MEDIA[-1])


def excitation_of(optics: Optics) -> float:
    """In nanometres. Some files state for two photons the wavelength of the one that they stand for."""
    assert optics.wavelength_nm is not None
    if optics.kind != "two-photon":
        return optics.excitation_nm or optics.wavelength_nm
    stated = optics.excitation_nm or _TWO_PHOTON * optics.wavelength_nm
    return stated if stated > optics.wavelength_nm else 2 * stated


def resolution_um(optics: Optics | None) -> tuple[float, float] | None:
    """The axial and the lateral FWHM of a perfect PSF, if the optics tell it. A pinhole does not count."""
    if optics is None or optics.na is None or optics.wavelength_nm is None:
        return None
    if optics.kind == "processed" or (optics.kind == "sted" and optics.sted_nm is None):
        return None
    nanometres = excitation_of(optics) / math.sqrt(2) if optics.kind == "two-photon" else optics.wavelength_nm
    wavelength, index = nanometres / NM_PER_UM, immersion_of(optics)
    axial, lateral = 0.88 * wavelength / (index - math.sqrt(index**2 - optics.na**2)), 0.51 * wavelength / optics.na
    return axial, min(lateral, optics.sted_nm / NM_PER_UM) if optics.kind == "sted" and optics.sted_nm else lateral


def cutoff_of(optics: Optics | None, pixel_um: float) -> float | None:
    """In cycles per pixel, if the optics are known. A microscope that scans passes a little more."""
    resolution = resolution_um(optics)
    if optics is None or resolution is None:
        return None
    return 1.02 * pixel_um / resolution[1] * (1.2 if optics.kind in SCANNING else 1)
