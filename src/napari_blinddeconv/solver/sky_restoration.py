"""The second step for a sky: its sources are taken out, the extended light is restored, and they are drawn again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_blinddeconv.solver import restoration
from napari_blinddeconv.solver.arrays import Array, Mask
from napari_blinddeconv.solver.measures.noise import sky_noise_model
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.model.holes import fill_smoothly, too_wide
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Settings
from napari_blinddeconv.solver.model.observation import Observation
from napari_blinddeconv.solver.numerics.grid import Grid
from napari_blinddeconv.solver.numerics.resampling import enlarged, repeated
from napari_blinddeconv.solver.restorers.counting import trial_part
from napari_blinddeconv.solver.restorers.sky import Sky, near_clipped
from napari_blinddeconv.solver.sky.catalogue import Catalogue
from napari_blinddeconv.solver.sky.extended_light import separated
from napari_blinddeconv.solver.sky.halos import Halos
from napari_blinddeconv.solver.sky.shapes import Population
from napari_blinddeconv.solver.sky.star_fit import StarFit

# A PSF that passes much of the finest detail cannot be shifted by part of a pixel, and leaves little to sharpen.
# Between these shares of it, the result blends into the recording.
_TOO_SHARP = 0.05, 0.09
# Unless it is less like a round PSF than this, as a thin trail is. Its stars are then left to the extended light.
_ROUND = 0.85
_TWO_PIXELS = 2.0

Restore = Callable[[Sequence[Exposure], Restorer, Settings], Array]


@dataclass(frozen=True)
class RestoredSky:
    """In the data's units. `errors` are those of the stars' fluxes.

    `extended` is the recording without its sources, and `sharpened` is what the restorer made of that. Those two
    are on the data's pixels, and the rest on the result's.
    """

    image: Array
    starless: Array
    stars: Catalogue
    errors: Array
    extended: Exposure
    sharpened: Array
    settings: Settings  # under which that was restored


def sources_in(
    exposure: Exposure, sky: Sky, settings: Settings, given: Catalogue | None, colours: int
) -> Catalogue | None:
    """The list of sources for all `colours` of a sky, from their mean. None if that shows nothing."""
    if not _shows_something(exposure):
        return None
    (standard,), _, _ = restoration.standardised([exposure])
    return _found(standard, sky, settings, given, colours)[0].stars


def located(view: Observation, corners: Array, psf: Array) -> Array:
    """The places of the sources in a view in the data's units, the clearest first. Its windows lie at `corners`."""
    if not (view.seen.any() and view.units[1]):
        return np.empty((0, 2))
    standard = replace(view.standardised()[0], corners=corners)
    fit = StarFit(standard, psf, sky_noise_model(standard))
    order = np.argsort(-fit.locate(), kind="stable")
    pixels = np.column_stack(fit.stars.pixels(view.shape))
    return np.asarray(standard.positions(pixels) + fit.stars.places - pixels)[order]


def restore_sky(
    exposure: Exposure,
    trusted: Exposure,
    sky: Sky,
    settings: Settings,
    star_size: float,
    sources: Catalogue | None = None,
    given: Catalogue | None = None,
    restore: Restore = restoration.restore,
) -> RestoredSky:
    """With stars of this FWHM. Without a list of `sources`, they are found here, beside those that are `given`.

    The extended light is restored under the PSF of `trusted`, which may be narrower. Stars would not fit that.
    """
    recorded, factor, settings = exposure.view, settings.upsample, replace(settings, upsample=1)
    unshiftable = _share_left_as_recorded(exposure.psf)
    if not _shows_something(exposure) or _is_thin_trail(exposure.psf) or exposure.psf.max() == 1:
        image = restore([trusted], sky, settings)
        finer = _enlarged(image, factor)
        return RestoredSky(finer, finer, Catalogue.of_points(np.empty((0, 2))), np.empty(0), trusted, image, settings)
    (standard,), zero, unit = restoration.standardised([exposure])
    view = standard.view
    if sources is None:
        fit, halos = _found(standard, sky, settings, given)
    else:
        fit = StarFit(view, exposure.psf, sky_noise_model(standard.sample))
        fit.follow(sources)
        halos = fit.halos()
    parts = separated(view, fit, halos)
    unexplained = _clipped_but_no_star(view, fit.stars)
    seen = view.seen | (view.clipped & ~unexplained)
    extended = np.where(seen, parts.extended * np.float32(unit) + np.float32(zero), recorded.values)
    rest = replace(trusted, view=replace(trusted.view, values=extended, seen=seen, clipped=unexplained))
    smooth = settings
    if factor > 1 and settings.resolution:  # a star's place is fitted, but a nebula has only the recorded pixels
        smooth = replace(settings, resolution=max(settings.resolution, min(fit.width, _TWO_PIXELS)))
    sharpened = restore([rest], sky, smooth)

    is_restored = ~(too_wide(~(view.seen | view.clipped), psfs.extent(exposure.psf)) | unexplained)

    def drawn(sources: Catalogue, fwhm: float) -> Array:
        image = sources.finer(factor).at_resolution(tuple(factor * n for n in fit.light.shape), factor * fwhm)
        return np.asarray(
            image[*(slice(factor * n) for n in view.shape)] * np.float32(unit) * repeated(is_restored, factor)
        )

    are_stars, stays = parts.sources.are_stars, enlarged(parts.stays * np.float32(unit) * is_restored, factor)
    starless = _enlarged(sharpened, factor) + drawn(parts.sources[~are_stars], settings.resolution)
    image = starless + stays + drawn(parts.sources[are_stars], star_size)
    if unshiftable:
        share = np.float32(unshiftable) * repeated(view.seen, factor)
        starless += np.where(share > 0, share * (repeated(rest.view.values, factor) - starless), 0)
        image += np.where(share > 0, share * (repeated(recorded.values, factor) - image), 0)
    stars = replace(parts.measured, fluxes=parts.measured.fluxes * unit)[are_stars].finer(factor)
    errors = parts.errors[are_stars] * unit * factor**2
    noisy = extended + parts.noise * np.float32(unit)
    checked = replace(rest.view, values=noisy, seen=view.seen & (unshiftable < 0.5), reliability=parts.clearness)
    return RestoredSky(image, starless, stars, errors, replace(rest, view=checked), sharpened, smooth)


