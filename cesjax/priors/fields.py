"""Correlated priors over many values: Gaussian fields, and the bounded ones that PEST states."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float
from numpy.typing import ArrayLike
from tinygp import kernels

from cesjax._base.arguments import finite_array
from cesjax._base.compiling import over_rows
from cesjax._base.labels import by_first_axis, in_order, labelled
from cesjax._base.precision import by_precision, in_float64
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, eagerly, is_traced, namespace, nan_unless, require
from cesjax.priors.distributions import Distribution, MultivariateNormal, TruncatedNormal
from cesjax.priors.vecchia import Vecchia

_MOST_DENSE = 2500  # points: their factor takes 50 MB
_NUGGET = 1e-6, 1e-4  # of each variance, in float64 and in float32: smooth kernels need it
_MOST_ERROR = 0.05  # of a correlation, without a warning
_TESTED = 16  # points, whose correlations with all the others are tested
_NEAR = 0.9  # the correlation whose distance sets the scale of each axis
_INDEFINITE = "The kernel does not give a positive definite covariance at these points."

_ROUNDING = 1e-5  # in sd: a table of runs often has six digits


class Cholesky(eqx.Module):
    factor: Float[Array, "n n"]

    def times(self, u: Array) -> Array:
        return jnp.matmul(self.factor, u, precision="highest")

    def transpose_times(self, x: Array) -> Array:
        return jnp.matmul(x, self.factor, precision="highest")

    def solve(self, x: Array) -> Array:
        return sealed(solve_triangular)(self.factor, x, lower=True)


class GaussianField(Distribution):
    """The values of a Gaussian process at fixed points, such as the cells of a model.

    The simulator gets those values. For a positive field, let it take their exponential.

    Up to 2,500 points the covariance is exact. Beyond that no dense matrix is formed, and the
    correlations are right to 0.01–0.04; a warning says if one is found to be off by 0.05.

    Args:
        points: shape (n, dimensions), or (n,) on a line. Shape (rows, columns, dimensions), or
            with more axes, gives values of shape (rows, columns). A data frame's index labels them.
        kernel: any of tinygp's, such as `0.5**2 * tinygp.kernels.Exp(scale)` for an sd of 0.5.
            Distances are Euclidean, although tinygp's default is their sum along the axes.
        mean: a number, or one for each point.

    Example:
        >>> import numpy as np, tinygp, cesjax
        >>> cells = np.stack(np.meshgrid(np.arange(40), np.arange(20), indexing="ij"), axis=-1)
        >>> cesjax.GaussianField(cells, tinygp.kernels.Matern32(5.0)).shape
        (40, 20)
    """

    points: Array
    kernel: kernels.Kernel
    mean: Array
    sd: Array = eqx.field(repr=False)
    root: Cholesky | Vecchia = eqx.field(repr=False)  # of the correlations

    def __init__(self, points: ArrayLike, kernel: kernels.Kernel, mean: ArrayLike = 0.0) -> None:
        if not isinstance(kernel, kernels.Kernel):
            raise TypeError(
                f"kernel must be one of tinygp's, such as tinygp.kernels.Exp(1.0), not "
                f"{kernel!r:.60}."
            )
        labels, points = by_first_axis(points)
        self.points, self.kernel = finite_array("points", points), _euclidean(kernel)
        if self.points.ndim == 0:
            raise ValueError("points must have shape (n, dimensions), or (n,) on a line.")
        shape = self.points.shape[:-1] or self.points.shape
        self.entry_labels = (labels or labelled(mean)[0]) if len(shape) == 1 else None
        if self.entry_labels and np.ndim(mean):
            mean = in_order("mean", mean, self.entry_labels, whose="points")
        mean = finite_array("mean", mean)
        if mean.shape not in ((), shape):
            raise ValueError(f"mean must be a number or have shape {shape}, not {mean.shape}.")
        self.mean = mean + np.zeros(shape)
        flat = self.points.reshape(self.mean.size, -1)
        if is_traced(flat, kernel):
            self.sd, self.root = _factored(flat, self.kernel)
        else:
            with eagerly():
                self.sd, self.root = in_float64(_factored)(flat, self.kernel)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def from_normal(self, u: Array) -> Array:
        return self.mean + (self.sd * self.root.times(u.ravel())).reshape(self.shape)

    def to_normal(self, x: Array) -> Array:
        return self.root.solve((x - self.mean).ravel() / self.sd).reshape(self.shape)

    def smoothed(self, u: Array) -> Array:
        return self.root.transpose_times(self.root.times(u.ravel())).reshape(self.shape)


def _euclidean(kernel: kernels.Kernel) -> kernels.Kernel:
    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    return jax.tree.map(lambda x: kernels.L2Distance() if is_l1(x) else x, kernel, is_leaf=is_l1)


def _covariance(kernel: kernels.Kernel, first: Array, second: Array) -> Array:
    """The kernel at two points.

    Those on a line go in as numbers, as quasiseparable kernels need.
    """
    return kernel.evaluate(*(x[0] if len(x) == 1 else x for x in (first, second)))


def _matrix(kernel: kernels.Kernel, rows: Array, columns: Array) -> Array:
    return jax.vmap(lambda x: jax.vmap(lambda y: _covariance(kernel, x, y))(columns))(rows)


def _row(shared: tuple[kernels.Kernel, Array], point: Array) -> Array:
    return _matrix(shared[0], point[None], shared[1])[0]


def _factored(points: Array, kernel: kernels.Kernel) -> tuple[Array, Cholesky | Vecchia]:
    """The points' standard deviations, and a root of their correlations."""
    xp, count = namespace(points, kernel), len(points)
    variance = over_rows(_covariance, kernel, points, points)
    valid = require((variance > 0).all() & xp.isfinite(variance).all(), _INDEFINITE)
    sd, nugget = xp.sqrt(variance), by_precision(variance, *_NUGGET)
    if count > _MOST_DENSE:
        if xp is not np:
            raise TypeError(
                f"A GaussianField of over {_MOST_DENSE} points needs concrete points and a "
                "concrete kernel. Build it outside jit, and pass it in."
            )
        return sd, _approximated(points, kernel, sd, nugget)
    correlation = over_rows(_row, (kernel, points), points) / sd / sd[:, None]
    try:
        factor = xp.linalg.cholesky((1 - nugget) * correlation + nugget * np.eye(count))
    except np.linalg.LinAlgError:
        raise ValueError(_INDEFINITE) from None
    return sd, Cholesky(nan_unless(valid & require(xp.isfinite(factor).all(), _INDEFINITE), factor))


