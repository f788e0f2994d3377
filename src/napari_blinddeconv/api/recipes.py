"""`read_recipe`."""

import json
import os
from typing import Any

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import files, urls
from napari_blinddeconv.pipeline.recipe import checked


def read_recipe(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The recipe in a JSON file, or the one that was saved with a result or a PSF.

    Example:
        >>> bd.read_recipe("result.tif")["options"]["strength"]
        1.0
    """
    file = urls.as_path(path)
    if file.suffix.lower() != ".json" or urls.url_of(path):
        recipe = files.read(path)[0].metadata.get("recipe")
        if recipe is None:
            raise InputError(f"{file} holds no recipe. Give a result or PSF that this program saved, or a .json file.")
        return checked(recipe)
    try:
        return checked(json.loads(file.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot open {file}: {error.strerror}. Give the path of a recipe.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}. Mend it, or save the recipe again.") from error