def _enlarged(image: Array, factor: int) -> Array:
    """Its holes stay holes."""
    if factor == 1 or not (known := np.isfinite(image)).any():
        return repeated(image, factor)
    return np.where(repeated(known, factor), enlarged(fill_smoothly(image, known), factor), np.nan)


def _share_left_as_recorded(psf: Array) -> float:
    """From 0 under a flat PSF that is well sampled, to 1 under one that lets much of the finest detail through."""
    grid = Grid([max(side, 128) for side in psf.shape], (1.0, 1.0))
    finest = np.abs(grid.otf(psf))[grid.laplacian > 0.5 * grid.laplacian.max()].mean()
    return float(np.interp(finest, _TOO_SHARP, (0, 1)))


def width_reached(psf: Array, wanted: float) -> float:
    """The FWHM of a sky that is restored to the one that is `wanted`."""
    share = 0 if _is_thin_trail(psf) else _share_left_as_recorded(psf)
    return wanted + share * (float(np.mean(psfs.fwhm(psf))) - wanted)


def _is_thin_trail(psf: Array) -> bool:
    return _share_left_as_recorded(psf) > 0.5 and psfs.similarity(psf, psfs.made_round(psf)) < _ROUND


def _shows_something(exposure: Exposure) -> bool:
    return all(view.seen.any() for view in (exposure.view, exposure.sample)) and bool(exposure.sample.units[1])


def _found(
    exposure: Exposure, sky: Sky, settings: Settings, given: Catalogue | None, colours: int = 1
) -> tuple[StarFit, Halos]:
    view = exposure.view
    fit = StarFit(view, exposure.psf, sky_noise_model(exposure.sample))
    fit.begin(given)

    def of_the_sample() -> Population:
        if trial_part(exposure.sample) is view:
            return fit.population_with_halos(colours)
        trial = StarFit(_trial_view(exposure), exposure.psf, fit.noise)
        trial.begin()
        return trial.population_with_halos(colours)

    population = exposure.sample.remembered(exposure.psf.tobytes(), of_the_sample)
    fit.set_halos_aside()
    fit.go_on(settings.iterations(sky.rounds) - 1, population)
    unexplained = _clipped_but_no_star(view, fit.stars)
    if unexplained.any():  # what stands out beside a bleed trail may be a part of it
        kept = near_clipped(replace(view, clipped=unexplained), fit.width)[fit.stars.pixels(view.shape)]
        fit.take(fit.stars.scaled(np.where(fit.stars.are_given, 1, 1 - kept)))
    halos = fit.halos()
    fit.stars = replace(fit.stars, halos=halos.shares(population.halo))
    return fit, halos


def _trial_view(exposure: Exposure) -> Observation:
    """A part of the sample, which is the same for all tiles. A blur that varies is known only within one window."""
    sample, variation = exposure.sample, exposure.view.variation
    if variation is None:
        return trial_part(sample)
    corner = (0, 0) if sample.corners is None else tuple(sample.corners[0].tolist())
    return trial_part(replace(sample.windows()[0], variation=replace(variation, corner=corner)))


def _clipped_but_no_star(view: Observation, stars: Catalogue) -> Mask:
    if not view.clipped.any():
        return view.clipped
    labels, _ = ndimage.label(view.clipped, np.ones((3, 3)))
    modelled = stars[(stars.cores > 0) & (stars.shares > 0.5)]
    return np.asarray(view.clipped & ~np.isin(labels, labels[modelled.pixels(view.shape)]))
