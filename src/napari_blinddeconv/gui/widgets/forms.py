"""Forms that follow from the solver's dataclasses, so that no default, range or description is stated twice."""

from collections.abc import Mapping
from dataclasses import Field, fields
from inspect import getdoc
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, SpinBox

from napari_blinddeconv.gui.widgets.parts import Rows, sentences
from napari_blinddeconv.pipeline.option_kinds import typed
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.parameters import Parameters, chosen

_WORDS = {"na": "NA", "nm": "(nm)", "um": "(µm)", "au": "(AU)", "psf": "PSF"}


class Typed:
    """A box for a number, several, a word or nothing. Unlike a spin box, it rounds nothing and can be empty."""

    def __init__(self, tooltip: str, empty: str = "", value: object = None) -> None:
        self._edit = LineEdit(tooltip=tooltip)
        self.native = self._edit.native
        self.changed = self._edit.changed
        self.native.setPlaceholderText(empty)
        self.native.setMinimumWidth(50)
        self.value = value

    @property
    def value(self) -> Any:
        """What it was set to, in full, until the text is changed."""
        return self._exact if self._edit.value == self._shown else typed(self._edit.value)

    @value.setter
    def value(self, value: Any) -> None:
        self._exact = value
        self._shown = _as_text(value)
        self._edit.value = self._shown
        self.native.setCursorPosition(0)  # so that its start shows


class DataclassForm(Rows):
    """A control for each field. Its value is a dict of the fields that differ from their defaults."""

    def __init__(self, kind: type[Any]) -> None:
        super().__init__()
        self.controls: dict[str, Any] = {declared.name: _control(declared) for declared in fields(kind)}
        self._defaults = self.everything
        for name, control in self.controls.items():
            self.add(None if isinstance(control, MethodForm) else label_for(name), control)

    @property
    def everything(self) -> dict[str, Any]:
        return {name: control.value for name, control in self.controls.items()}

    @property
    def value(self) -> dict[str, Any]:
        return {name: value for name, value in self.everything.items() if value != self._defaults[name]}

    @value.setter
    def value(self, values: Mapping[str, Any]) -> None:
        for name, control in self.controls.items():
            control.value = values.get(name, self._defaults[name])


class MethodForm(Rows):
    """A choice of method, with its description and its parameters. Its value is what `deconvolve` takes."""

    def __init__(self, label: str, tooltip: str, table: Mapping[str, type[Parameters]], default: Any) -> None:
        super().__init__()
        self._table = table
        self._about = sentences()
        self.choice = ComboBox(choices=list(table), tooltip=tooltip)
        self.parameters = DataclassForm(Parameters)
        self.add(label, self.choice)
        self.add(None, self._about)
        self.form.addRow(self.parameters)
        self.choice.changed.connect(self._rebuild)
        self._rebuild()
        self.value = default

    @property
    def value(self) -> str | dict[str, Any]:
        changed = self.parameters.value
        return {"name": self.choice.value, **changed} if changed else str(self.choice.value)

    @value.setter
    def value(self, value: Any) -> None:
        method = chosen("method", value, self._table)
        self.choice.value = method.name
        self.parameters.value = {declared.name: getattr(method, declared.name) for declared in fields(method)}

    def _rebuild(self) -> None:
        kind = self._table[self.choice.value]
        self.form.removeRow(self.parameters)
        self.parameters = DataclassForm(kind)
        self.form.addRow(self.parameters)
        self._about.setText(summary_of(kind))


def label_for(name: str) -> str:
    words = " ".join(_WORDS.get(word, word) for word in name.split("_"))
    return words[0].upper() + words[1:]


def summary_of(kind: type[Parameters]) -> str:
    return str(getdoc(kind)).split("\n\n")[0].replace("\n", " ")


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, list | tuple):
        return " x ".join(
            f"{each:.{3 if each < 100 else 5}g}" if isinstance(each, float) else str(each) for each in value
        )
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _control(declared: Field[Any]) -> Any:
    about, default = declared.metadata, declared.default
    if isinstance(default, Parameters):
        return MethodForm("Built on", about["doc"], ESTIMATORS, default)
    if "choices" in about:
        return ComboBox(choices=list(about["choices"]), value=default, tooltip=about["doc"])
    low, high = about["within"]
    if isinstance(default, int):
        return SpinBox(value=default, min=int(low), max=int(high), tooltip=about["doc"])
    return Typed(f"{about['doc']} From {low:g} to {high:g}.", "unknown" if default is None else "", default)
