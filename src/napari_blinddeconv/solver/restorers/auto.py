"""The default restorer."""

from collections.abc import Sequence
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.model.methods import Exposure, Restorer, Scenery, Settings
from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
from napari_blinddeconv.solver.restorers.night import Night
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.restorers.sky import Sky


@dataclass(frozen=True, kw_only=True)
class AutoRestorer(Restorer):
    """Runs sky on star fields, night on pictures of lamps, photon on stacks and photon noise, or else local-wiener."""

    name = "auto"
    takes_a_field = takes_a_device = True

    def restore(self, exposures: Sequence[Exposure], settings: Settings) -> Array:
        return restorer_for(self, settings.scenery, bool(exposures[0].view.variation)).restore(exposures, settings)


def restorer_for(asked: Restorer, scenery: Scenery, varies: bool = False) -> Restorer:
    """The one that runs. `varies` says whether the blur does."""
    if not isinstance(asked, AutoRestorer):
        return asked
    if scenery.is_sky:
        return Sky()
    if scenery.is_night and not varies:
        return Night()
    return Photon() if scenery.is_stack or scenery.counts_photons or scenery.is_sparse else LocalWiener()
