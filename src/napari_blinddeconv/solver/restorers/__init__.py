"""The methods that restore an image with a known PSF, by name."""

from napari_blinddeconv.solver.model.methods import Restorer
from napari_blinddeconv.solver.restorers.auto import AutoRestorer
from napari_blinddeconv.solver.restorers.classic import Inverse, RichardsonLucy, Wiener
from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
from napari_blinddeconv.solver.restorers.night import Night
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.restorers.sky import Sky
from napari_blinddeconv.solver.restorers.total_variation import TotalVariation

_ALL: tuple[type[Restorer], ...] = (
    AutoRestorer,
    LocalWiener,
    Photon,
    Sky,
    Night,
    TotalVariation,
    RichardsonLucy,
    Wiener,
    Inverse,
)

RESTORERS: dict[str, type[Restorer]] = {method.name: method for method in _ALL}
