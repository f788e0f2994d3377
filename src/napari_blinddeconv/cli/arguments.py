"""The command's flags."""

import argparse
import inspect
import json
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from napari_blinddeconv.cli.destinations import SUFFIXES
from napari_blinddeconv.pipeline.options import EFFORTS, FRAMES, typed
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.restorers import RESTORERS

_PASSED_ON = (
    "psf_size",
    "axes",
    "spacing",
    "frames",
    "saturation",
    "strength",
    "effort",
    "gain",
    "gamma",
    "psf_spacing",
    "bayer",
    "memory",
)


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        prog="blinddeconv",
        description="Sharpen images and stacks, and find their PSF.",
        epilog="The PSF is saved beside each result, as NAME_psf.tif or NAME_psf.fits.",
        allow_abbrev=False,  # a later flag could make today's abbreviation ambiguous
    )
    add = made.add_argument_group("files").add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="an image file, an OME-Zarr store or a folder of frames")
    add(
        "-o",
        "--output",
        type=Path,
        help="a .tif, .ome.tif, .ome.zarr, .fits, .png or .jpg name, or a folder",
    )
    add(
        "--format", choices=SUFFIXES, help="of the results in a folder; by default tif, or the input's FITS or OME-Zarr"
    )
    add("--dtype", metavar="TYPE", help="such as uint16: round and clip the result (default float32)")
    add("--image", metavar="N", help="which of a file's images, counted from 0, or all (default the first)")
    add("--recipe", type=Path, metavar="FILE", help="repeat the choices in a saved result or a .json recipe")
    add("--picture", action="store_true", help="also save before, after and the PSF as NAME_comparison.png")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--psf", type=Path, metavar="FILE", help="a known PSF; nothing is estimated")
    add("--clean-psf", action="store_true", help="centre that PSF, and remove its background")
    add("--exclude", type=Path, metavar="FILE", help="a mask, not zero where the image is broken")
    add("--region", type=Path, metavar="FILE", help="a mask, not zero where the PSF is to be estimated")

    add = made.add_argument_group("options", argument_default=argparse.SUPPRESS).add_argument
    add("--method", choices=ESTIMATORS, metavar="NAME", help="how to estimate the PSF")
    add("--restorer", choices=RESTORERS, metavar="NAME", help="how to restore the image")
    for kind in ("method", "restorer"):
        flag, text = f"--{kind}-option", f"a parameter of the {kind}; may be repeated"
        add(flag, type=_setting, action="append", default=[], metavar="NAME=VALUE", help=text)
    add("--psf-size", type=_numbers, metavar="N[,N...]", help="an upper bound in pixels, or one for each of Z, Y, X")
    add("--axes", help="letters of T C Z Y X S, such as TYX; by default the file's")
    add("--spacing", type=_numbers, metavar="UM[,UM...]", help="micrometres per pixel; by default the file's")
    add("--frames", choices=FRAMES, help="along T, one PSF for all frames (default), one for each, or fuse them")
    add("--optics", type=_setting, action="append", metavar="NAME=VALUE", help="such as na=1.4; may be repeated")
    add("--gain", type=float, help="electrons for each count; by default measured")
    add("--gamma", type=float, help="the image's encoding, such as 2.2 for a JPEG (default 1)")
    add("--psf-spacing", type=_numbers, metavar="UM[,UM...]", help="that of --psf; by default its file's")
    add("--saturation", type=_saturation, metavar="LEVEL", help="the level at which pixels clip, auto or none")
    add("--strength", type=float, help="multiplies the regularisation; higher is smoother (default 1)")
    add("--effort", choices=EFFORTS, help="fewer or more iterations (default normal)")
    add("--bayer", metavar="PATTERN", help="that of a raw colour mosaic, such as RGGB; by default the file's")

    add = made.add_argument_group("large data").add_argument
    add("--memory", default=argparse.SUPPRESS, metavar="SIZE", help="a budget such as 2GB, for each process")
    add("--plan", action="store_true", help="show the tiles and the memory, and do nothing else")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")

    made.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    made.add_argument("--list-methods", action=_ListMethods, nargs=0, help="show the methods and their parameters")
    made.add_argument("--version", action="version", version=version("napari-blinddeconv"))
    return made


def solver_options(arguments: argparse.Namespace, saved: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments for `deconvolve`: those of a recipe, and over them those that the flags give."""
    given = vars(arguments)
    options = saved | {name: given[name] for name in _PASSED_ON if name in given}
    for kind in ("method", "restorer"):
        base = given.get(kind, saved.get(kind, "auto"))
        options[kind] = (base if isinstance(base, dict) else {"name": base}) | dict(given[f"{kind}_option"])
    if "optics" in given:
        base, own = saved.get("optics"), dict(given["optics"])
        options["optics"] = [(each or {}) | own for each in base] if isinstance(base, list) else (base or {}) | own
    return options


class _ListMethods(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        for flag, table in (("--method", ESTIMATORS), ("--restorer", RESTORERS)):
            for name, kind in table.items():
                print(f"{flag} {name}: {inspect.getdoc(kind)}")
                for declared in fields(kind):
                    default = getattr(declared.default, "name", declared.default)
                    print(f"    {f'{declared.name}={default}':28}{declared.metadata['doc']}")
                print()
        parser.exit()


def _numbers(text: str) -> float | list[float]:
    values = typed(text)
    if not isinstance(values, float | list):
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}")
    return values


def _saturation(text: str) -> float | str | None:
    words = {"auto": "auto", "none": None}
    try:
        return words[text.lower()] if text.lower() in words else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, auto or none, not {text!r}") from None


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    name = name.strip().replace("-", "_")
    for parse in (json.loads, float):
        try:
            return name, parse(value)
        except ValueError:
            continue
    return name, value
