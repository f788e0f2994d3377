"""Letting the channels of one image help each other's PSF.

They came through one lens, so their PSFs differ only by the wavelength, while their specimens mislead in different
ways. A flat image's PSF becomes the mean of those that agree with it, weighted by how sure they are. A stack's
channels get one fitted microscope.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from napari_blinddeconv.pipeline.findings import Finding, remarks_on
from napari_blinddeconv.solver import estimation
from napari_blinddeconv.solver.estimators.optical import OfMicroscope, of_microscope
from napari_blinddeconv.solver.measures.comparing import aligned, distance
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.solver.numerics.resampling import resample

# The RMS difference between channels' transfer functions, once their wavelengths are allowed for, and otherwise.
_SPREADS = {True: 0.03, False: 0.05}
# PSFs that differ by more than this many times their errors belong to different foci or instruments.
_AGREEING = 1.5


def of_one_microscope(findings: Sequence[Finding]) -> list[Finding]:
    """Channels are pooled if the same was stated of them."""
    groups: dict[Hashable, dict[int, OfMicroscope]] = {}
    for channel, finding in enumerate(findings):
        if own := finding.microscope:
            groups.setdefault((own.fit.has_optics, own.fit.candidates[0].microscope.optics.kind), {})[channel] = own
    found = list(findings)
    for group in (group for group in groups.values() if len(group) > 1):
        first = next(iter(group.values()))
        shared = of_microscope([own.fit for own in group.values()], first.stack, first.bound)
        for channel, own in zip(group, shared, strict=True):
            verdict = replace(own.verdict, helped_by_channels=[other for other in group if other != channel])
            psf = estimation.finished(own, verdict.support).psf
            found[channel] = Finding(psf, verdict.support, remarks_on(psf, verdict, uneven=False), verdict)
    return found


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
