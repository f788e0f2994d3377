"""A paragraph that says how a result was made, and the papers to cite for it."""

from napari_blinddeconv.pipeline.messages import described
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
    options, details = result.recipe["options"], result.details[0]
    method, restorer = options["method"]["name"], options["restorer"]["name"]
    is_blind = details["blur"] != "given"
    sentences = [f"The image was deconvolved with napari-blinddeconv {result.recipe['version']}."]
    if is_blind:
        sentences.append(f'The PSF was estimated from the image itself, by the method "{method}".')
    sentences += [
        described(details),
        f'It was restored by the restorer "{restorer}" at a strength of {options["strength"]:g}, under a model that '
        "leaves out saturated and masked pixels and what lies beyond the borders (Kotera and Šroubek, 2015).",
    ]
    if options["frames"] == "fuse":
        sentences.append("The frames were aligned and fused into one image.")
    if options["frames"] == "movie":
        sentences.append(
            f"Each frame was averaged with up to {2 * REACH} neighbours along the motion, where they agreed."
        )
    if options["upsample"] > 1:
        sentences.append(f"The result's pixels are {options['upsample']} times finer along Y and X.")
    if result.resolution:
        sentences.append(f"A point in the result has a FWHM of {result.resolution:.3g} pixels.")
    used = [method] if is_blind else []
    used.append("sky" if restorer == "auto" and result.starless is not None else restorer)
    return " ".join(sentences), [_KOTERA, *(paper for name in used for paper in _PAPERS.get(name, ()))]
