"""A paragraph that says how a result was made, and the papers to cite for it."""

from collections.abc import Mapping
from typing import Any

from napari_blinddeconv.pipeline.messages import by, channel_names, fwhm_in
from napari_blinddeconv.pipeline.movies import REACH
from napari_blinddeconv.pipeline.results import Result

_KOTERA = (
    "Kotera, J. and Šroubek, F. (2015). Blind deconvolution of images with model discrepancies using maximum a "
    "posteriori estimation with heavy-tailed priors. Proc. SPIE 9404."
)
_LEVIN = (
    "Levin, A., Weiss, Y., Durand, F. and Freeman, W. T. (2009). Understanding and evaluating blind deconvolution "
    "algorithms. CVPR."
)
_PERRONE = (
    "Perrone, D., Diethelm, R. and Favaro, P. (2015). Blind deconvolution via lower-bounded logarithmic image priors. "
    "EMMCVPR."
)
_XU = "Xu, Y., Hu, X., Wang, L. and Peng, S. (2012). Single image blind deblurring with image decomposition. ICASSP."
_ZON = (
    "Zon, N., Hanocka, R. and Kiryati, N. (2017). Fast and easy blind deblurring using an inverse filter and PROBE. "
    "CAIP."
)
_MAGAIN = "Magain, P., Courbin, F. and Sohy, S. (1998). Deconvolution with correct sampling. ApJ 494, 472."
_RICHARDSON = "Richardson, W. H. (1972). Bayesian-based iterative method of image restoration. JOSA 62, 55."
_LUCY = "Lucy, L. B. (1974). An iterative technique for the rectification of observed distributions. AJ 79, 745."
_RICHARDS = (
    "Richards, B. and Wolf, E. (1959). Electromagnetic diffraction in optical systems II. Proc. R. Soc. A 253, 358."
)
_MICROSCOPES = {
    "spinning-disk": "a spinning-disk confocal microscope",
    "sted": "a STED microscope",
    "processed": "a microscope whose images are processed",
}
_OPTICS = {
    "na": "NA {:g}",
    "immersion_index": "immersion index {:g}",
    "sample_index": "specimen index {:g}",
    "excitation_nm": "excitation at {:g} nm",
    "wavelength_nm": "emission at {:g} nm",
}
# By the kind of blur.
_ORIGINS = {
    "given": "was given",
    "free-form": "was estimated from the image, with a free form",
    "lamps": "was taken from the streaks of small lamps",
    "smooth": "was estimated from the image, with a free and smooth form",
    "learned": "was predicted from the image's finest features by a small neural network",
    "optical": "was a {model} model that was fitted to the image",
    "stars": "was the mean of {sources} point sources in the image",
    "multi-frame": "was estimated for each frame from all the frames together",
}
_ALGORITHMS = {
    "photon": "non-negative weighted least squares under a photon noise model, with a Charbonnier gradient prior",
    "sky": "fitting point sources, and the extended light by weighted least squares",
    "night": "Richardson-Lucy iteration that takes saturated pixels as lower bounds",
    "local-wiener": "a locally adaptive Wiener filter",
    "total-variation": "least squares under a total variation prior",
    "richardson-lucy": "accelerated Richardson-Lucy iteration",
    "wiener": "Wiener filtering",
    "inverse": "inverse filtering",
}
# By the name of a method or a restorer.
_PAPERS = {
    "decomposition": [_XU],
    "probe": [_ZON],
    **{name: [_PERRONE] for name in ("log-mm", "log-primal-dual")},
    **{name: [_LEVIN] for name in ("marginal-sparse", "marginal-gaussian", "edge-reweighted", "naive-map")},
    **{name: [_RICHARDSON, _LUCY] for name in ("richardson-lucy", "night")},
    "sky": [_MAGAIN],
}


def methods_of(result: Result) -> tuple[str, list[str]]:
    options, names = result.recipe["options"], channel_names(result)
    sentences = [f"The image was deconvolved with napari-blinddeconv {result.recipe['version']}."]
    if options["spacing"]:
        sentences.append(
            f"It was sampled at {by(options['spacing'])} µm along {', '.join('ZYX'[-len(options['spacing']) :])}."
        )
    for channel, (name, details) in enumerate(zip(names, result.details, strict=False)):
        own = {
            key: value[channel] if isinstance(value, list) else value
            for key, value in options.items()
            if key in ("optics", "strength")
        }
        first, *rest = [*_on_optics(own["optics"]), *_on_restoring(details, own["strength"], options["method"]["name"])]
        sentences += [f"{name}: {first}" if len(names) > 1 else first, *rest]
    sentences.append(
        "Saturated and masked pixels and what lies beyond the borders were left out of the model "
        "(Kotera and Šroubek, 2015)."
    )
    if skew := result.details[0].get("skew_px"):
        sentences.append(f"The stack was restored with its skew of {by(skew)} pixels a plane along Y and X.")
    if options["frames"] == "fuse":
        sentences.append("The frames were aligned and fused into one image.")
    if options["frames"] == "movie":
        sentences.append(
            f"Each frame was averaged with up to {2 * REACH} neighbours along the motion, where they agreed."
        )
    if options["upsample"] > 1:
        sentences.append(f"The result's pixels are {options['upsample']} times finer along Y and X.")
    used = [name for details in result.details for name in str(details.get("restorer")).split(", ")]
    used += [options["method"]["name"]] if result.details[0]["blur"] != "given" else []
    papers = [_KOTERA, *(paper for name in used for paper in _PAPERS.get(name, ()))]
    papers += [_RICHARDS] * any(details.get("kind") for details in result.details)
    return " ".join(sentences), list(dict.fromkeys(papers))


def _on_optics(optics: Mapping[str, Any] | None) -> list[str]:
    stated = [words.format(optics[name]) for name, words in _OPTICS.items() if optics and optics.get(name)]
    if not optics or not stated:
        return []
    kind = optics["kind"]
    if kind in ("confocal", "spinning-disk", "sted"):
        stated.append(f"pinhole of {optics['pinhole_au']:.2g} Airy units")
    return [
        f"The optics were taken as those of {_MICROSCOPES.get(kind, f'a {kind} microscope')} ({', '.join(stated)})."
    ]


def _on_restoring(details: Mapping[str, Any], strength: float, method: str) -> list[str]:
    if not details.get("restorer"):
        return ["It was left unchanged."]
    widths, unit = fwhm_in(details)
    origin = _ORIGINS.get(details["blur"], "was a point").format(**details)
    origin += f' by the method "{method}"' * (method != "auto" and details["blur"] != "given")
    if kind := details.get("kind"):  # a sheet stands for any way of sectioning
        origin += ", with optical sectioning" if kind == "light-sheet" else f", that of a {kind} microscope"
    varies = " at the centre, and varied across the field" * bool(details.get("varies"))
    algorithms = " or ".join(_ALGORITHMS[name] for name in details["restorer"].split(", "))
    sentences = [
        f"The PSF {origin}. Its FWHM was {by(widths)} {unit}{varies}.",
        f"The image was restored by {algorithms}, at a strength of {strength:g}.",
    ]
    for key, own_unit in (("resolution_arcsec", "arcseconds"), ("resolution_um", "µm"), ("resolution_px", "pixels")):
        if details.get(key):
            return [*sentences, f"The result's detail was limited to a FWHM of {by(details[key])} {own_unit}."]
    return sentences
