"""How an option is declared, and the kinds of value that it can take.

A kind checks a value and puts it in one form. `cli/arguments.py` makes a flag for each kind, and
`gui/widgets/settings.py` a control.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.model.parameters import Parameters, chosen, is_number
from napari_blinddeconv.tiling.axes import Layout


@dataclass(frozen=True)
class Choice:
    """One of a few words, of which None may be one. The form shows `labels` in place of the words that have one."""

    words: tuple[str | None, ...]
    labels: Mapping[str | None, str] = field(default_factory=dict)
    checked_late: bool = False  # whether the flag hands on any text, so that the check words the error
    pattern: str | None = None  # of further names, which the form does not offer

    def check(self, name: str, value: object, layout: Layout) -> str | None:
        for word in self.words:
            if _spells(value, word):
                return word
        if self.pattern and isinstance(value, str) and re.fullmatch(self.pattern, value.lower()):
            return value.lower()
        raise InputError(f"{name}={value!r} is not known. Choose one of: {', '.join(map(str, self.words))}.")


@dataclass(frozen=True)
class Number:
    """A finite number that is `allowed`, or one of `words`. An error says what is `expected`, and gives the `hint`."""

    expected: str
    allowed: Callable[[float], bool] = lambda _: True
    words: tuple[str | None, ...] = ()
    hint: str = ""
    whole: bool = False

    def check(self, name: str, value: Any, layout: Layout) -> float | str | None:
        for word in self.words:
            if _spells(value, word):
                return word
        if not (is_number(value) and self.allowed(value)):
            raise _refusal(name, value, self.expected, self.hint)
        return int(value) if self.whole else float(value)


@dataclass(frozen=True)
class PerAxis:
    """A positive number for each spatial axis, or one for all."""

    expected: str
    whole: bool = False
    hint: str = ""

    def check(self, name: str, value: object, layout: Layout) -> tuple[float, ...]:
        numbers: Any = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(numbers, list | tuple):
            numbers = [numbers] * len(layout.spatial)
        if len(numbers) != len(layout.spatial):
            raise InputError(
                f"{name} has {len(numbers)} values, but the image's spatial axes are {layout.spatial}. "
                "Give one value for each, or one number for all."
            )
        for number in numbers:
            if not is_number(number) or number <= 0 or (self.whole and number != int(number)):
                raise _refusal(name, value, self.expected, self.hint)
        return tuple(map(int if self.whole else float, numbers))


@dataclass(frozen=True)
class PerChannel:
    """One `number` for all channels, or one for each."""

    number: Number

    def check(self, name: str, value: object, layout: Layout) -> object:
        numbers = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(numbers, list | tuple):
            return self.number.check(name, numbers, layout)
        if len(numbers) != layout.length("C"):
            raise InputError(
                f"{name} has {len(numbers)} values, but the image has {layout.length('C')} "
                f"channel{'s' * (layout.length('C') > 1)}. Give one for each, or one for all."
            )
        return tuple(self.number.check(name, number, layout) for number in numbers)


@dataclass(frozen=True)
class Method:
    """One of the methods in `table`, with its parameters."""

    table: Mapping[str, type[Parameters]]

    def check(self, name: str, value: object, layout: Layout) -> Parameters:
        return chosen(name, value, self.table)


@dataclass(frozen=True)
class Custom:
    """A value with a check of its own. The flag hands on its text as it is."""

    check: Callable[[str, Any, Layout], object]


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that is said of one keyword argument of `deconvolve`.

    Attributes:
        default: If it is None, None is allowed whatever the kind.
        kind: What it takes.
        doc: Its entry in the docstring and the reference.
        in_estimate: Whether `estimate_psf` takes it too.
        help: For the flag, where `doc` does not suit the command line.
        metavar: What stands for the flag's value in the help.
        section: The fold of the Deconvolve widget that holds its control. None is above the folds.
        label: Of the control. By default it is the name.
        tooltip: For the control, where `doc` does not suit the form.
        placeholder: What an empty box means.
    """

    default: str | float | None
    kind: Choice | Number | PerAxis | PerChannel | Method | Custom
    doc: str
    in_estimate: bool = True
    help: str = ""
    metavar: str | None = None
    section: str | None = "Method"
    label: str = ""
    tooltip: str = ""
    placeholder: str = "none"

    @property
    def none_is_a_choice(self) -> bool:
        """Whether None turns something off. For other options it leaves the value open."""
        return isinstance(self.kind, Choice | Number) and None in self.kind.words

    def check(self, name: str, value: object, layout: Layout) -> Any:
        if value is None and self.default is None:
            return None
        return self.kind.check(name, value, layout)


def typed(text: str) -> float | list[float] | str | None:
    """Parse typed text as None, a number, numbers separated by commas or an x, or else a word."""
    text = text.strip()
    if text.lower() in ("", "none"):
        return None
    try:
        values = [float(part) for part in re.split(r"\s*[,x\u00d7]\s*|\s+", text.lower())]
    except ValueError:
        return text
    return values[0] if len(values) == 1 else values


def _spells(value: object, word: str | None) -> bool:
    """In any letter case."""
    return value is None if word is None else isinstance(value, str) and value.lower() == word.lower()


def _refusal(name: str, value: object, expected: str, hint: str) -> InputError:
    return InputError(f"{name} must be {expected}, not {value!r}. {hint}".rstrip())
