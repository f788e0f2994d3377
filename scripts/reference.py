"""Write docs/reference.md from the public names' signatures and docstrings: python scripts/reference.py"""

import dataclasses
import inspect
import re
from pathlib import Path
from typing import Any

import napari_blinddeconv
from napari_blinddeconv import evaluation

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"


def page() -> str:
    parts = ["# Reference", "`python scripts/reference.py` writes this page from the code."]
    for module in (napari_blinddeconv, evaluation):
        parts.append(f"## `{module.__name__}`")
        named = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        parts += [entry(name, getattr(module, name)) for name in named]
    return "\n\n".join(parts) + "\n"


def entry(name: str, value: Any) -> str:
    parts = [f"### `{name}`"] + ([] if inspect.isclass(value) else [f"`{name}{bare(value)}`"]) + [as_markdown(value)]
    declared = [each for each in dataclasses.fields(value) if each.metadata] if dataclasses.is_dataclass(value) else []
    if declared:
        parts.append("\n".join(["| Field | Default | Allowed | Meaning |", "|---|---|---|---|", *map(row, declared)]))
    for member, function in vars(value).items() if inspect.isclass(value) and not declared else ():
        if inspect.isfunction(function) and not member.startswith("_") and function.__doc__:
            parts.append(f"`{member}{bare(function).replace('self, ', '')}`: {as_markdown(function)}")
    return "\n\n".join(parts)


def bare(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def as_markdown(value: Any) -> str:
    """The indented entries under Args and Attributes become a list."""
    text = re.sub(r"\n {8}", " ", inspect.getdoc(value) or "")
    return re.sub(
        r"^ {4}(?:(\w+): )?", lambda found: f"- `{found[1]}`: " if found[1] else "- ", text, flags=re.MULTILINE
    )


def row(declared: dataclasses.Field[Any]) -> str:
    about = declared.metadata
    allowed = (
        "{:g} to {:g}".format(*about["within"]) if "within" in about else ", ".join(about.get("choices", ["a method"]))
    )
    return f"| `{declared.name}` | {getattr(declared.default, 'name', declared.default)} | {allowed} | {about['doc']} |"


if __name__ == "__main__":
    PAGE.write_text(page())
