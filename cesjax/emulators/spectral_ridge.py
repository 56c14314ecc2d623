"""Regression on more parameters than runs, by what the prior's spectrum says of the slopes.

A simulator sees a field through sums over its cells, so its slopes fall off along the eigenvectors
of the prior's correlations. M stands below for the matrix that has those eigenvalues in latent
coordinates. Nothing is of size p × p: the runs meet only in their n × n kernels.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

from cesjax._base.compiling import over_rows, padded
from cesjax._base.tracing import Array
from cesjax.emulators.regression import CrossValidated, Regression, Regressor, TrainingSet
from cesjax.priors.prior import Prior

_LEVEL = 10.0  # the variance of a constant, where the kernels' variances sum to about one
_LOG_RANGE = -18.0, 4.0  # of an amplitude: a smaller noise would be lost in rounding
_LOG_SD = 4.0  # of an amplitude's prior
_RIDGES = 2.0 ** np.arange(-8, 12)  # times the shared noise, for each target to choose among
_TINY = 1e-200

MOST_IN_KERNEL = 40  # parameters; with more, all runs are about equally far apart

_LEADING, _INFORMED = 64, 16  # directions of each kind, along which the fit is quadratic
_MOST_LEARNT = 128  # components; the lesser ones are left to the error
_MOST_TUNED = 512  # runs, on which the amplitudes are chosen
_MOST_BLOCKS = 32
_EPOCHS = 12  # at most; neighbouring batches share a noise if there are more
_PROBES = 128
_SAME_PLACE = 1e-5  # a squared distance between latent vectors
_TRUST = 0.5  # of the variance that the kernel states: the error is taken to be no less


def amplitudes(
    kernels: np.ndarray, noises: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest amplitudes of `kernels` (j, n, n) and of diagonal `noises` (e, n).

    The columns of `targets` share them, each up to a scale of its own. Their unit is the data's
    noise, and a column counts for less if it varies by less than that.
    """
    from scipy.optimize import minimize  # slow to import

    count, split = len(targets), len(kernels)
    variance = targets.var(axis=0) + _TINY
    shares, flat = variance / (1 + variance), kernels.reshape(split, -1)
    shares /= shares.max()
    start = np.log(np.append(np.full(split, 1 / split), np.full(len(noises), 0.1)))

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        sizes, standard = np.exp(logs), (logs - start) / _LOG_SD
        covariance = _LEVEL + (sizes[:split] @ flat).reshape(count, count)
        factor = np.linalg.cholesky(covariance + np.diag(sizes[split:] @ noises))
        precision = lapack.dpotri(factor, lower=True)[0]
        precision += np.tril(precision, -1).T
        duals = precision @ targets
        squares = np.sum(targets * duals, axis=0) + _TINY
        value = shares @ (count * np.log(squares) + 2 * np.log(factor.diagonal()).sum())
        slope = shares.sum() * precision - duals * (count * shares / squares) @ duals.T
        slopes = sizes * np.append(flat @ slope.ravel(), noises @ slope.diagonal())
        return value + standard @ standard, slopes + 2 * standard / _LOG_SD

    bounds, options = [_LOG_RANGE] * len(start), {"maxiter": 60, "ftol": 1e-6}
    sizes = np.exp(minimize(cost, start, jac=True, bounds=bounds, options=options).x)
    return sizes[:split], sizes[split:]


