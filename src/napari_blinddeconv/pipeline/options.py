"""The options of `deconvolve`, each declared once. Its check, flag, control, recipe entry and reference follow."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, get_type_hints

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io.facts import BAYER_PATTERNS
from napari_blinddeconv.pipeline.option_kinds import Choice, Custom, Method, Number, Option, PerAxis, PerChannel
from napari_blinddeconv.pipeline.untouched import Untouched, checked_channels
from napari_blinddeconv.solver.arrays import Shape
from napari_blinddeconv.solver.estimators import ESTIMATORS
from napari_blinddeconv.solver.model.methods import Estimator, Restorer, Scenery
from napari_blinddeconv.solver.model.optics import Optics
from napari_blinddeconv.solver.model.parameters import is_number
from napari_blinddeconv.solver.restorers import RESTORERS
from napari_blinddeconv.solver.restorers.auto import restorer_for
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.tiling.axes import Layout
from napari_blinddeconv.tiling.bayer import UNNAMED, period_of

# What each effort multiplies the iterations by.
EFFORTS = {"quick": 0.5, "normal": 1.0, "thorough": 2.0}
# Sections of the form.
CAMERA = "Optics and camera"
LARGE_DATA = "Frames and large data"
GPU_NAME = r"gpu|(cuda|mps)(:\d+)?"

_SPACING = PerAxis("micrometres per pixel, above 0", hint="Use None if it is unknown.")


def checked_optics(value: object) -> Optics | None:
    if value is None or isinstance(value, Optics):
        return value
    known = [declared.name for declared in fields(Optics)]
    if not isinstance(value, Mapping) or not set(value) <= set(known):
        raise InputError(
            f"optics must be an Optics or a dict of its fields, not {value!r}. It has: {', '.join(known)}."
        )
    return Optics(**value)


def optics_by_channel(value: Any) -> Any:
    """A dict in which some fields list a value for each channel, as a dict for each. Anything else stays as it is."""
    listed = (
        {name: each for name, each in value.items() if isinstance(each, list | tuple)}
        if isinstance(value, Mapping)
        else {}
    )
    if len({len(each) for each in listed.values()}) > 1:
        raise InputError(f"optics: {' and '.join(listed)} list different numbers of values. Give one for each channel.")
    if not listed:
        return value
    return [{**value, **dict(zip(listed, own, strict=True))} for own in zip(*listed.values(), strict=True)]


def optics_over(stated: Any, given: Mapping[str, Any]) -> Any:
    """The fields of `given`, over those that are `stated`. Either may have them by channel."""
    changes = optics_by_channel(given)
    if not isinstance(stated, list) and not isinstance(changes, list):
        return {**(stated or {}), **changes}
    count = len(changes if isinstance(changes, list) else stated)
    stated, changes = (each if isinstance(each, list) else [each] * count for each in (stated, changes))
    if len(stated) != count:  # the check of the options words that
        return changes
    return [{**(own or {}), **change} for own, change in zip(stated, changes, strict=True)]


def _checked_by_channel(name: str, value: object, layout: Layout) -> Optics | tuple[Optics | None, ...] | None:
    value = optics_by_channel(value)
    if not isinstance(value, list | tuple):
        return checked_optics(value)
    if len(value) != layout.length("C"):
        raise InputError(
            f"There are {name} for {len(value)} channels, but the image has {layout.length('C')}. "
            "Give one for each, or one for all."
        )
    return tuple(map(checked_optics, value))


def _bytes(name: str, value: Any, layout: Layout) -> int:
    size = value
    if isinstance(value, str) and re.fullmatch(r"\s*\d*\.?\d+\s*([kmgt]i?b?|b)\s*", value, re.IGNORECASE):
        from dask.utils import parse_bytes

        with suppress(ValueError):
            size = parse_bytes(value)
    if not (is_number(size) and size >= 1):
        raise InputError(f'{name} must be a size with a unit, such as "2GB", or a number of bytes, not {value!r}.')
    return int(size)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of one call, checked and in one form. A recipe stores them. The form has them in this order."""

    axes: Annotated[
        str,
        Option(
            default=None,
            kind=Custom(lambda name, value, layout: layout.axes),  # checked when the layout was made from them
            doc="One of the letters T C Z Y X S for each axis. S holds colour samples, which share a PSF. "
            "By default 2-D is YX, 3-D with a last axis of 3 or 4 is YXS, and other 3-D is ZYX.",
            help="letters of T C Z Y X S, such as TYX; by default the file's",
            section=None,
            label="It is",
            tooltip="What the layer's sliders are. A z-stack is sharpened as a volume, a time series frame by frame.",
        ),
    ]
    strength: Annotated[
        float | tuple[float, ...],
        Option(
            default=1.0,
            kind=PerChannel(
                Number("a number from 0.0001 to 10000", lambda x: 1e-4 <= x <= 1e4, hint="The default is 1.")
            ),
            doc="Multiplies the regularisation that the noise calls for. Higher is smoother. A list has one for each "
            "channel.",
            in_estimate=False,
            help="multiplies the regularisation; higher is smoother (default 1), or one for each channel",
            metavar="N[,N...]",
            section=None,
            tooltip="To the right, a smoother result with less noise and ringing. To the left, a sharper one.",
        ),
    ]
    resolution: Annotated[
        float | Literal["auto"],
        Option(
            default="auto",
            kind=Number('"auto", or a FWHM from 0 to 100 pixels', lambda x: 0 <= x <= 100, words=("auto",)),
            doc='The FWHM in pixels of the round PSF that the result keeps. "auto" keeps the detail that each '
            "frame's signal supports, and gives a sky's stars half their width. 0 sets no limit.",
            in_estimate=False,
            help="the FWHM that the result keeps; auto follows the data, and 0 sets no limit",
            metavar="PIXELS",
            label="Resolution (px)",
            tooltip="The FWHM of a point in the result. auto follows the data, and 0 sets no limit.",
        ),
    ]
    star_size: Annotated[
        float | None,
        Option(
            default=None,
            kind=Number("a FWHM from 0 to 100 pixels", lambda x: 0 <= x <= 100, hint="Use None for the resolution."),
            doc="The FWHM in pixels of a sky's stars, if it is to differ from the `resolution` of its nebulae.",
            in_estimate=False,
            help="the FWHM of a sky's stars; by default the resolution",
            metavar="PIXELS",
            label="Star size (px)",
            tooltip="The FWHM of a sky's stars. Resolution and strength then set only how its nebulae are sharpened.",
            placeholder="the resolution",
        ),
    ]
    upsample: Annotated[
        int,
        Option(
            default=1,
            kind=Number("1, 2 or 3", lambda x: x in (1, 2, 3), whole=True),
            doc="The result's pixels are this many times finer along Y and X, and `resolution` and `star_size` count "
            "those. The sum of the light is kept, unless the file's unit is per area.",
            in_estimate=False,
            help="makes the result's pixels 2 or 3 times finer along Y and X (default 1)",
            metavar="N",
            label="Finer pixels",
            tooltip="2 or 3 solves on pixels that are this many times finer. It pays where stars or spots are narrow.",
            placeholder="",
        ),
    ]
    method: Annotated[
        Estimator,
        Option(
            default="auto",
            kind=Method(ESTIMATORS),
            doc='How to estimate the PSF: a name, a method\'s dataclass, or `{"name": ..., parameter: ...}`.',
            help="how to estimate the PSF",
            metavar="NAME",
            label="Find the PSF",
            tooltip="How the blur is estimated.",
        ),
    ]
    psf_size: Annotated[
        Shape | None,
        Option(
            default=None,
            kind=PerAxis("a whole number of pixels, 1 or more", whole=True),
            doc="An upper bound on the PSF's extent in pixels: one number, or one for each spatial axis.",
            help="an upper bound in pixels, or one for each of Z, Y, X",
            metavar="N[,N...]",
            label="PSF size",
            tooltip="The most pixels that the blur may span: one number, or one for each axis.",
            placeholder="found",
        ),
    ]
    field: Annotated[
        str,
        Option(
            default="auto",
            kind=Choice(
                ("auto", "uniform", "varying"),
                labels={"auto": "Find out if it varies", "uniform": "The same everywhere", "varying": "Varies"},
            ),
            doc='Whether the blur is "uniform", or "varying" across the field and with depth. "auto" finds out.',
            help="whether the blur varies across the field and with depth (default auto)",
            label="The blur",
            tooltip="Whether one PSF holds for the whole image.",
        ),
    ]
    restorer: Annotated[
        Restorer,
        Option(
            default="auto",
            kind=Method(RESTORERS),
            doc="How to restore the image, given like `method`.",
            in_estimate=False,
            help="how to restore the image",
            metavar="NAME",
            label="Restore",
            tooltip="How the blur is undone.",
        ),
    ]
    effort: Annotated[
        str,
        Option(
            default="normal",
            kind=Choice(tuple(EFFORTS)),
            doc='"quick", "normal" or "thorough".',
            help="fewer or more iterations (default normal)",
            tooltip="Fewer or more iterations.",
        ),
    ]
    spacing: Annotated[
        tuple[float, ...] | None,
        Option(
            default=None,
            kind=_SPACING,
            doc="Micrometres per pixel along Z, Y and X.",
            help="micrometres per pixel; by default the file's",
            metavar="UM[,UM...]",
            section=CAMERA,
            label="Pixel (µm)",
            tooltip="The size of a pixel along Z, Y and X, such as 0.3 x 0.1 x 0.1.",
            placeholder="unknown",
        ),
    ]
    optics: Annotated[
        Optics | tuple[Optics | None, ...] | None,
        Option(
            default=None,
            kind=Custom(_checked_by_channel),
            doc="What is known of the microscope: an `Optics`, a dict of its fields, or a list with one for each "
            "channel. A dict's field may be such a list too. It needs `spacing`.",
            help="such as na=1.4, or wavelength_nm=520,610 for two channels; may be repeated",
            metavar="NAME=VALUE",
            section=CAMERA,
        ),
    ]
    bead_um: Annotated[
        float | None,
        Option(
            default=None,
            kind=Number("a diameter from 0.001 to 100 micrometres", lambda x: 0.001 <= x <= 100),
            doc="The diameter in micrometres of the beads that the image shows. The PSF is taken from them, less "
            "their own size. It needs `spacing`.",
            help="the diameter of the beads in the image, which is taken out of the PSF",
            metavar="UM",
            section=CAMERA,
            label="Beads (µm)",
            tooltip="If the image shows beads, their diameter. It is taken out of the PSF.",
            placeholder="no beads",
        ),
    ]
    skew: Annotated[
        float | Literal["auto"] | None,
        Option(
            default="auto",
            kind=Number('"auto", None, or pixels from -100 to 100', lambda x: abs(x) <= 100, words=("auto", None)),
            doc="For a stage-scanned light sheet, the pixels by which a point moves along X from plane to plane. "
            '"auto" takes it from the stack\'s transform or from its pixels, also along Y.',
            help="how far a point moves along X from plane to plane, auto or none",
            metavar="PIXELS",
            section=CAMERA,
            label="Skew (px)",
            tooltip="For a stage-scanned light sheet, how far a point moves along X from one plane to the next.",
        ),
    ]
    untouched: Annotated[
        Untouched,
        Option(
            default="auto",
            kind=Custom(checked_channels),
            doc='Which of several channels are returned as they are, counted from 0. "auto" takes those of a z-stack '
            "whose names say that they are transmitted light.",
            help="the channels that are passed through, counted from 0; auto or none",
            metavar="N[,N...]",
            section=CAMERA,
            label="Untouched",
            tooltip="The channels that are returned as they are, counted from 0. auto takes transmitted light.",
        ),
    ]
    psf_spacing: Annotated[
        tuple[float, ...] | None,
        Option(
            default=None,
            kind=_SPACING,
            doc="The spacing of a given PSF, if it differs from the image's. The PSF is resampled.",
            in_estimate=False,
            help="that of --psf; by default its file's",
            metavar="UM[,UM...]",
            section=CAMERA,
            label="PSF pixel (µm)",
            tooltip="The size of a pixel of the PSF layer, if it is not the layer's scale.",
            placeholder="its layer's",
        ),
    ]
    gain: Annotated[
        float | None,
        Option(
            default=None,
            kind=Number("the electrons for each count, above 0", lambda x: x > 0, hint="Use None to measure it."),
            doc="The camera's electrons for each count. It is used only if the noise bears it out. "
            "By default the noise's rise with the light is measured.",
            help="electrons for each count; by default measured",
            section=CAMERA,
            placeholder="measured",
        ),
    ]
    gamma: Annotated[
        float,
        Option(
            default=1.0,
            kind=Number(
                "a number from 1 to 3", lambda x: 1 <= x <= 3, hint="It is 2.2 for most JPEGs, and 1 for raw data."
            ),
            doc="The image's encoding, such as 2.2 for a JPEG. It is undone for the solver, and applied to the result.",
            help="the image's encoding, such as 2.2 for a JPEG (default 1)",
            section=CAMERA,
            tooltip="1 for raw data. About 2.2 for a JPEG from a camera.",
            placeholder="",
        ),
    ]
    stretch: Annotated[
        str | None,
        Option(
            default="auto",
            kind=Choice(("auto", None), labels={"auto": "Undo a sky's", None: "Take the values as they are"}),
            doc='"auto" finds from the stars whether a sky was stretched, and undoes that like a `gamma`.',
            help="auto undoes a sky's stretch and applies it again; none takes the values as they are",
            section=CAMERA,
            tooltip="A sky that was stretched is made linear for the solver, and stretched again afterwards.",
        ),
    ]
    saturation: Annotated[
        float | Literal["auto"] | None,
        Option(
            default="auto",
            kind=Number('"auto", None, or the level at which pixels clip', words=("auto", None)),
            doc='The level at which pixels clip, "auto" to look for a pile-up at the maximum, or None.',
            help="the level at which pixels clip, auto or none",
            metavar="LEVEL",
            section=CAMERA,
            tooltip="The value at which the camera clips, or auto to look for one.",
        ),
    ]
    defects: Annotated[
        str | None,
        Option(
            default="auto",
            kind=Choice(("auto", None), labels={"auto": "Leave them out", None: "Take them as data"}),
            doc='"auto" leaves out hot, stuck and dead pixels, cosmic rays and empty areas. None takes them as data.',
            help="auto leaves out hot pixels, cosmic rays and empty areas; none takes them as data",
            section=CAMERA,
            tooltip="Hot, stuck and dead pixels, cosmic rays, and areas in which nothing was recorded.",
        ),
    ]
    bayer: Annotated[
        str | None,
        Option(
            default=None,
            kind=Choice((*BAYER_PATTERNS, *UNNAMED.values()), checked_late=True),
            doc='The pattern of a colour camera\'s raw mosaic, such as "RGGB". Its colours are restored apart, and the '
            "PSF is on the pixels of one colour. A mosaic that nothing names is found, unless `defects` is None.",
            help="that of a raw colour mosaic, such as RGGB; by default the file's",
            metavar="PATTERN",
            section=CAMERA,
            tooltip="The pattern of a colour camera's raw data.",
        ),
    ]
    frames: Annotated[
        str,
        Option(
            default="shared",
            kind=Choice(
                ("shared", "each", "fuse", "movie"),
                labels={
                    "shared": "One PSF for all",
                    "each": "A PSF for each",
                    "fuse": "Fuse into one image",
                    "movie": "Movie: neighbours help",
                },
            ),
            doc='Along T, one "shared" PSF, one for "each" frame, "fuse" the frames into one image, or a "movie", '
            "whose frames share a PSF and borrow from their neighbours where those agree.",
            help="along T, one PSF for all frames (default), one for each, fuse them, or a movie whose frames help "
            "each other. With fuse, all the inputs make one image",
            section=LARGE_DATA,
            tooltip="What is done with the frames of a time series.",
        ),
    ]
    keep: Annotated[
        float | Literal["auto"],
        Option(
            default="auto",
            kind=Number(
                '"auto" or a share above 0 and up to 1', lambda x: 0 < x <= 1, ("auto",), "For the best 20%, give 0.2."
            ),
            doc='The share of the frames to fuse, sharpest first. "auto" fuses all of a short burst, and of a long '
            "video those that add detail.",
            help='the share of the frames to fuse, sharpest first, such as 0.2 (default "auto")',
            metavar="SHARE",
            section=LARGE_DATA,
            label="Keep",
            tooltip="When fusing, the share of the sharpest frames to use, such as 0.2.",
            placeholder="auto",
        ),
    ]
    memory: Annotated[
        int | None,
        Option(
            default=None,
            kind=Custom(_bytes),
            doc='A budget such as "2GB", which decides the tiles. By default half of what the machine, its '
            "container or its Slurm job has.",
            help="a budget such as 2GB, for each process",
            metavar="SIZE",
            section=LARGE_DATA,
            tooltip="The most memory to use, such as 2GB. Larger images are cut into tiles.",
            placeholder="half of all",
        ),
    ]
    device: Annotated[
        str,
        Option(
            default="auto",
            kind=Choice(
                ("auto", "cpu", "gpu", "torch-cpu"),
                labels={"auto": "A GPU if that pays", "cpu": "CPU", "gpu": "GPU", "torch-cpu": "GPU's code on the CPU"},
                checked_late=True,
                pattern=GPU_NAME,
            ),
            doc='Where the image is restored: "cpu", "gpu", a name such as "cuda:1", or "torch-cpu" for the GPU\'s '
            'code on the CPU. "auto" takes a GPU where that pays.',
            in_estimate=False,
            help="auto (default), cpu, gpu, a name such as cuda:1, or torch-cpu for the GPU's code on the CPU",
            metavar="NAME",
            section=LARGE_DATA,
            label="Run on",
            tooltip="Where the image is restored. A GPU needs PyTorch.",
        ),
    ]

    @property
    def psf_grid(self) -> tuple[float, ...] | None:
        """The spacing of the solver's pixels and the PSF's. In a Bayer mosaic, one colour's lie further apart."""
        period = period_of(self.bayer)
        return self.spacing and (*self.spacing[:-2], period * self.spacing[-2], period * self.spacing[-1])

    @property
    def result_spacing(self) -> tuple[float, ...] | None:
        factor = self.upsample
        return self.spacing and (*self.spacing[:-2], self.spacing[-2] / factor, self.spacing[-1] / factor)

    @property
    def can_vary(self) -> bool:
        """Whether a PSF field could be estimated and used."""
        return self.frames in ("shared", "movie") and self.restorer.takes_a_field

    def restorer_for(self, scenery: Scenery, varies: bool = False) -> Restorer:
        """The one that runs on such an image."""
        if self.frames == "fuse" and self.restorer.name == "auto":
            return Photon()
        return restorer_for(self.restorer, scenery, varies)

    def strength_of(self, channel: int) -> float:
        return self.strength[channel] if isinstance(self.strength, tuple) else self.strength

    def optics_of(self, channel: int) -> Optics | None:
        return self.optics[channel] if isinstance(self.optics, tuple) else self.optics


OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Options, include_extras=True).items()
}
DEFAULTS: dict[str, Any] = {name: option.default for name, option in OPTIONS.items()}


def checked_options(given: Mapping[str, object], layout: Layout) -> Options:
    """Check each option by itself, and then against the others. Those that are not given have their default."""
    values = {**DEFAULTS, **given, "axes": layout.axes}
    options = Options(**{name: option.check(name, values[name], layout) for name, option in OPTIONS.items()})
    restorer = options.restorer.name
    if options.frames in ("fuse", "movie") and "T" not in layout.axes:
        raise InputError(
            f'frames="{options.frames}" needs a T axis, but the axes are {layout.axes}. Name it, as in axes="TYX".'
        )
    if isinstance(options.skew, float) and ("Z" not in layout.axes or options.frames == "fuse" or options.bayer):
        raise InputError("skew is for single z-stacks. Drop it, or give views that are fused their affine.")
    if isinstance(options.untouched, tuple) and options.frames == "fuse":
        raise InputError("Every channel of a fusion is restored. Drop untouched, or fuse the channels apart.")
    if options.upsample > 1 and options.bayer:
        raise InputError("A raw colour mosaic has no finer pixels. Demosaic it first, or drop upsample.")
    if options.frames == "fuse" and restorer not in ("auto", "photon"):
        raise InputError(f'Only the photon restorer fuses frames, not {restorer}. Use restorer="auto".')
    if options.keep != "auto" and options.frames != "fuse":
        raise InputError('keep chooses among the frames that are fused. Give frames="fuse" too, or drop keep.')
    if options.psf_spacing is not None and options.spacing is None:
        raise InputError("psf_spacing needs the image's spacing to resample the PSF to. Give spacing too.")
    if options.field == "varying" and not options.can_vary:
        raise InputError(
            f'A varying blur cannot be restored by {restorer} with frames="{options.frames}". '
            'Use restorer="auto" and frames="shared".'
        )
    if options.bead_um is not None and options.spacing is None:
        raise InputError("bead_um needs the size of the pixels. Give spacing too.")
    if options.bead_um is not None and (options.method.name not in ("auto", "stars") or options.frames == "fuse"):
        raise InputError(
            'Only the stars method takes a PSF from beads. Use method="auto" without fusing, or drop bead_um.'
        )
    if options.bayer is not None and layout.length("S") > 1:
        raise InputError(f"A Bayer mosaic has one value for each pixel, but the axes are {layout.axes}. Drop bayer.")
    return options


def checked_spacing(value: object, layout: Layout) -> tuple[float, ...] | None:
    return None if value is None else _SPACING.check("spacing", value, layout)
