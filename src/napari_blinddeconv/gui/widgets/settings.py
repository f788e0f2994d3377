"""The options of `deconvolve` as controls: filled in from a layer, read back as arguments, and set from a recipe."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from magicgui.widgets import ComboBox, Label, Slider
from napari.layers import Image

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.gui.layers import geometry
from napari_blinddeconv.gui.layers.conversion import TYPED, facts_of
from napari_blinddeconv.gui.widgets.forms import DataclassForm, MethodForm, Typed, label_for
from napari_blinddeconv.gui.widgets.parts import Rows
from napari_blinddeconv.pipeline.option_kinds import Choice, Method, Option
from napari_blinddeconv.pipeline.options import DEFAULTS, OPTIONS
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import is_number

_MEANINGS = {"T": "time series", "Z": "z-stack", "C": "channels"}
_FROM_LAYER = ("gain", "saturation", "bayer", "frames")
_STEPS = 20  # of the slider, for each factor of ten
_REACH = 30  # steps to either side of 1


class Strength:
    """A slider on a scale of ratios, and a box for a value for `each` channel."""

    def __init__(self, tooltip: str) -> None:
        self.slider = Slider(min=-_REACH, max=_REACH, readout=False, tooltip=tooltip)
        self.readout = Label()
        self.readout.min_width = 34
        self.each = Typed(
            "A strength for each channel, in their order, such as 1, 3. It overrules the slider.", "all alike"
        )
        self.slider.changed.connect(self._slid)
        self.each.changed.connect(lambda: setattr(self.slider, "enabled", self.each.value is None))
        self.value = DEFAULTS["strength"]

    @property
    def value(self) -> Any:
        return self._value if self.each.value is None else self.each.value

    @value.setter
    def value(self, value: float | list[float]) -> None:
        self.each.value = value if isinstance(value, list) else None
        if isinstance(value, list):
            return
        with self.slider.changed.blocked():
            self.slider.value = min(max(round(_STEPS * math.log10(value)), -_REACH), _REACH)
        self._value = value
        self.readout.value = f"{value:.3g}"

    def _slid(self, position: int) -> None:
        self.value = float(f"{10 ** (position / _STEPS):.2g}")


class Settings:
    """`controls` has one for each option but the optics. `sections` are the forms that are folded away."""

    def __init__(self) -> None:
        self._axes: list[tuple[str, str]] = []
        self.axes = ComboBox(choices=lambda _: self._axes, tooltip=OPTIONS["axes"].tooltip)
        self.strength = Strength(OPTIONS["strength"].tooltip)
        self.optics = DataclassForm(Optics)
        self.controls: dict[str, Any] = {"axes": self.axes, "strength": self.strength}
        self.sections: dict[str, Rows] = {}
        for name, option in OPTIONS.items():
            if option.section is None:  # the panel places these
                continue
            if option.section not in self.sections:
                self.sections[option.section] = Rows()
            rows = self.sections[option.section]
            if name == "optics":
                rows.form.addRow(self.optics)
                continue
            label = option.label or label_for(name)
            self.controls[name] = _control(option, label)
            rows.add(None if isinstance(option.kind, Method) else label, self.controls[name])
        self._known: dict[str, Any] = {}
        self._layer: Image | None = None
        self.layer_has_wavelengths = False
        for control in (self.controls["spacing"], *self.optics.controls.values()):
            control.changed.connect(self._remember)
        self.load({})

    def follow(self, layer: Image | None) -> None:
        """Show what a layer says of itself, and what was typed in for it, in place of the last layer's."""
        self._layer = None
        self._axes = [] if layer is None else _readings(layer)
        self.axes.reset_choices()
        self._known = {name: DEFAULTS[name] for name in (*_FROM_LAYER, "spacing")}
        if layer is not None:
            _, axes = self._axes[0]
            facts = facts_of(layer)
            if str(layer.metadata.get("frames")) == "fuse":
                facts["frames"] = "fuse"
            self._known |= {name: facts[name] for name in _FROM_LAYER if facts.get(name) is not None}
            self._known |= {"axes": axes, "spacing": geometry.spacing_of(layer, axes)}
            self._known["optics"] = _shared(facts.get("optics"))
            each = facts.get("optics")
            self.layer_has_wavelengths = isinstance(each, list) and all((o or {}).get("wavelength_nm") for o in each)
        self._set(self._known | (layer.metadata.get(TYPED, {}) if layer is not None else {}))
        self._layer = layer

    def _remember(self) -> None:
        if self._layer is not None:
            shown = {"spacing": self.controls["spacing"].value, "optics": self.optics.value}
            self._layer.metadata[TYPED] = {name: v for name, v in shown.items() if v and v != self._known.get(name)}

    def follow_axes(self, layer: Image | None) -> None:
        """A spacing that was not typed in has a value for each spatial axis."""
        spacing = self.controls["spacing"]
        if layer is not None and self.axes.value and spacing.value == self._known.get("spacing"):
            self._known["spacing"] = spacing.value = geometry.spacing_of(layer, self.axes.value)

    def load(self, options: Mapping[str, Any]) -> None:
        """Those of a recipe. What it leaves out is as the layer says, or else the default."""
        values = DEFAULTS | self._known
        for name, value in options.items():
            if value is not None or OPTIONS[name].none_is_a_choice:
                values[name] = value
        if isinstance(values["axes"], str) and values["axes"] not in self.axes.choices:  # its channels may be layers
            values["axes"] = values["axes"].replace("C", "")
        if values["axes"] is not None and self._axes and values["axes"] not in self.axes.choices:
            raise InputError(
                f"The recipe is for the axes {values['axes']}, which this layer cannot have. Choose another."
            )
        optics = _by_field(options["optics"]) if options.get("optics") else values["optics"]
        self._set(values | {"optics": optics})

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
        if optics:
            options["optics"] = optics
        return options

    def for_other_files(self) -> dict[str, Any]:
        """The choices alone. The axes are one only if they are not what the layer says."""
        options, frames = self.options(), self.controls["frames"].value
        if options.get("axes") == self._known.get("axes"):
            options.pop("axes", None)
        return options | ({"frames": frames} if frames != DEFAULTS["frames"] else {})

    def _set(self, values: Mapping[str, Any]) -> None:
        self.optics.value = values.get("optics") or {}
        for name, control in self.controls.items():
            if name in values and (name != "axes" or values[name] in control.choices):
                control.value = values[name]