class Ridge(NamedTuple):
    """Column c of the targets has the covariance scale[c] × (kernel + ridge[c] × diag(noise))."""

    axes: np.ndarray  # (n, n): the precision is axes @ diag(gains[:, c]) @ axes.T / scale[c]
    gains: np.ndarray  # (n, k)
    scale: np.ndarray  # (k,)
    white: np.ndarray  # (n, k): the variance of each run's noise
    duals: np.ndarray  # (n, k): the mean is `level` + kernel @ duals
    errors: np.ndarray  # (n, k): leave-one-out
    variances: np.ndarray  # of those

    @classmethod
    def fit(cls, kernel: np.ndarray, noise: np.ndarray, targets: np.ndarray) -> "Ridge":
        sd, count = np.sqrt(noise)[:, None], len(targets)
        values, axes = np.linalg.eigh((kernel + _LEVEL) / sd / sd.T)
        axes /= sd
        scores, gains = axes.T @ targets, 1 / (np.maximum(values, 0) + _RIDGES[:, None])
        scales = gains @ scores**2 / count + _TINY
        best = np.argmin(np.log(scales) - np.log(gains).mean(axis=1, keepdims=True), axis=0)
        gains, scale = gains[best].T, scales[best, np.arange(len(best))]
        duals, precision = axes @ (gains * scores), axes**2 @ gains
        white = np.outer(noise, scale * _RIDGES[best])
        return cls(axes, gains, scale, white, duals, duals / precision, scale / precision)

    @property
    def level(self) -> np.ndarray:
        return _LEVEL * self.duals.sum(axis=0)

    def variance(self, own: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """The posterior variance (m, k), from prior variances `own` and covariances `cross`."""
        return self.scale * np.maximum(own[:, None] - (cross @ self.axes) ** 2 @ self.gains, 0)


def are_scarce(runs: int, parameters: int) -> bool:
    """Whether these runs are too few for plain regression on many parameters."""
    return parameters > MOST_IN_KERNEL and runs < 4 * parameters + 12


class Quadratic(CrossValidated):
    """A polynomial whose error has the same size everywhere."""

    level: Float[Array, " k"]
    slopes: Float[Array, "m k"]
    axes: Float[Array, "m q"]
    centre: Float[Array, " q"]
    curvature: Float[Array, "q² k"]
    variance: Float[Array, " k"]
    white: Float[Array, " k"]

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        along = x @ self.axes - self.centre
        bend = jnp.outer(along, along).ravel() @ self.curvature
        return self.level + x @ self.slopes + bend, jnp.asarray(self.variance)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        return self.variance @ weights.sum(axis=0) ** 2

    @property
    def white_variance(self) -> Array:
        return self.white


class InSubspace(Regression):
    """A regression that sees a latent vector only through its coordinates in a basis."""

    basis: Float[Array, "p m"]  # orthonormal
    inner: Regression

    def inputs(self, prior: Prior, latent: Array) -> Array:
        return latent

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        return self.inner.predict(x @ self.basis)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        return self.inner.variance_of_sum(xs @ self.basis, weights)

    @property
    def white_variance(self) -> Array:
        return self.inner.white_variance

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.inner.leave_one_out()


class SpectralRidge(Regressor):
    """Linear in every direction, and quadratic in the prior's leading ones and the informed ones.

    The slopes have the prior covariance a M + b M², with amplitudes a and b for each block of
    parameters. Each batch has its own noise, which stands for what the polynomial cannot follow,
    so the batches that lie near the posterior come to rule the fit.
    """

    prior: Prior = eqx.field(default=None, repr=False)
    batch: np.ndarray = eqx.field(default=None, repr=False)
    is_local: ClassVar[bool] = False
    is_traceable: ClassVar[bool] = False

    @property
    def most_runs(self) -> int:
        return 4096

    def least_runs(self, parameters: int) -> int:
        return 12

    def for_runs(self, prior: Prior, batch: np.ndarray) -> "SpectralRidge":
        return dataclasses.replace(self, prior=prior, batch=batch)

    def fit(self, key: Array, training: TrainingSet) -> InSubspace:
        random, (rows, width) = np.random.default_rng(0), training.targets.shape
        runs, places = _merged(random, training, self.batch)
        targets, spectrum = runs.targets[:, :_MOST_LEARNT], _Spectrum(self.prior, runs.latent)
        tuned = np.linspace(0, len(targets) - 1, min(len(targets), _MOST_TUNED)).astype(int)
        linear = spectrum.kernels(tuned)

        def fitted(*others: np.ndarray) -> tuple[Ridge, np.ndarray, np.ndarray]:
            """With the amplitudes of the linear kernels, and those of the others."""
            kernels = np.stack([*linear, *(x[np.ix_(tuned, tuned)] for x in others)])
            sizes, noise = amplitudes(kernels, runs.noises[:, tuned], targets[tuned])
            own, rest = sizes[: len(linear)].reshape(2, -1), sizes[len(linear) :]
            kernel = spectrum.kernel(own) + sum(size * x for size, x in zip(rest, others))
            return Ridge.fit(kernel, noise @ runs.noises, targets), own, rest

        # The informed directions are the slopes of a plane. A run has shaped those, so it takes
        # the coordinates that it would have had if it were left out, as any new point is.
        plane, sizes, _ = fitted()
        leading, informed = spectrum.leading(random, sizes), slice(_INFORMED)
        axes = np.hstack([leading, spectrum.slopes(sizes, plane.duals[:, informed])])
        left_out = (targets - plane.errors - plane.level)[:, informed]
        along = np.hstack([runs.latent @ leading, left_out])
        centre, kind = along[runs.newest].mean(axis=0), np.arange(len(axes.T)) >= len(leading.T)
        scale = np.where(kind, along.std(axis=0) + 1e-100, 1)
        scale *= [np.linalg.norm(((along - centre) / scale)[:, kind == x]) + 1e-100 for x in kind]
        scale /= len(along) ** 0.5
        along = (along - centre) / scale
        smooth, sharp = (x @ x.T for x in (along[:, ~kind], along[:, kind]))
        ridge, sizes, bends = fitted(smooth**2, smooth * sharp, sharp**2)

        slopes = padded(spectrum.slopes(sizes, ridge.duals), len(axes), width)
        basis = np.linalg.qr(np.hstack([axes, slopes[:, :_MOST_LEARNT]])).Q
        weights = (bends * [1, 0.5, 1])[kind[:, None] + 1 * kind]
        curvature = np.transpose([(weights * (along.T * x @ along)).ravel() for x in ridge.duals.T])

        means = padded(targets - ridge.errors, len(targets), width)
        squares = np.mean((runs.targets - means)[runs.newest] ** 2, axis=0)
        noisy = np.mean((ridge.white / ridge.variances)[runs.newest], axis=0)
        white = squares * padded(noisy, width)
        # Runs that lie in a subspace, as a smoother's iterations do, predict each other too well.
        probes = random.standard_normal((_PROBES, len(basis)))
        unseen = ridge.variance(*spectrum.covariances(sizes, probes - probes @ basis @ basis.T))
        variance = np.maximum(squares - white, _TRUST * padded(unseen.mean(axis=0), width))
        inner = Quadratic(
            errors=padded(training.targets[: len(places)] - means[places], rows),
            error_variances=np.tile(variance + white, (rows, 1)),
            level=padded(ridge.level, width),
            slopes=basis.T @ slopes,
            axes=basis.T @ axes / scale,
            centre=centre / scale,
            curvature=padded(curvature, len(curvature), width),
            variance=variance,
            white=white,
        )
        return InSubspace(basis, inner)


class _Distinct(NamedTuple):
    latent: Float[Array, "n p"]
    targets: np.ndarray
    noises: np.ndarray  # (epochs, n): a run's variance in its epoch's row, and zero in the others
    newest: np.ndarray  # a mask of at least half of the runs


def _merged(
    random: np.random.Generator, training: TrainingSet, batch: np.ndarray
) -> tuple[_Distinct, np.ndarray]:
    """Average replicates, so that they are left out together. Also returns each run's new row."""
    from scipy.spatial.distance import cdist  # slow to import

    sketch = training.inputs @ random.standard_normal((training.inputs.shape[1], 8)) / 8**0.5
    firsts = np.argmax(cdist(sketch, sketch, "sqeuclidean") < _SAME_PLACE, axis=1)
    kept, places, counts = np.unique(firsts, return_inverse=True, return_counts=True)
    targets = np.zeros((len(kept), training.targets.shape[1]))
    np.add.at(targets, places, training.targets[: len(places)] / counts[places, None])
    assert training.remoteness is not None
    batch = batch[kept]
    epoch = np.searchsorted(np.sort(batch), batch) * _EPOCHS // len(batch)
    noises = (np.unique(epoch)[:, None] == epoch) * np.exp(2 * training.remoteness[kept]) / counts
    newest = batch >= np.sort(batch)[len(batch) // 2]
    return _Distinct(training.inputs[kept], targets, noises, newest), places


class _Spectrum:
    """The linear kernels of some runs. Amplitudes, or `sizes`, have shape (2, blocks)."""

    def __init__(self, prior: Prior, latent: Array) -> None:
        self.prior, self.block, self.latent = prior, _blocks(prior), latent
        self.smooth = self.times(latent)
        squares = (np.einsum("np,np->p", x, self.smooth) for x in (latent, self.smooth))
        self.traces = np.array([np.bincount(self.block, x) for x in squares]) / len(latent)

    def times(self, rows: Array) -> np.ndarray:
        """Each row times M."""
        return over_rows(Prior.smoothed, self.prior, rows)

    def _of_columns(self, sizes: Array) -> Array:
        return (sizes / self.traces)[:, self.block]

    def kernels(self, rows: np.ndarray) -> list[np.ndarray]:
        """The kernels of M for each block, then of M², each with a mean variance near one."""
        places = [np.ix_(rows, self.block == block) for block in range(self.block.max() + 1)]
        products = (x[at] @ self.smooth[at].T for x in (self.latent, self.smooth) for at in places)
        return [product / trace for product, trace in zip(products, self.traces.ravel())]

    def kernel(self, sizes: np.ndarray) -> np.ndarray:
        first, second = self._of_columns(sizes)
        return (first * self.latent + second * self.smooth) @ self.smooth.T

    def covariances(self, sizes: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel of other rows: each with itself, and with the runs."""
        (first, second), smooth = self._of_columns(sizes), self.times(rows)
        weighted = first * rows + second * smooth
        return np.vecdot(weighted, smooth), weighted @ self.smooth.T

    def slopes(self, sizes: Array, duals: Array) -> np.ndarray:
        (first, second), sums = self._of_columns(sizes), duals.T @ self.smooth
        return (first * sums + second * self.times(sums)).T

    def leading(self, random: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
        """As columns, a root of the largest part of M, with each block weighted by its effect.

        It is Nyström's approximation, after a step of subspace iteration.
        """
        weights = (sizes.sum(axis=0) / self.traces[0])[self.block]
        image = random.standard_normal((_PROBES, len(weights)))
        for _ in range(2):
            probes = np.linalg.qr(image.T).Q.T
            image = weights * self.times(probes)
        values, axes = np.linalg.eigh(probes @ image.T)
        root = image.T @ axes / np.sqrt(np.maximum(values, 1e-12 * values.max()))
        return root @ np.linalg.eigh(root.T @ root)[1][:, -_LEADING:]


def _blocks(prior: Prior) -> np.ndarray:
    """The block of each latent coordinate: its family of parameters, with the smallest merged.

    The values of one distribution share their amplitudes, so that these commute with M.
    """
    family = np.zeros(prior.size, int)
    for columns in [*prior.families.values(), *(columns for _, _, columns in prior.joint)]:
        family[columns] = family.max() + 1
    _, family, counts = np.unique(family, return_inverse=True, return_counts=True)
    return np.minimum(np.argsort(np.argsort(-counts, kind="stable")), _MOST_BLOCKS - 1)[family]
