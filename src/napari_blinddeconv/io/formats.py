"""The table of formats. Each has a module with `read`, which is imported only when it is needed."""

import importlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from napari_blinddeconv.errors import InputError

FLAG_FILES, WEIGHT_FILES = ("flag", "flags"), ("weight",)


@dataclass(frozen=True)
class Format:
    title: str
    module_name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a pattern for the start of the file
    written: tuple[str, ...] = ()  # the suffixes under which it can be written
    extra: str = ""  # the extra that it needs

    @property
    def module(self) -> ModuleType:
        try:
            return importlib.import_module(f"napari_blinddeconv.io.{self.module_name}")
        except ImportError as error:
            if not self.extra:
                raise
            raise InputError(
                f"Reading {self.title} files needs the {self.extra} extra ({error}). "
                f'Install it with: pip install "napari-blinddeconv[{self.extra}]"'
            ) from error


_FITS = (".fits", ".fit", ".fts")
_PACKED_FITS = (".fz", *(suffix + packer for suffix in _FITS for packer in (".gz", ".fz", ".bz2")))
_QUICKTIME = rb"....(ftyp|moov|mdat|free|skip|wide|pnot)"

TIFF = Format("TIFF", "tiff", (".tif", ".tiff", ".btf", ".tf8", ".lsm"), rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"))
FITS = Format("FITS", "fits", _FITS + _PACKED_FITS, rb"SIMPLE  =|\x1f\x8b|BZh", _FITS)
PICTURES = Format(
    "PNG, JPEG", "pictures", (".png", ".jpg", ".jpeg"), rb"\x89PNG|\xff\xd8\xff", (".png", ".jpg", ".jpeg")
)
AVIF = Format("AVIF", "pictures", (".avif",), rb"....ftyp(avi[fs]|m[is]f1(....){1,6}avi[fs])")
ZARR = Format("OME-Zarr", "omezarr", (".zarr",), rb"(?!)", (".zarr",))
XISF = Format("XISF", "xisf", (".xisf",), rb"XISF0100", (".xisf",))
FORMATS = (
    TIFF,
    FITS,
    PICTURES,
    AVIF,
    ZARR,
    XISF,
    Format("Imaris", "imaris", (".ims",), rb"\x89HDF", extra="formats"),
    Format("AVI, MP4", "video", (".avi", ".mp4", ".mov"), rb"RIFF....AVI |" + _QUICKTIME, extra="video"),
    Format("SER", "ser", (".ser",), rb"LUCAM-RECORDER"),
    Format("ND2", "nikon", (".nd2",), rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  ", extra="formats"),
    Format("CZI", "zeiss", (".czi",), rb"ZISRAWFILE", extra="formats"),
    Format("LIF", "leica", (".lif",), rb"p\0\0\0....\*", extra="formats"),
    Format("DV", "deltavision", (".dv", ".r3d"), rb".{96}(\xa0\xc0|\xc0\xa0)", extra="formats"),
    Format("MRC", "mrc2014", (".mrc", ".mrcs", ".map", ".rec", ".st"), rb".{208}MAP", extra="formats"),
)
# Some programs write these formats without their signature, so the suffix is trusted for them.
_UNSIGNED = ("SER", "MRC")
# These photographs begin as an MP4 video does, and would be read as one of their tiles or previews.
_UNREAD_PHOTOGRAPHS = {rb"....ftyp(he[iv].|m[is]f1)": "an HEIC photograph", rb"....ftypcrx ": "a Canon raw file"}


def by_name(path: Path) -> Format | None:
    return next((each for each in FORMATS if path.name.lower().endswith(each.suffixes)), None)


def by_content(path: Path) -> Format:
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError(f"{path} is empty. Copy it again.")
    found = next((each for each in FORMATS if re.match(each.signature, start, re.DOTALL)), None)
    for signature, what in _UNREAD_PHOTOGRAPHS.items():
        if found is not AVIF and re.match(signature, start, re.DOTALL):
            raise InputError(f"{path} is {what}, which cannot be read. Export it as TIFF, PNG or JPEG.")
    named = by_name(path)
    if found is None and named and named.title not in _UNSIGNED:
        raise InputError(f"{path} is not a {named.title} file, whatever its name says. Copy or export it again.")
    found = found or named
    if found is None:
        titles = ", ".join(each.title for each in FORMATS)
        raise InputError(f"{path} is not an image file that can be read. Save it as one of: {titles}.")
    return found


def for_writing(path: Path) -> Format:
    found = next((each for each in FORMATS if path.suffix.lower() in each.written), None)
    if found is None:
        suffixes = ", ".join(suffix for each in FORMATS for suffix in each.written)
        raise InputError(
            f"Cannot write a {path.suffix or 'nameless kind of'} file. End the name in one of: {suffixes}."
        )
    return found


def stem(path: Path) -> str:
    """The name without `.fits.gz`, `.ome.tif` and the like."""
    lower = path.name.lower()
    known = [suffix for each in FORMATS for suffix in each.suffixes if lower.endswith(suffix)]
    if known:
        name = path.name[: -max(map(len, known))]
    elif path.is_dir():
        name = path.name
    else:
        name = path.stem
    return re.sub(r"\.ome$", "", name, flags=re.IGNORECASE)


def field_beside(psf: Path) -> Path:
    return psf.with_name(f"{stem(psf)}_field.tif")


def psf_beside(image: Path) -> Path:
    return image.with_name(f"{stem(image)}_psf.{'fits' if by_name(image) in (FITS, XISF) else 'tif'}")


def maps_beside(path: Path, kinds: tuple[str, ...]) -> list[Path]:
    """Where a FITS image's weights or flags would be, such as m31.weight.fits."""
    name = stem(path)
    return [path.with_name(f"{name}.{kind}{path.name.removeprefix(name)}") for kind in kinds]


def without_maps(paths: Sequence[Path]) -> list[Path]:
    """Without the weights and the flags of the images among them."""
    images = (path for path in paths if by_name(path) is FITS)
    maps = {each for path in images for each in maps_beside(path, FLAG_FILES + WEIGHT_FILES)}
    return [path for path in paths if path not in maps]
