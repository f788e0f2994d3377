"""The methods that estimate a PSF, by name."""

from napari_blinddeconv.solver.estimators.auto import Auto
from napari_blinddeconv.solver.estimators.decomposition import Decomposition
from napari_blinddeconv.solver.estimators.joint_map import EdgeReweighted, NaiveMap
from napari_blinddeconv.solver.estimators.log_prior import LogMM, LogPrimalDual
from napari_blinddeconv.solver.estimators.map_admm import MapAdmm
from napari_blinddeconv.solver.estimators.marginal_gaussian import MarginalGaussian
from napari_blinddeconv.solver.estimators.marginal_sparse import MarginalSparse
from napari_blinddeconv.solver.estimators.optical import Optical
from napari_blinddeconv.solver.estimators.probe import Probe
from napari_blinddeconv.solver.estimators.stars import Stars
from napari_blinddeconv.solver.model.methods import Estimator

_ALL: tuple[type[Estimator], ...] = (
    Auto,
    Optical,
    Stars,
    MapAdmm,
    Decomposition,
    Probe,
    LogPrimalDual,
    LogMM,
    MarginalGaussian,
    MarginalSparse,
    EdgeReweighted,
    NaiveMap,
)

ESTIMATORS: dict[str, type[Estimator]] = {method.name: method for method in _ALL}
