"""The command's flags."""

import argparse
import inspect
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from importlib.metadata import version
from typing import Any, NoReturn

from napari_blinddeconv.batch.destinations import SUFFIXES
from napari_blinddeconv.errors import InputError, printable, without_secrets
from napari_blinddeconv.pipeline.option_kinds import Choice, Custom, Method, Number, Option, PerAxis, PerChannel, typed
from napari_blinddeconv.pipeline.options import LARGE_DATA, OPTIONS, optics_over
from napari_blinddeconv.solver.numerics import transforms

_METHODS = {name: option.kind.table for name, option in OPTIONS.items() if isinstance(option.kind, Method)}


def parser() -> argparse.ArgumentParser:
    made = _Parser(
        prog="blinddeconv",
        description="Sharpen images and stacks, and find their PSF.",
        epilog="The PSF is saved beside each result, as NAME_psf.tif or NAME_psf.fits. "
        "If the blur varies, NAME_psf_field.tif holds its field.",
        allow_abbrev=False,  # a later flag could make today's abbreviation ambiguous
    )
    add = made.add_argument_group("files").add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="an image file, an OME-Zarr store or its URL, a folder of frames, or a pattern such as cells_{c}_{z}.tif",
    )
    add(
        "-o",
        "--output",
        help="a .tif, .ome.tif, .ome.zarr, .fits, .xisf, .png or .jpg name, or a folder, such as results/",
    )
    add(
        "--format",
        type=str.lower,
        choices=SUFFIXES,
        help="of the results in a folder; by default tif, or the input's FITS, XISF or OME-Zarr",
    )
    add("--dtype", type=str.lower, metavar="TYPE", help="such as uint16: round and clip the result (default float32)")
    add(
        "--image",
        type=str.lower,
        metavar="N",
        help="which of a file's images, counted from 0, or all (default the first, or all of a plate)",
    )
    add("--recipe", metavar="FILE", help="repeat the choices in a saved result or a .json recipe")
    add("--picture", action="store_true", help="also save before, after and the PSF as NAME_comparison.png")
    add("--report", action="store_true", help="also save a page that assesses the result, as NAME_report.html")
    add(
        "--repeats",
        type=int,
        default=0,
        metavar="N",
        help="find each pixel's error from N more runs, for that page or a FITS file's ERR",
    )
    add(
        "--batch",
        type=str.lower,
        choices=("shared", "each"),
        help="whether all inputs share their PSFs and their resolution; by default those do that state the same "
        "spacing and optics",
    )
    add("--psf-only", action="store_true", help="only estimate the PSF, such as that of beads, and save it")
    add("--table", metavar="FILE", help="also save the batch's table as CSV, or with --psf-only that of the beads")
    add("--resume", action="store_true", help="keep the results that this batch has made before, and do the rest")
    add("--deskew", action="store_true", help="save a skewed stack resampled, with each plane where it belongs")
    add("--sources", action="store_true", help="also save a sky's table of stars, as NAME_sources.csv")
    add("--stars", action="store_true", help="also save a sky's two parts, as NAME_stars and NAME_starless")
    add("--overwrite", action="store_true", help="replace earlier results, and start an unfinished run afresh")
    add(
        "--psf",
        action="append",
        metavar="FILE",
        help="a known PSF or PSF field, so that nothing is estimated; repeat it to give each channel its own",
    )
    add("--clean-psf", action="store_true", help="centre that PSF, and remove its background")
    add("--exclude", action=_Once, metavar="FILE", help="a mask, not zero where the image is broken")
    add("--region", action=_Once, metavar="FILE", help="a mask, not zero where the PSF is to be estimated")
    add("--variance", action=_Once, metavar="FILE", help="each pixel's variance; by default a FITS file's own")
    add("--positions", metavar="FILE", help="a CSV table of stars to measure, with the columns y and x, or ra and dec")

    general = made.add_argument_group("options")
    large = made.add_argument_group("frames and large data")
    for name, option in OPTIONS.items():
        group = large if option.section == LARGE_DATA else general
        _add_flags(group.add_argument, name, option)
    add = large.add_argument
    add("--plan", action="store_true", help="show the tiles and the memory, and do nothing else")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")

    made.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    made.add_argument("--list-methods", action=_ListMethods, nargs=0, help="show the methods and their parameters")
    made.add_argument("--version", action=_Version, nargs=0, help="show program's version number and exit")
    return made


