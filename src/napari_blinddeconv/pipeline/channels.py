"""Letting the channels of one image help each other's PSF.

They came through one lens, so their PSFs differ only by the wavelength, while their specimens mislead in different
ways. Each PSF becomes the mean of those that agree with it, weighted by how sure they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_blinddeconv.pipeline.findings import Finding
from napari_blinddeconv.solver.measures.comparing import aligned, distance
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.resampling import resample

# The RMS difference between channels' transfer functions, once their wavelengths are allowed for, and otherwise.
_SPREADS = {True: 0.03, False: 0.05}
# PSFs that differ by more than this many times their errors belong to different foci or instruments.
_AGREEING = 1.5


def pooled(findings: Sequence[Finding], wavelengths: Sequence[float | None]) -> list[Finding]:
    """Only PSFs whose error was predicted take part, which are those of flat specimens."""
    errors = [finding.verdict.error if finding.verdict else None for finding in findings]
    found = list(findings)
    for own, (finding, error) in enumerate(zip(findings, errors, strict=True)):
        if not error or finding.verdict is None or finding.field is not None:
            continue
        total, helpers = finding.psf / error**2, []
        for other, (rival, rival_error) in enumerate(zip(findings, errors, strict=True)):
            if other == own or not rival_error or rival.doubtful:
                continue
            psf, here, there = rival.psf, wavelengths[own], wavelengths[other]
            if here and there:
                psf = psfs.normalised(resample(psf, psf.shape, [here / there] * 2, zero_outside=True))
            variance = rival_error**2 + _SPREADS[bool(here and there)] ** 2
            if distance(psf, finding.psf) < _AGREEING * np.sqrt(variance + error**2):
                total = total + aligned(psf, finding.psf, finding.psf.shape) / variance
                helpers.append(other)
        if helpers:
            verdict = replace(finding.verdict, helped_by_channels=helpers)
            found[own] = replace(finding, psf=psfs.on_its_peak(psfs.normalised(total)), verdict=verdict)
    return found
