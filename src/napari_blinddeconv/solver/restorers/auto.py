"""The default restorer."""

from collections.abc import Iterator
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.scenery import counts_photons, is_sparse
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
from napari_blinddeconv.solver.restorers.night import Night
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.restorers.sky import Sky


def restorer_for(asked: Restorer, is_sky: bool, is_night: bool = False) -> Restorer:
    """What an image shows is decided once for all its colours, so it is settled before they are restored."""
    if isinstance(asked, AutoRestorer) and is_sky:
        return Sky()
    if isinstance(asked, AutoRestorer) and is_night:
        return Night()
    return asked


@dataclass(frozen=True, kw_only=True)
class AutoRestorer(Restorer):
    """Runs sky on star fields, night on pictures of lamps, photon on photon noise, and local-wiener on the rest."""

    name = "auto"
    takes_a_field = True

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        chosen = Photon() if counts_photons(problem.sample) or is_sparse(problem.sample) else LocalWiener()
        return chosen.restore(problem, psf, strength)