def in_lower_case(words: Sequence[str]) -> list[str]:
    """The command's words with the names of long flags in lower case. What follows `--` is no flag."""
    end = list(words).index("--") if "--" in words else len(words)
    return [re.sub(r"^--[\w-]+", lambda name: name[0].lower(), word) for word in words[:end]] + list(words[end:])


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def solver_options(arguments: argparse.Namespace, saved: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments for `deconvolve`: those of a recipe, and over them those that the flags give."""
    given = vars(arguments)
    options = saved | {name: given[name] for name in OPTIONS if name in given}
    for name in _METHODS:
        method = options.get(name, OPTIONS[name].default)
        if not isinstance(method, dict):
            method = {"name": method}
        options[name] = method | dict(given[f"{name}_option"])
    if "optics" in given:
        options["optics"] = optics_over(saved.get("optics"), dict(given["optics"]))
    return options


def _add_flags(add_argument: Callable[..., object], name: str, option: Option) -> None:
    """A flag that is not given stays out of the namespace, so that it does not overrule a recipe."""
    flag = flag_of(name)
    text = (option.help or option.doc).replace("%", "%%")
    add = partial(add_argument, flag, default=argparse.SUPPRESS, metavar=option.metavar, help=text)
    match option.kind:
        case Custom() if name == "optics":
            add(type=_setting_by_channel, action="append")
        case Custom() | Choice(checked_late=True):
            add()
        case Choice(words=words) if None in words:
            listed = ",".join(map(_spelled, words))
            add(type=partial(_word, words), metavar=option.metavar or f"{{{listed}}}")
        case Choice(words=words):
            add(type=str.lower, choices=words)
        case Number(words=words):
            add(type=partial(_number_or_word, words) if words else float)
        case PerAxis() | PerChannel():
            add(type=_numbers)
        case Method(table=table):
            add(type=str.lower, choices=table)
            add_argument(
                f"{flag}-option",
                type=_setting,
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help=f"a parameter of the {name}; may be repeated",
            )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(without_secrets(message)))


class _Once(argparse.Action):
    """For a flag of which the last would silently stand for all."""

    def __call__(
        self, parser: argparse.ArgumentParser, found: argparse.Namespace, value: Any, flag: Any = None
    ) -> None:
        if getattr(found, self.dest) not in (None, value):
            parser.error(f"{flag} takes one file. Join them into one, which may have a plane for each channel.")
        setattr(found, self.dest, value)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        """The FFT is named on standard error, so that scripts read the bare version."""
        print(version("napari-blinddeconv"), flush=True)
        try:
            fft = transforms.described(transforms.chosen())
        except InputError as error:
            fft = str(error)
        parser.exit(message=f"{fft}\n")


class _ListMethods(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        for option, table in _METHODS.items():
            for name, kind in table.items():
                print(f"{flag_of(option)} {name}: {inspect.getdoc(kind)}")
                for declared in fields(kind):
                    default = getattr(declared.default, "name", declared.default)
                    setting = f"{declared.name}={default}"
                    print(f"    {setting:28}{declared.metadata['doc']}")
                print()
        parser.exit()


def _numbers(text: str) -> float | list[float]:
    values = typed(text)
    if not isinstance(values, float | list):
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}")
    return values


def _spelled(word: str | None) -> str:
    return "none" if word is None else word


def _word(words: tuple[str | None, ...], text: str, others: tuple[str, ...] = ()) -> str | None:
    """The word that `text` spells. `others` names what else the flag takes, for the error."""
    for word in words:
        if text.lower() == _spelled(word).lower():
            return word
    *first, last = *others, *map(_spelled, words)
    raise argparse.ArgumentTypeError(f"expected {', '.join(first)} or {last}, not {text!r}")


def _number_or_word(words: tuple[str | None, ...], text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return _word(words, text, others=("a number",))


def _setting_by_channel(text: str) -> tuple[str, object]:
    name, value = _setting(text)
    if not (isinstance(value, str) and "," in value):
        return name, value
    return name, [_setting(f"{name}={part.strip()}")[1] for part in value.split(",")]


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    name = name.strip().lower().replace("-", "_")
    for parse in (json.loads, float):
        try:
            return name, parse(value)
        except ValueError:
            continue
    return name, value
