"""Where the command's results go, settled before any work so that nothing is lost."""

from dataclasses import dataclass
from pathlib import Path

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import formats, saving

FLAG = "--overwrite"
SUFFIXES = ("tif", "ome.tif", "ome.zarr", "fits", "xisf")


@dataclass(frozen=True)
class Destination:
    image: Path
    psf: Path
    picture: Path | None
    report: Path | None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.image, self.psf, self.picture, self.report) if path]


@dataclass(frozen=True)
class Destinations:
    """`suffix` is that of the results in a folder. By default FITS, XISF and OME-Zarr stay what they are."""

    output: Path
    suffix: str | None
    read: list[Path]
    picture: bool
    overwrite: bool
    ends_in_slash: bool
    report: bool

    @property
    def in_folder(self) -> bool:
        suffix = self.output.suffix.lower()
        return not suffix or ((self.ends_in_slash or self.output.is_dir()) and suffix != ".zarr")

    def check(self, inputs: list[Path]) -> None:
        if not self.in_folder and len(inputs) > 1:
            raise InputError(
                f"{len(inputs)} inputs cannot go into the one file {self.output}. Give a folder as the output."
            )
        if not self.in_folder and self.suffix:
            raise InputError(
                f"--format is for results in a folder, but the name {self.output} chooses one. Drop the flag."
            )
        taken = set()
        for source in inputs:
            if (image := self._named(source, "").image) in taken:
                raise InputError(f"Two inputs would both be saved as {image}. Rename one, or run them apart.")
            taken.add(image)

    def of(self, source: Path, part: str) -> Destination:
        """`part` tells one of a file's images from the others."""
        destination = self._named(source, part)
        formats.for_writing(destination.image)
        for path in destination.paths:
            saving.check_writable(path, self.read, self.overwrite, FLAG)
        return destination

    def _named(self, source: Path, part: str) -> Destination:
        kept = {formats.FITS: "fits", formats.XISF: "xisf", formats.ZARR: "ome.zarr"}
        own = kept.get(formats.by_name(source) or formats.TIFF, "tif")
        name = f"{formats.stem(source.absolute())}{part}_deconvolved.{self.suffix or own}"
        image = self.output / name if self.in_folder else self.output
        picture = image.with_name(f"{formats.stem(image)}_comparison.png") if self.picture else None
        report = image.with_name(f"{formats.stem(image)}_report.html") if self.report else None
        return Destination(image, formats.psf_beside(image), picture, report)
