"""Recipes: the choices behind a result, as plain JSON values."""

import re
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from importlib.metadata import version
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.pipeline.options import GPU_NAME, OPTIONS, Options
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import Parameters

FORMAT = 1
ARRAYS = ("psf", "exclude", "region", "variance", "positions")


def recipe_for(options: Options, arrays: list[str], inferred: list[str]) -> dict[str, Any]:
    """`arrays` names the arrays that were given besides the image. Like it, they are data, and not stored.

    `inferred` names the options that were no choice, but came from the image or its file.
    """
    return {
        "format": FORMAT,
        "version": _version(),
        "options": plain(options),
        "arrays": arrays,
        "inferred": inferred,
        "measured": {},
    }


@cache
def _version() -> str:
    return version("napari-blinddeconv")


def options_in(recipe: object, arrays: Mapping[str, object], described: bool) -> dict[str, Any]:
    """The keyword arguments that replay `recipe`, once it is clear that `arrays` has what it needs.

    If the new image is `described` by a file, the options that came from the first image's file are left out.
    So is a GPU, which this machine may lack.
    """
    recipe = checked(recipe)
    for name in ARRAYS:
        if name in recipe.get("arrays", ()) and arrays.get(name) is None:
            raise InputError(
                f"The recipe was made with {name}=, and a recipe holds no arrays. Pass {name}= again, or --{name}."
            )
    dropped = list(recipe.get("inferred", ()) if described else ())
    if re.fullmatch(GPU_NAME, str(recipe["options"].get("device"))):
        dropped.append("device")
    return {name: value for name, value in recipe["options"].items() if name not in dropped}


def checked(recipe: object) -> dict[str, Any]:
    if not isinstance(recipe, Mapping) or not isinstance(recipe.get("options"), Mapping):
        raise InputError("This is not a recipe. Pass `result.recipe`, or what `json.load` reads from a saved one.")
    if recipe.get("format") != FORMAT:
        raise InputError(
            f"The recipe has format {recipe.get('format')!r}, but this version reads format {FORMAT}. "
            "Upgrade napari-blinddeconv."
        )
    for name in recipe["options"].keys() - OPTIONS.keys():
        raise InputError(f"The recipe has the unknown option {name!r}. Remove it, or upgrade napari-blinddeconv.")
    if not all(isinstance(recipe.get(key, []), list | tuple) for key in ("arrays", "inferred")):
        raise InputError("The recipe's arrays and inferred must be lists of names. Mend them, or save it again.")
    return dict(recipe)


def plain(value: Any) -> Any:
    """Options, methods, optics and tuples as JSON values."""
    if isinstance(value, tuple):
        return [plain(each) for each in value]
    if not isinstance(value, Parameters | Options | Optics):
        return value
    entries = {declared.name: plain(getattr(value, declared.name)) for declared in fields(value)}
    if isinstance(value, Parameters):
        return {"name": value.name} | entries
    return entries
