"""Write docs/reference.md from the public names' docstrings and the declared options: python scripts/reference.py"""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import napari_blinddeconv
from napari_blinddeconv import evaluation
from napari_blinddeconv.cli.arguments import flag_of
from napari_blinddeconv.pipeline.options import OPTIONS

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"


def page() -> str:
    parts = ["# Reference", "`python scripts/reference.py` writes this page from the code."]
    for module in (napari_blinddeconv, evaluation):
        parts.append(f"## `{module.__name__}`")
        named = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        parts += [entry(name, getattr(module, name)) for name in named]
    return "\n\n".join(parts) + "\n"


def entry(name: str, value: Any) -> str:
    if inspect.isclass(value):
        parts = [as_markdown(value), *members(value)]
    elif value is napari_blinddeconv.deconvolve:
        parts = [f"`{name}{bare(value)}`", without_options(as_markdown(value)), "Options:", options_table()]
    else:
        parts = [f"`{name}{bare(value)}`", as_markdown(value)]
    return "\n\n".join([f"### `{name}`", *parts])


def members(kind: type) -> list[str]:
    """A table of a class's declared parameters or, if it has none, its documented methods."""
    if dataclasses.is_dataclass(kind):
        declared = [each for each in dataclasses.fields(kind) if each.metadata]
        if declared:
            return [table(["Field", "Default", "Allowed", "Meaning"], [row(each) for each in declared])]
    return [
        f"`{name}{bare(function).replace('self, ', '')}`: {as_markdown(function)}"
        for name, function in vars(kind).items()
        if inspect.isfunction(function) and not name.startswith("_") and function.__doc__
    ]


def without_options(text: str) -> str:
    entries = tuple(f"- `{name}`: " for name in OPTIONS)
    return "\n".join(line for line in text.splitlines() if not line.startswith(entries))


def options_table() -> str:
    rows = [[f"`{name}`", f"`{each.default!r}`", f"`{flag_of(name)}`", each.doc] for name, each in OPTIONS.items()]
    return table(["Option", "Default", "Flag", "Meaning"], rows)


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def bare(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def as_markdown(value: Any) -> str:
    """The indented entries under Args and Attributes become a list, and an example a block of code."""
    text, _, example = (inspect.getdoc(value) or "").partition("\n\nExample:\n")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(
        r"^ {4}(?:(\w+): )?", lambda found: f"- `{found[1]}`: " if found[1] else "- ", text, flags=re.MULTILINE
    )
    return f"{text}\n\n```pycon\n{textwrap.dedent(example)}\n```" if example else text


def row(declared: dataclasses.Field[Any]) -> list[str]:
    about = declared.metadata
    if "within" in about:
        allowed = "{:g} to {:g}".format(*about["within"])
    else:
        allowed = ", ".join(about.get("choices", ["a method"]))
    default = getattr(declared.default, "name", declared.default)
    return [f"`{declared.name}`", str(default), allowed, about["doc"]]


if __name__ == "__main__":
    PAGE.write_text(page())
