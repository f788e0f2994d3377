"""The options of `deconvolve` as controls: filled in from a layer, read back as arguments, and set from a recipe."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from magicgui.widgets import ComboBox, Label, Slider
from napari.layers import Image

from napari_blinddeconv.api.deconvolution import DEFAULTS
from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.conversion import facts_of
from napari_blinddeconv.gui.widgets.forms import DataclassForm, MethodForm, Typed
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.io.facts import BAYER_PATTERNS
from napari_blinddeconv.pipeline.options import EFFORTS, FRAMES
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.restorers import RESTORERS

_MEANINGS = {"T": "time series", "Z": "z-stack", "C": "channels"}
_FRAMES = dict(zip(("One PSF for all", "A PSF for each", "Fuse into one image"), FRAMES, strict=True))
_FROM_LAYER = ("gain", "saturation", "bayer", "frames")
_STEPS = 20  # of the slider, for each factor of ten
_REACH = 30


class Strength:
    """A slider on a scale of ratios."""

    def __init__(self) -> None:
        tooltip = "To the right, a smoother result with less noise and ringing. To the left, a sharper one."
        self.slider, self.readout = Slider(min=-_REACH, max=_REACH, readout=False, tooltip=tooltip), Label()
        self.readout.min_width = 34
        self.slider.changed.connect(self._slid)
        self.value = DEFAULTS["strength"]

    @property
    def value(self) -> float:
        return self._value

    @value.setter
    def value(self, value: float) -> None:
        with self.slider.changed.blocked():
            self.slider.value = min(max(round(_STEPS * math.log10(value)), -_REACH), _REACH)
        self._value, self.readout.value = value, f"{value:.3g}"

    def _slid(self, position: int) -> None:
        self.value = float(f"{10 ** (position / _STEPS):.2g}")


class Settings:
    """`controls` has one for each option. `sections` are those that are folded away."""

    def __init__(self) -> None:
        self.optics, self.strength = DataclassForm(Optics), Strength()
        self._axes: list[tuple[str, str]] = []
        self.axes = ComboBox(
            choices=lambda _: self._axes,
            tooltip="What the layer's sliders are. A z-stack is sharpened as a volume, a time series frame by frame.",
        )
        self.controls: dict[str, Any] = {
            "axes": self.axes,
            "strength": self.strength,
            "method": MethodForm("Find the PSF", "How the blur is estimated.", ESTIMATORS, DEFAULTS["method"]),
            "restorer": MethodForm("Restore", "How the blur is undone.", RESTORERS, DEFAULTS["restorer"]),
            "psf_size": Typed("The most pixels that the blur may span: one number, or one for each axis.", "found"),
            "effort": ComboBox(choices=list(EFFORTS), tooltip="Fewer or more iterations."),
            "spacing": Typed("The size of a pixel along Z, Y and X, such as 0.3 x 0.1 x 0.1.", "unknown"),
            "psf_spacing": Typed(
                "The size of a pixel of the PSF layer, if it is not the layer's scale.", "its layer's"
            ),
            "gain": Typed("The camera's electrons for each count.", "measured"),
            "gamma": Typed("1 for raw data. About 2.2 for a JPEG from a camera."),
            "saturation": Typed("The value at which the camera clips, or auto to look for one.", "none"),
            "bayer": ComboBox(
                choices=BAYER_PATTERNS, nullable=True, tooltip="The pattern of a colour camera's raw data."
            ),
            "frames": ComboBox(choices=list(_FRAMES.items()), tooltip="What is done with the frames of a time series."),
            "memory": Typed("The most memory to use, such as 2GB. Larger images are cut into tiles.", "half of all"),
        }
        labels: dict[str, Mapping[str, str | None]] = {
            "Method": {"method": None, "psf_size": "PSF size", "restorer": None, "effort": "Effort"},
            "Optics and camera": {
                "spacing": "Pixel (µm)", "psf_spacing": "PSF pixel (µm)", "gain": "Gain", "gamma": "Gamma",
                "saturation": "Saturation", "bayer": "Bayer",
            },
            "Frames and large data": {"frames": "Frames", "memory": "Memory"},
        }  # fmt: skip
        self.sections = {title: Rows() for title in labels}
        for title, rows in labels.items():
            for name, label in rows.items():
                self.sections[title].add(label, self.controls[name])
        self.sections["Optics and camera"].form.insertRow(1, self.optics)
        self._known: dict[str, Any] = {}
        self.load({})

    def follow(self, layer: Image | None) -> None:
        """Show what a layer says of itself, in place of what the one before said."""
        self._axes = [] if layer is None else _readings(layer)
        self.axes.reset_choices()
        self._known = {name: DEFAULTS[name] for name in (*_FROM_LAYER, "spacing")}
        if layer is not None:
            facts, axes = facts_of(layer), self._axes[0][1]
            facts |= {"frames": "fuse"} if str(layer.metadata.get("frames")) == "fuse" else {}
            self._known |= {name: facts[name] for name in _FROM_LAYER if facts.get(name) is not None}
            self._known |= {"axes": axes, "spacing": geometry.spacing_of(layer, axes)}
            self._known["optics"] = _shared(facts.get("optics"))
        self._set(self._known)

    def follow_axes(self, layer: Image | None) -> None:
        """A spacing that was not typed in has a value for each spatial axis."""
        spacing = self.controls["spacing"]
        if layer is not None and self.axes.value and spacing.value == self._known.get("spacing"):
            self._known["spacing"] = spacing.value = geometry.spacing_of(layer, self.axes.value)

    def load(self, options: Mapping[str, Any]) -> None:
        """Those of a recipe. What it leaves out is as the layer says, or else the default."""
        values = (
            DEFAULTS
            | self._known
            | {name: value for name, value in options.items() if value is not None or name == "saturation"}
        )
        if values["axes"] is not None and self._axes and values["axes"] not in self.axes.choices:
            raise InputError(
                f"The recipe is for the axes {values['axes']}, which this layer cannot have. Choose another."
            )
        self._set(values | {"optics": _shared(values["optics"])})

    def options(self) -> dict[str, Any]:
        """Only what differs from the defaults and from what the layer says, so that other channels keep their own."""
        before = DEFAULTS | self._known | {"frames": DEFAULTS["frames"]}
        options = {name: control.value for name, control in self.controls.items() if control.value != before[name]}
        if len(self.axes.value or "") > 2:
            options["axes"] = self.axes.value
        if "T" not in (self.axes.value or ""):
            options.pop("frames", None)
        told = vars(Optics()) | (before["optics"] or {})
        optics = {name: value for name, value in self.optics.everything.items() if value != told[name]}
        return options | ({"optics": optics} if optics else {})

    def _set(self, values: Mapping[str, Any]) -> None:
        self.optics.value = values.get("optics") or {}
        for name, control in self.controls.items():
            if name in values and (name != "axes" or values[name] in control.choices):
                control.value = values[name]


def _shared(optics: Any) -> dict[str, Any]:
    """What all channels have in common."""
    each = [one or {} for one in (optics if isinstance(optics, list) else [optics])]
    return {name: value for name, value in each[0].items() if all(other.get(name) == value for other in each)}


def _readings(layer: Image) -> list[tuple[str, str]]:
    """The ways to understand a layer's axes in plain words, the likeliest first."""
    colour = "S" * layer.rgb
    possible = ["".join(leading) + "YX" + colour for leading in itertools.permutations("TZC", layer.ndim - 2)]
    readings = dict.fromkeys(filter(None, [geometry.axes_of(layer), *possible]))

    def worded(axes: str) -> str:
        words = ", ".join(_MEANINGS[axis] for axis in axes if axis in _MEANINGS) or f"one {'colour ' * layer.rgb}image"
        return f"{words.capitalize()} ({axes})"

    return [(worded(axes), axes) for axes in readings] or [("Too many dimensions", "?" * layer.ndim)]
