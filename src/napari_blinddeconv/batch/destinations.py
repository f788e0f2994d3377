"""Where a batch's results go, settled before any work so that nothing is lost."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.io import formats, plane_names, urls
from napari_blinddeconv.io.protection import Permission, identity_of

SUFFIXES = ("tif", "ome.tif", "ome.zarr", "fits", "xisf")


@dataclass(frozen=True)
class Destination:
    image: Path
    psf: Path
    picture: Path | None
    report: Path | None
    sky: dict[str, Path | None]  # its stars, its starless image and its sources

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.image, self.psf, self.picture, self.report, *self.sky.values()) if path]


@dataclass(frozen=True)
class Destinations:
    """`suffix` is that of the results in a folder. By default FITS, XISF and OME-Zarr stay what they are."""

    output: Path
    suffix: str | None
    permission: Permission
    picture: bool = False
    ends_in_slash: bool = False
    report: bool = False
    stars: bool = False
    sources: bool = False
    _saved: dict[object, str] = field(default_factory=dict)  # the input of each file that this batch has saved

    @property
    def in_folder(self) -> bool:
        suffix = self.output.suffix.lower()
        return not suffix or ((self.ends_in_slash or self.output.is_dir()) and suffix != ".zarr")

    def check(self, inputs: list[str]) -> None:
        if not self.in_folder and len(inputs) > 1:
            raise InputError(
                f"{len(inputs)} inputs cannot go into the one file {self.output}. Give a folder as the output."
            )
        if not self.in_folder and self.suffix:
            raise InputError(
                f"--format is for results in a folder, but the name {self.output} chooses one. Drop the flag."
            )
        taken = set()
        for path in (path for source in inputs for path in self._named(source, "").paths):
            if path in taken:
                raise InputError(f"Two inputs would both be saved as {path}. Rename one, or run them apart.")
            taken.add(path)

    def of(self, source: str, part: str) -> Destination:
        """`part` tells one of a file's images from the others."""
        destination = self._named(source, part)
        formats.for_writing(destination.image)
        return destination

    def of_psf(self, source: str, part: str) -> Path:
        """For a run that saves nothing else."""
        path = self._named(source, part).psf if self.in_folder else self.output
        formats.for_writing(path)
        return path

    def of_plate(self, source: str) -> Path | None:
        """None if its fields are saved in another format, and so apart."""
        path = self.of(source, "").image
        return path if formats.by_name(path) is formats.ZARR else None

    def of_field(self, plate: Path, field: str, image: Path) -> Destination:
        """A plate holds only images, so all else goes into a folder beside it."""
        folder = plate.with_name(f"{formats.stem(plate)}_fields")
        return replace(self._beside(folder / f"{field.replace('/', '_')}.ome.zarr"), image=image)

    def check_free(self, paths: list[Path]) -> None:
        for path in paths:
            self.permission.check(path)

    def note_saved(self, source: str, paths: list[Path]) -> None:
        self._saved.update((identity_of(path), source) for path in paths)

    def check_not_saved(self, paths: list[Path]) -> None:
        """Names can meet through a part, or on a file system that ignores their case."""
        for path in paths:
            if (identity := identity_of(path)) and identity in self._saved:
                raise InputError(
                    f"{path} was just saved for {self._saved[identity]} and would be saved for this input too. "
                    "Rename one, or run them apart."
                )

    def _named(self, source: str, part: str) -> Destination:
        kept = {formats.FITS: "fits", formats.XISF: "xisf", formats.ZARR: "ome.zarr"}
        path = urls.as_path(source)
        path = path.parent if plane_names.is_pattern(path) else path
        own = kept.get(formats.by_name(path) or formats.TIFF, "tif")
        name = f"{formats.stem(path.absolute())}{part}_deconvolved.{self.suffix or own}"
        return self._beside(self.output / name if self.in_folder else self.output)

    def _beside(self, image: Path) -> Destination:
        picture = image.with_name(f"{formats.stem(image)}_comparison.png") if self.picture else None
        report = image.with_name(f"{formats.stem(image)}_report.html") if self.report else None
        psf, stem = formats.psf_beside(image), formats.stem(image)
        suffix = psf.suffix if formats.by_name(image) is formats.PICTURES else image.name.removeprefix(stem)
        sky = {
            part: image.with_name(f"{stem}_{part}{suffix}") if self.stars else None for part in ("stars", "starless")
        }
        sky["sources"] = image.with_name(f"{stem}_sources.csv") if self.sources else None
        return Destination(image, psf, picture, report, sky)
