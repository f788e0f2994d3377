"""The letters that name an array's axes, and the one order in which the rest of the code sees them."""

from dataclasses import dataclass

from napari_blinddeconv.errors import InputError
from napari_blinddeconv.solver.arrays import Shape

_ORDER = "TCSZYX"
_MEANING = "T (time), C (channel), Z, Y, X and S (colour samples)"


@dataclass(frozen=True)
class Layout:
    axes: str
    shape: Shape

    @property
    def spatial(self) -> str:
        return "ZYX" if "Z" in self.axes else "YX"

    @property
    def spatial_shape(self) -> Shape:
        return tuple(self.length(axis) for axis in self.spatial)

    @property
    def colours(self) -> int:
        """How many of the samples hold light. The last of two or of four is alpha."""
        samples = self.length("S")
        return samples - 1 if samples in (2, 4) else samples

    @property
    def order(self) -> str:
        return "TCS" + self.spatial

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def resized(self, **lengths: int) -> "Layout":
        return Layout(self.axes, tuple(lengths.get(axis, self.length(axis)) for axis in self.axes))

    def finer(self, factor: int) -> "Layout":
        return self.resized(Y=factor * self.length("Y"), X=factor * self.length("X"))

    def without(self, axis: str) -> "Layout":
        return Layout(self.axes.replace(axis, ""), tuple(self.length(other) for other in self.axes if other != axis))


def layout_of(shape: Shape, axes: object) -> Layout:
    """The checked layout of an image, guessed from its shape if `axes` is None."""
    if len(shape) < 2:
        raise InputError(f"The image has the shape {shape}, but it needs at least 2 dimensions, Y and X.")
    if 0 in shape:
        raise InputError(f"The image is empty: its shape is {shape}.")
    example = {2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}.get(len(shape), "TCZYXS")
    way_out = f'Pass one letter for each axis, such as axes="{example}". The letters are {_MEANING}.'
    if len(shape) > len(_ORDER):
        raise InputError(f"The image has {len(shape)} dimensions, but there are only 6 kinds of axis: {_MEANING}.")
    if axes is None:
        if len(shape) > 3:
            raise InputError(f"The image has {len(shape)} dimensions {shape}, so its axes must be named. {way_out}")
        return Layout("YXS" if len(shape) == 3 and shape[-1] in (3, 4) else example, shape)
    if not isinstance(axes, str) or len(axes) != len(shape):
        raise InputError(f"axes={axes!r} does not match the image's {len(shape)} dimensions {shape}. {way_out}")
    letters = axes.upper()
    if {"Z", "X"} <= set(letters) and "Y" not in letters:
        raise InputError(
            f"The axes {letters} are those of an XZ scan, which has no Y. To sharpen it as a flat image, "
            f'name them axes="{letters.replace("Z", "Y")}".'
        )
    if len(set(letters)) < len(letters) or not {"Y", "X"} <= set(letters) <= set(_ORDER):
        raise InputError(f"axes={axes!r} must hold Y and X, only known letters, and none of them twice. {way_out}")
    return Layout(letters, shape)
