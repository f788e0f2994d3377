"""An OME-Zarr plate: rows of wells, each with its fields."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import zarr

from napari_blinddeconv.io import provenance

_OURS: Any = {"format": 1, "kind": "plate"}


@dataclass(frozen=True)
class Plate:
    """What its attributes say of the plate, and by their paths of its wells."""

    described: dict[str, Any]
    wells: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, top: Any) -> "Plate | None":
        described = _attributes(top).get("plate")
        if not described:
            return None
        paths = (well["path"] for well in described.get("wells", ()))
        return cls(described, {path: _attributes(top.get(path)).get("well", {}) for path in paths})

    @property
    def fields(self) -> set[str]:
        return {f"{path}/{image['path']}" for path, well in self.wells.items() for image in well.get("images", ())}

    def write(self, folder: Path, fields: Collection[str]) -> None:
        """The groups around these `fields`, which lie in `folder` already. Wells without any are left out."""
        kept = []
        for well in self.described["wells"]:
            path, own = well["path"], self.wells[well["path"]]
            if images := [image for image in own.get("images", ()) if f"{path}/{image['path']}" in fields]:
                kept.append(well)
                zarr.open_group(folder / PurePosixPath(path).parent, mode="a", zarr_format=3)
                _describe(folder / path, "well", own | {"images": images})
        _describe(folder, "plate", self.described | {"wells": kept}).attrs[provenance.KEY] = _OURS


def is_result(path: Path) -> bool:
    """Whether it is a plate that this program has saved."""
    return (path / "zarr.json").is_file() and zarr.open(path, mode="r").attrs.get(provenance.KEY) == _OURS


def _attributes(group: Any) -> dict[str, Any]:
    attributes = getattr(group, "attrs", {})
    return dict(attributes.get("ome", attributes))


def _describe(path: Path, key: str, described: dict[str, Any]) -> zarr.Group:
    """Before version 0.5, each part stated a version of its own."""
    own = {name: value for name, value in described.items() if name != "version"}
    group = zarr.open_group(path, mode="a", zarr_format=3)
    return group.update_attributes({"ome": {"version": "0.5", key: own}})
