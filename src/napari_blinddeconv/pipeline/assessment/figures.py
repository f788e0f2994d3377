"""The figures of one frame and channel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_blinddeconv.pipeline.assessment.model import Fit, Model
from napari_blinddeconv.solver.measures.background import smoothed
from napari_blinddeconv.solver.measures.faults import LIMITS, faults_in
from napari_blinddeconv.solver.measures.widths import feature_widths
from napari_blinddeconv.solver.model.methods import Settings


def figures_of(model: Model, fits: Sequence[Fit], details: dict[str, Any]) -> dict[str, Any]:
    """Of a colour image, the widths and the noise are those of the colour with the most contrast."""
    usable = [fit for fit in fits if not np.isnan(fit.noise.floor)]
    if not usable:
        return {"left_out": details["left_out"], "checks": dict.fromkeys(LIMITS, "not run")}
    fit = max(usable, key=lambda each: each.view.units[1])
    view, (standard, _, deviation) = fit.view, fit.view.standardised()
    of_stars, stride = fit.scenery.is_sky, model.scene.strides[-1]
    figures: dict[str, Any] = {"resolution_of": "stars" if of_stars else "edges"}
    for name, image in (("before", view.values), ("after", fit.image)):
        widths = [width and stride * width for width in feature_widths(image, view.seen, of_stars)]
        figures[f"resolution_{name}_px"] = widths
        steps = model.options["spacing"]
        figures[f"resolution_{name}_um"] = steps and [w and w * step for w, step in zip(widths, steps, strict=True)]
        if "fwhm_arcsec" in details:
            scales = np.divide(details["fwhm_arcsec"], details["fwhm_px"]) / stride
            figures[f"resolution_{name}_arcsec"] = [
                w and w * scale for w, scale in zip(widths, scales.tolist(), strict=True)
            ]
    darkest = view.units[0] + deviation * float(np.quantile(smoothed(standard)[view.seen], 0.02))
    before, after = (float((each[view.seen] - darkest).sum(dtype=np.float64)) for each in (view.values, fit.image))
    return figures | {
        "light_kept": after / before if before > 0 else None,
        "noise": deviation * float(np.median(fit.deviations[view.seen])),
        "residual_rms": float(np.sqrt(np.nanmean(np.square(fit.residual())))),
        "left_out": details["left_out"],
        "checks": _checks(usable, model.round_psf) if model.result.starless is None else _of_the_run(model),
    }


def _checks(fits: Sequence[Fit], resolution: float) -> dict[str, str]:
    found = [
        faults_in(fit.view, fit.image, fit.psf, Settings(resolution=resolution, scenery=fit.scenery)) for fit in fits
    ]
    outcomes: dict[str, str] = {}
    for fault in LIMITS:
        sizes = [each[fault] for each in found if fault in each]
        outcomes[fault] = "not run" if not sizes else "failed" if max(sizes) > 1 else "passed"
    return outcomes


def _of_the_run(model: Model) -> dict[str, str]:
    """A sky is checked between its stars, which only the run has taken out."""
    faults = {fault for check in model.result.recipe["measured"]["checks"] for fault in check["faults"]}
    return {fault: "failed" if fault in faults else "passed" for fault in LIMITS}