def _approximated(points: Array, kernel: kernels.Kernel, sd: np.ndarray, nugget: float) -> Vecchia:
    def correlations(members: Array) -> Array:
        matrices = over_rows(_matrix, kernel, points[members], points[members])
        matrices /= sd[members][:, None] * sd[members][..., None]
        return (1 - nugget) * matrices + nugget * np.eye(members.shape[1])

    root = Vecchia.of(points / _scales(points, kernel), correlations)
    require((root.sd > 0).all(), _INDEFINITE)
    tested = np.linspace(0, len(points) - 1, _TESTED).astype(int)
    units = 1.0 * (tested[:, None] == np.arange(len(points)))
    found = jax.jit(jax.vmap(lambda r, x: r.times(r.transpose_times(x)), (None, 0)))(root, units)
    exact = eqx.filter_jit(_matrix)(kernel, points[tested], points) / sd / sd[tested, None]
    if (error := float(abs(found - exact).max())) > _MOST_ERROR:
        warnings.warn(
            f"This field's correlations differ from its kernel's by up to {error:.2f}. A rougher "
            "kernel, such as Matern32, is approximated better.",
            stacklevel=6,
        )
    return root


def _scales(points: Array, kernel: kernels.Kernel) -> np.ndarray:
    """The kernel's correlation distance along each axis, by which neighbours are chosen."""
    extents, centre = np.ptp(points, axis=0), points[len(points) // 2]
    distances = extents.max() * 2.0 ** np.arange(-30, 10, 0.25)
    others = centre + distances[:, None, None] * np.eye(len(centre))
    values = np.asarray(_row((kernel, others.reshape(-1, len(centre))), centre))
    values = values.reshape(len(distances), -1)
    return distances[np.minimum.accumulate(values > _NEAR * values[0]).sum(axis=0) - 1]


class LowRankNormal(Distribution):
    """A normal whose correlations are `axes` diag(`values`) `axesᵀ` + `floor` I."""

    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    axes: Float[Array, "n rank"]  # orthonormal
    values: Float[Array, " rank"]
    floor: Float[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def _power(self, exponent: float, u: Array) -> Array:
        """Multiply u by this power of the correlations."""
        gains = (self.values + self.floor) ** exponent - self.floor**exponent
        along = gains * jnp.matmul(u, self.axes, precision="highest")
        return self.floor**exponent * u + jnp.matmul(self.axes, along, precision="highest")

    def from_normal(self, u: Array) -> Array:
        return self.mean + self.sd * self._power(0.5, u)

    def to_normal(self, x: Array) -> Array:
        return self._power(-0.5, (x - self.mean) / self.sd)

    def smoothed(self, u: Array) -> Array:
        return self._power(1, u)


Gaussian = MultivariateNormal | GaussianField | LowRankNormal


class TruncatedGaussian(Distribution):
    """Each entry of `base` is cut off at its own bounds, and keeps its ranks: a Gaussian copula.

    Where `logged` is one, the base and the bounds are those of the value's logarithm to base 10.
    """

    base: Gaussian
    low: Array
    high: Array
    logged: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def _margins(self) -> TruncatedNormal:
        sd = self.base.sd.reshape(self.shape)
        return TruncatedNormal(self.base.mean, sd, self.low, self.high)

    def from_normal(self, u: Array) -> Array:
        margins = self._margins
        x = margins.from_normal((self.base.from_normal(u) - margins.mean) / margins.sd)
        return jnp.where(self.logged, 10 ** (self.logged * x), x)

    def to_normal(self, x: Array) -> Array:
        margins, x = self._margins, jnp.where(self.logged, jnp.log10(x), x)
        # One value on its bound, where PEST's ensembles have many, must not make them all infinite.
        slack = _ROUNDING * margins.sd
        inside = (self.low - slack <= x) & (x <= self.high + slack)
        scores = margins.to_normal(jnp.clip(x, self.low, self.high))
        limit = jnp.maximum(self.high - margins.mean, margins.mean - self.low) / margins.sd
        scores = jnp.where(jnp.isinf(scores), jnp.sign(scores) * (limit + 0.5), scores)
        return self.base.to_normal(margins.mean + margins.sd * jnp.where(inside, scores, np.nan))

    def smoothed(self, u: Array) -> Array:
        return self.base.smoothed(u)
