"""The interface of a regression method, and the linear trend that most of them fit first."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from cesjax._base.sealing import no_derivative
from cesjax._base.tracing import Array, namespace
from cesjax.priors.prior import Prior

fitting = no_derivative(
    "Fitting an emulator has no derivative: its search stops by discrete tests."
)

MEANS = ("zero", "linear")
_LEAST_LOG_WEIGHT = -12  # remote runs still fix the directions that near ones do not span


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be one of optax's, such as optax.adam(0.01), not {optimizer!r:.60}."
        )


def sweep_levels(inputs: Array, rows: Array) -> Array:
    """If the runs lie on a grid, the fewest distinct values of any input; otherwise zero."""
    xp = namespace(inputs, rows)
    ordered = xp.sort(xp.where(rows[:, None], inputs, np.nan), axis=0)
    levels = 1 + xp.sum(xp.diff(ordered, axis=0) > 0, axis=0).min()
    return levels * (2 * levels <= rows.sum())


class TrainingSet(NamedTuple):
    """Runs without units. Rows and columns may be padded, so that shapes repeat.

    Attributes:
        inputs: shape (n, p).
        targets: shape (n, k), in noise standard deviations; zero where padded.
        rows: shape (n,); False for padding and for failed runs.
        columns: shape (k,); False for padding, and for components too small to matter.
        latest: shape (n,); the rows of the last batch.
        remoteness: shape (n,), or None; zero for runs near the data, and more for poor fits.
    """

    inputs: Float[Array, "n p"]
    targets: Float[Array, "n k"]
    rows: Bool[Array, " n"]
    columns: Bool[Array, " k"]
    latest: Bool[Array, " n"]
    remoteness: Float[Array, " n"] | None

    def standardised(self, focus: bool = False) -> tuple["TrainingSet", Array, Array]:
        """The set with standardised inputs, and the centre and scale that give those.

        With `focus`, remote runs count for less in them.
        """
        rows = self.rows[:, None]
        centre = jnp.mean(self.inputs, axis=0, where=rows)
        scale = jnp.std(self.inputs, axis=0, where=rows)
        if focus and self.remoteness is not None:
            shares = jax.nn.softmax(-2 * self.remoteness, where=self.rows)
            centre = shares @ self.inputs
            scale = jnp.sqrt(shares @ (self.inputs - centre) ** 2)
        return (
            self._replace(inputs=jnp.where(rows, (self.inputs - centre) / scale, 0)),
            centre,
            scale,
        )

    def thinned(self, most: int) -> "TrainingSet":
        """At most this many rows, evenly spaced among the runs."""
        if len(self.rows) <= most:
            return self
        places = jnp.arange(most) * jnp.maximum(self.rows.sum(), most) // most
        chosen = jnp.argsort(~self.rows)[places]
        rows = jax.tree.map(lambda x: jnp.asarray(x)[chosen], self._replace(columns=self.rows))
        return rows._replace(columns=self.columns)


class Regression(eqx.Module):
    """A fitted map from p inputs to k independent Gaussian components."""

    def inputs(self, prior: Prior, latent: Float[Array, " p"]) -> Float[Array, " p"]:
        """Map one latent vector to the input of `predict`."""
        return prior.features(latent)

    @abc.abstractmethod
    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The mean and the latent variance at one input, each of shape (k,)."""

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        """The latent variance of Σ_ic weights[i, c] f_c(xs[i]); by default, its upper bound."""
        sd = jnp.sqrt(jax.vmap(self.predict)(xs)[1])
        return jnp.sum(jnp.sum(jnp.abs(weights) * sd, axis=0) ** 2)

    def joint_covariance(self, xs: Float[Array, "m p"]) -> Float[Array, "m m"]:
        """The latent covariance, summed over the components.

        By default, errors are taken to be alike over distances like those between the inputs.
        """
        sd, x = jnp.sqrt(jax.vmap(self.predict)(xs)[1].sum(axis=1)), xs / xs.std(axis=0)
        return sd * sd[:, None] * jnp.exp(-jnp.mean((x - x[:, None]) ** 2, axis=2))

    @property
    @abc.abstractmethod
    def white_variance(self) -> Float[Array, " k"]:
        """The variance (k,) of one run about the latent function."""

    @property
    def warm_start(self) -> list[Array]:
        """Arrays from which a later fit by the same method can start."""
        return []

    @abc.abstractmethod
    def leave_one_out(self) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
        """Each run less its prediction from the others, and that error's variance: (n, k)."""


class CrossValidated(Regression):
    """A regression that works out its leave-one-out errors while it is fitted."""

    errors: Float[Array, "n k"]
    error_variances: Float[Array, "n k"]

    def leave_one_out(self) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
        return self.errors, self.error_variances


class Regressor(eqx.Module):
    """A regression method. Subclass it, and write `fit`."""

    # Whether distant runs teach it little, and it keeps to its trend far from the runs. A network
    # learns from them all, and has false optima beyond them.
    is_local: ClassVar[bool] = True
    # One that is not works in NumPy. Its inputs are the latent vectors, without padding.
    is_traceable: ClassVar[bool] = True

    @property
    def most_runs(self) -> int | None:
        """The most runs that a round fits it to, or None if its cost is linear in them."""
        return None

    def resumed(self, warm_start: list[Array]) -> "Regressor":
        """A copy that starts from the `warm_start` of an earlier fit, if it can."""
        return self

    def for_runs(self, prior: Prior, batch: np.ndarray) -> "Regressor":
        """A copy that knows the prior and the batch of each run, if the method uses them."""
        return self

    def for_rounds(self) -> "Regressor":
        """A copy suited to repeated fits on runs that close in on the data."""
        return self

    def least_runs(self, parameters: int) -> int:
        return parameters + 4

    @abc.abstractmethod
    def fit(self, key: Array, training: TrainingSet) -> Regression:
        """A pure function of a JAX key and a `TrainingSet`, which gives the fitted `Regression`."""


def mean_basis(mean: str, x: Array) -> Array:
    """A constant and the inputs for a "linear" mean; nothing for a "zero" one."""
    if mean == "zero":
        return x[..., :0]
    return jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1)


class LeastSquares(NamedTuple):
    """W H = Q R, where H holds a constant and the inputs, and W the runs' weights."""

    weights: Float[Array, " n"]
    orthogonal: Float[Array, "n terms"]  # Q
    inverse: Float[Array, "terms terms"]  # R⁻¹

    def coefficients(self, targets: Float[Array, "n k"]) -> Float[Array, "terms k"]:
        """The coefficients (1 + p, k) of the constant, and then of each input."""
        return self.inverse @ (self.orthogonal.T @ (self.weights[:, None] * targets))

    @property
    def leverage(self) -> Array:
        return jnp.sum(self.orthogonal**2, axis=1, keepdims=True)


def least_squares(inputs: Float[Array, "n p"], weights: Float[Array, " n"]) -> LeastSquares:
    orthogonal, triangle = jnp.linalg.qr(weights[:, None] * mean_basis("linear", inputs))
    return LeastSquares(weights, orthogonal, solve_triangular(triangle, jnp.eye(len(triangle))))


def linear_weights(training: TrainingSet) -> Array:
    """The runs' weights in a linear fit, whose error grows as the distance squared."""
    if training.remoteness is None:
        return training.rows.astype(float)
    return training.rows * jnp.exp(jnp.maximum(-2 * training.remoteness, _LEAST_LOG_WEIGHT))