def _control(option: Option, label: str) -> ComboBox | MethodForm | Typed:
    tooltip = option.tooltip or option.doc
    match option.kind:
        case Method(table=table):
            return MethodForm(label, tooltip, table, option.default)
        case Choice(words=words, labels=labels):
            choices = [(labels.get(word, word or "none"), word) for word in words]
            nullable = option.default is None and None not in words
            return ComboBox(choices=choices, nullable=nullable, tooltip=tooltip)
        case _:
            return Typed(tooltip, option.placeholder)


def _shared(optics: Any) -> dict[str, Any]:
    """What all channels have in common."""
    each = [one or {} for one in (optics if isinstance(optics, list) else [optics])]
    return {name: value for name, value in each[0].items() if all(other.get(name) == value for other in each)}


def _by_field(optics: Any) -> dict[str, Any]:
    """With a list for each number in which the channels differ."""
    each = [one or {} for one in (optics if isinstance(optics, list) else [optics])]
    columns = {name: [one.get(name) for one in each] for name in each[0]}
    return {name: values for name, values in columns.items() if all(map(is_number, values))} | _shared(optics)


def of_channel(options: Mapping[str, Any], channel: int, count: int) -> dict[str, Any]:
    """Without the other channels' strengths and optics. Lists of another length are left for the check to refuse."""

    def own(value: Any) -> Any:
        return value[channel] if isinstance(value, list) and len(value) == count else value

    picked = {"strength": own(options.get("strength"))}
    picked["optics"] = {name: own(value) for name, value in options.get("optics", {}).items()}
    return {name: picked.get(name, value) for name, value in options.items()}


def _readings(layer: Image) -> list[tuple[str, str]]:
    """The ways to understand a layer's axes in plain words, the likeliest first."""
    colour = "S" if layer.rgb else ""
    possible = ["".join(leading) + "YX" + colour for leading in itertools.permutations("TZC", layer.ndim - 2)]
    readings = dict.fromkeys(filter(None, [geometry.axes_of(layer), *possible]))

    def worded(axes: str) -> str:
        words = ", ".join(_MEANINGS[axis] for axis in axes if axis in _MEANINGS)
        if not words:
            words = "one colour image" if layer.rgb else "one image"
        return f"{words.capitalize()} ({axes})"

    return [(worded(axes), axes) for axes in readings] or [("Too many dimensions", "?" * layer.ndim)]
