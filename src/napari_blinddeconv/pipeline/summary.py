"""What a call tells its user: the PSFs, the warnings, the details and the recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_blinddeconv.io.protection import Pixels
from napari_blinddeconv.pipeline.devices.choosing import Place
from napari_blinddeconv.pipeline.estimate import Psfs
from napari_blinddeconv.pipeline.findings import DOUBTED
from napari_blinddeconv.pipeline.fusion.selection import Selection
from napari_blinddeconv.pipeline.messages import report_warnings, with_channel_names
from napari_blinddeconv.pipeline.options import Options
from napari_blinddeconv.pipeline.reports import Index, Report, report_on
from napari_blinddeconv.pipeline.results import PsfEstimate
from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model import psf as psfs
from napari_blinddeconv.tiling.scene import Scene
from napari_blinddeconv.tiling.survey import inspection_of


@dataclass(frozen=True, kw_only=True)
class Summary:
    """All that is known before the frames are restored. `scene` is the one that is solved."""

    scene: Scene
    options: Options
    found: Psfs
    selection: Selection | None
    colour_shifts: Array | None  # of the input's colours, on the solver's pixels
    warnings: list[str]
    recipe: dict[str, Any]
    name: str
    metadata: dict[str, Any]
    inputs: tuple[Path, ...]
    pixels: Pixels | None
    pixel_arcseconds: tuple[float, float] | None
    place: Place | None = None  # where the frames are restored, if they are

    def with_reports(self, restored: Mapping[Index, Report]) -> PsfEstimate:
        """With what was measured on the frames so far, and with the reports on those that were `restored`."""
        scene, found = self.scene, self.found
        reports = {index: report_on(inspection) for index, inspection in dict(scene.inspections).items()} | dict(
            restored
        )
        kernels, details = found.kernels, self._details(reports)
        if self.selection:
            kernels, details = self.selection.by_frame(kernels, details)
        by_psf = (
            kernels[frame, channel % kernels.shape[1]] for frame, channel in np.ndindex(len(kernels), scene.channels)
        )
        details = [entry | self._widths_of(psf) for entry, psf in zip(details, by_psf, strict=True)]
        leading, counts = self._leading_axes(kernels), (scene.frames, scene.channels)
        measured: dict[str, Any] = {
            "psfs": [] if found.support is None else details,
            "psf_support": found.support,
            "checks": [
                {"frame": frame, "channel": channel, "width": outcome.width, "faults": list(outcome.faults)}
                | ({"share": outcome.share} if outcome.share < 1 else {})
                for frame, channel in sorted(reports)
                if (outcome := reports[frame, channel].outcome)
            ],
            "saturation_levels": [reports[at].saturation if at in reports else None for at in np.ndindex(counts)],
        }
        if self.place:
            measured["resolution"] = self.resolution(restored)
        warnings = self.warnings + report_warnings(reports, counts, self.options.frames == "fuse")
        warnings += self.place.warnings if self.place else []
        failed = any(report.is_doubtful for report in reports.values())
        return PsfEstimate(
            psf=kernels[tuple(slice(None) if axis in leading else 0 for axis in "TC")],
            psf_field=found.psf_field,
            psf_axes=leading + scene.layout.spatial,
            psf_spacing=self.options.psf_grid,
            warnings=[with_channel_names(each, self.metadata) for each in dict.fromkeys(warnings)],
            details=details,
            doubtful=found.doubtful or failed,
            confidence=min(found.confidence, DOUBTED) if failed and found.confidence else found.confidence,
            recipe=self.recipe | {"measured": measured},
            name=self.name,
            metadata=self.metadata,
            inputs=self.inputs,
            _pixels=self.pixels,
            _beads=found.beads,
        )

    def resolution(self, restored: Mapping[Index, Report]) -> float | None:
        """The median across the image plane, of the frames and channels that were `restored`."""
        widths = [report.resolution[-2:] for report in restored.values() if report.resolution]
        return round(float(np.median(widths)), 2) if widths else None

    def _restoring(self, reports: Sequence[Report | None]) -> dict[str, Any]:
        """The details of restoring these frames."""
        if self.place is None:
            return {}
        by_frame = [list(report.resolution) if report and report.resolution else None for report in reports]
        known, spacing = [widths for widths in by_frame if widths], self.options.result_spacing
        usual = np.median(known, axis=0).round(2).tolist() if known else None
        restorers = [report.restorer for report in reports if report and report.restorer]
        return self.place.details | {
            "restorer": ", ".join(dict.fromkeys(restorers)) or None,
            "resolution_px": usual,
            "resolution_um": usual and spacing and np.multiply(usual, spacing).tolist(),
            "resolution_px_by_frame": by_frame,
        }

    def _details(self, reports: Mapping[Index, Report]) -> list[dict[str, Any]]:
        scene, found, details = self.scene, self.found, []
        for number, (frame, channel) in enumerate(np.ndindex(len(found.kernels), scene.channels)):
            frames = [frame] if len(found.kernels) > 1 else range(scene.frames)
            counted = [reports[each, channel].left_out for each in frames if (each, channel) in reports]
            counted = counted or [
                inspection_of(scene, frames[len(frames) // 2], channel).left_out
            ]  # measured elsewhere
            measured: dict[str, Any] = {
                "varies": found.psf_field is not None,
                "left_out": {cause: max(each[cause] for each in counted) for cause in counted[0]},
            }
            if scene.skew is not None:
                measured["skew_px"] = scene.skew.round(3).tolist()
            if self.colour_shifts is not None:
                measured["colour_shifts_px"] = (self.colour_shifts * scene.period).round(2).tolist()
            images = [0] if self.options.frames == "fuse" else frames
            restoring = self._restoring([reports.get((image, channel)) for image in images])
            if self.pixel_arcseconds and (kept := restoring.get("resolution_px")):
                measured["resolution_arcsec"] = (
                    np.multiply(kept, self.pixel_arcseconds) / self.options.upsample
                ).tolist()
            details.append(found.fitted[number % len(found.fitted)] | measured | restoring)
        return details

    def _widths_of(self, psf: Array) -> dict[str, Any]:
        widths, spacing = psfs.fwhm(psf), self.options.psf_grid
        found = {"fwhm_px": list(widths), "fwhm_um": spacing and np.multiply(widths, spacing).tolist()}
        if self.pixel_arcseconds:
            found["fwhm_arcsec"] = (np.multiply(widths, self.pixel_arcseconds) * self.scene.period).tolist()
        return found

    def _leading_axes(self, kernels: Array) -> str:
        """Those of T and C that the returned PSF has."""
        times, channels = kernels.shape[:2]
        if times == 1:
            return "C" if channels > 1 else ""
        # PSFs for each frame keep a channel axis of length 1, so that they can be passed back as they are.
        return "TC" if channels > 1 or "C" in self.options.axes else "T"
