"""Declaring a method's parameters once, for checks, forms, flags and the reference."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from napari_blinddeconv.errors import InputError

T = TypeVar("T", int, float)
P = TypeVar("P", bound="Parameters")

MOST_ITERATIONS = 100_000


def parameter(default: T, doc: str, *, within: tuple[float, float]) -> T:
    """A dataclass field with a description, and its lowest and highest value."""
    return field(default=default, metadata={"doc": doc, "within": within})


def iteration_count(default: int, doc: str, least: int = 1) -> int:
    """A `parameter` for a number of iterations."""
    return parameter(default, doc, within=(least, MOST_ITERATIONS))


def weight_parameter(default: float, doc: str) -> float:
    """A `parameter` for a weight or a step, which is above 0."""
    return parameter(default, doc, within=(1e-6, 1e7))


def share_parameter(default: float, doc: str) -> float:
    return parameter(default, doc, within=(1e-4, 1))


def optional(doc: str, *, within: tuple[float, float]) -> float | None:
    """Like `parameter`, but None until it is known."""
    return field(default=None, metadata={"doc": doc, "within": within})


def choice(*choices: str, doc: str) -> str:
    """A dataclass field that is one of `choices`, by default the first."""
    return field(default=choices[0], metadata={"doc": doc, "choices": choices})


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The base of estimators and restorers. It checks each field against its declaration."""

    name: ClassVar[str]

    def __post_init__(self) -> None:
        check_fields(self, self.name)


def check_fields(instance: Any, name: str) -> None:
    """Refuse a frozen dataclass whose fields break their declarations, and make its numbers plain."""
    for declared in fields(instance):
        value = getattr(instance, declared.name)
        if "choices" in declared.metadata:
            word = one_of(f"{name}: {declared.name}", value, declared.metadata["choices"])
            object.__setattr__(instance, declared.name, word)
        if "within" not in declared.metadata or (value is None and declared.default is None):
            continue
        low, high = declared.metadata["within"]
        whole = isinstance(declared.default, int)
        if not is_number(value) or (whole and value != int(value)) or not low <= value <= high:
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{name}: {declared.name} must be {kind} from {low:g} to {high:g}, not {value!r}.")
        object.__setattr__(instance, declared.name, int(value) if whole else float(value))


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def chosen(option: str, value: object, table: Mapping[str, type[P]]) -> P:
    """A method from its name, its dataclass, or a mapping of its name and parameters."""
    for kind in table.values():
        if isinstance(value, kind):
            return value
        if value is kind:
            return kind()
    settings = dict(value) if isinstance(value, Mapping) else {"name": value}
    kind = table[one_of(option, settings.pop("name", None), tuple(table))]
    known = [declared.name for declared in fields(kind)]
    for name in settings:
        if name not in known:
            raise InputError(f"{kind.name} has no parameter {name!r}. It has: {', '.join(known)}.")
    return kind(**settings)


def one_of(option: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{option}={value!r} is not known. Choose one of: {', '.join(choices)}.")
    return value.lower()
