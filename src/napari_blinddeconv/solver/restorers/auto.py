"""The default restorer."""

from collections.abc import Iterator
from dataclasses import dataclass

from napari_blinddeconv.solver.arrays import Array
from napari_blinddeconv.solver.measures.scenery import counts_photons, is_sparse
from napari_blinddeconv.solver.model.problem import Problem, Restorer, State
from napari_blinddeconv.solver.restorers.local_wiener import LocalWiener
from napari_blinddeconv.solver.restorers.photon import Photon
from napari_blinddeconv.solver.restorers.sky import Sky


def restorer_for(asked: Restorer, is_sky: bool) -> Restorer:
    """Whether an image is a sky is decided once for all its colours, so it is settled before they are restored."""
    return Sky() if is_sky and isinstance(asked, AutoRestorer) else asked


@dataclass(frozen=True, kw_only=True)
class AutoRestorer(Restorer):
    """Runs sky on star fields, photon on images with photon noise, and local-wiener on the rest."""

    name = "auto"
    takes_a_field = True

    def restore(self, problem: Problem, psf: Array, strength: float) -> Iterator[State]:
        chosen = Photon() if counts_photons(problem.sample) or is_sparse(problem.sample) else LocalWiener()
        return chosen.restore(problem, psf, strength)
