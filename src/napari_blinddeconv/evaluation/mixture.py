"""A sparse prior under which short signals can be marginalised exactly: a mixture of zero-mean Gaussians."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from napari_blinddeconv.solver.arrays import Array

_ITERATIONS = 30
_CHUNK = 100


@dataclass(frozen=True)
class Mixture:
    """The prior on each unknown in `observed = model @ unknowns + noise`.

    Each score is, for each row of `observed`, an estimate of `-log p(observed)` up to one constant.
    """

    shares: Array
    variances: Array

    @classmethod
    def fitted(cls, samples: Array, count: int) -> "Mixture":
        squares = np.square(samples).ravel()
        mixture = cls(np.full(count, 1 / count), squares.mean() * np.geomspace(1e-2, 10, count))
        for _ in range(_ITERATIONS):
            belonging = softmax(mixture._log_parts(squares), axis=-1)
            totals = belonging.sum(0) + 1e-12
            mixture = cls(totals / totals.sum(), (squares @ belonging / totals).clip(1e-4 * squares.mean()))
        return mixture

    def exact(self, model: Array, observed: Array, noise: float) -> Array:
        """Equation 7, as a sum over every assignment of Gaussians to unknowns."""
        picks = np.array(list(itertools.product(range(len(self.shares)), repeat=model.shape[1])))
        covariances = (model * self.variances[picks][:, None]) @ model.T + noise**2 * np.eye(len(model))
        weights = np.log(self.shares)[picks].sum(1) - np.linalg.slogdet(covariances)[1] / 2
        precisions = np.linalg.inv(covariances).reshape(len(picks), -1)
        products = (observed[:, :, None] * observed[:, None]).reshape(len(observed), -1)
        chunks = np.array_split(products, 1 + len(products) // _CHUNK)
        return -np.concatenate([logsumexp(weights - chunk @ precisions.T / 2, axis=1) for chunk in chunks])

    def laplace(self, model: Array, observed: Array, noise: float) -> Array:
        """Equation 22: the mode's score plus the volume around it."""
        return self._around_gaussian(model, observed, noise, variational=False)

    def variational(self, model: Array, observed: Array, noise: float) -> Array:
        """The free energy of a Gaussian over the unknowns, independent of their assignments."""
        return self._around_gaussian(model, observed, noise, variational=True)

    def _around_gaussian(self, model: Array, observed: Array, noise: float, variational: bool) -> Array:
        normal = model.T @ model / noise**2
        pull = observed @ model / noise**2
        precision = np.full(pull.shape, 1 / (self.shares @ self.variances))
        for _ in range(_ITERATIONS):
            covariance = np.linalg.inv(normal + precision[:, None] * np.eye(len(normal)))
            mean = (covariance @ pull[..., None])[..., 0]
            parts = self._log_parts(mean**2 + variational * covariance.diagonal(0, 1, 2))
            precision = softmax(parts, axis=-1) @ (1 / self.variances)
        misfit = np.square(mean @ model.T - observed).sum(1) / noise**2
        expected = misfit + variational * (covariance * normal).sum((1, 2))
        return np.asarray((expected - np.linalg.slogdet(covariance)[1]) / 2 - logsumexp(parts, axis=-1).sum(1))

    def _log_parts(self, squares: Array) -> Array:
        return np.asarray(np.log(self.shares / np.sqrt(self.variances)) - squares[..., None] / (2 * self.variances))
