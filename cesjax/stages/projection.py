"""Two ways to put an emulator's error into a likelihood: a projection, and Laplace's method.

The likelihood of the emulator's mean m is the integral of L(m + e) N(e; 0, C) over its error e.
If L were Gaussian about some *anchor* z, the most likely e would take m a known share of the way to
z, and the integral would follow exactly. We keep that e, and put it in the true L. So the density
never exceeds what the best e would give, and it is the plain one where the error is small.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.compiling import quick_jit
from cesjax._base.precision import by_precision
from cesjax._base.sealing import no_derivative
from cesjax._base.solvers import minimise
from cesjax._base.tracing import Array, Flag, is_traced, namespace
from cesjax.emulators import Emulator
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.likelihoods.likelihood import Likelihood, fit_nuisance

_RESOLVED = 1e-12, 1e-6  # of a Gram matrix's largest eigenvalue, in float64 and in float32
_FEW_OUTPUTS = 64  # to transform so few costs less than to compile a way round it

_TOLERANCE, _EVALUATIONS = 1e-3, 100  # of the search for the anchor


class Projection(eqx.Module):
    """The whitened residuals of each noise group, along orthonormal axes of the components.

    Unless the outputs are transformed, the part of the data outside those axes does not depend on
    the parameters. It is then summed once, and an evaluation costs nothing in the outputs.
    """

    slopes: Float[Array, "groups k k"]  # of the coordinates, by the components
    level: Float[Array, "groups k"]  # the coordinates where the components are zero
    outside: Float[Array, " groups"]  # the squares outside the axes there
    axes: Float[Array, "groups k d"] | None  # kept only for transformed outputs
    error: Float[Array, "groups k"]  # the variance of the emulator's error in each coordinate
    is_transformed: Flag | None  # under a trace, where every scale may prove to be linear
    diagonal: bool = eqx.field(static=True)  # whether each component is one coordinate

    def __init__(
        self, emulator: Emulator, likelihood: GaussianLikelihood, error: Array | None = None
    ) -> None:
        """Given the covariance of the components' `error`, the axes are its principal ones."""
        xp = namespace(emulator, likelihood, error)
        members = likelihood.membership.T
        spans = likelihood.noise.whiten(emulator.loadings) * members[:, None]
        gram = spans @ spans.mT
        self.diagonal = error is None and len(members) == 1 and _is_diagonal(gram[0])
        if self.diagonal:
            lengths = np.sqrt(gram.diagonal(0, 1, 2))
            live = lengths**2 > by_precision(lengths, *_RESOLVED) * lengths.max() ** 2
            slopes: Array = np.diag((lengths * live)[0])[None]
            inverse, self.error = slopes / np.where(live, lengths, 1) ** 2, 0 * lengths
        else:
            slopes, inverse, self.error = principal_errors(gram, error)
        axes, residuals = inverse.mT @ spans, likelihood.residuals(emulator.offset)
        self.slopes, self.level = slopes, axes @ residuals
        left = residuals * members - xp.einsum("gk,gkd->gd", self.level, axes)
        self.outside = likelihood.scatter + xp.sum(left**2, axis=1)
        transform = emulator.transform
        self.axes = None if transform is None else axes
        is_open = transform is not None and is_traced(transform) and axes.shape[2] > _FEW_OUTPUTS
        self.is_transformed = transform.scale.any() if transform and is_open else None

    def split(
        self, emulator: Emulator, likelihood: GaussianLikelihood, components: Array
    ) -> tuple[Array, Array]:
        """The residuals' coordinates (groups, k), and each group's squares outside them."""

        def linear() -> tuple[Array, Array]:
            if self.diagonal:
                return self.level + components * self.slopes[0].diagonal(), self.outside
            return self.level + components @ self.slopes, self.outside

        def transformed() -> tuple[Array, Array]:
            outputs = emulator.outputs(components)
            inside = jnp.asarray(self.axes) @ likelihood.residuals(outputs)
            return inside, jnp.maximum(likelihood.squares(outputs) - jnp.sum(inside**2, axis=1), 0)

        if emulator.transform is None:
            return linear()
        if self.is_transformed is None:
            return transformed()
        return jax.lax.cond(self.is_transformed, transformed, linear)


def principal_errors(gram: Array, error: Array | None) -> tuple[Array, Array, Array]:
    """Coordinates in which the noise is white and the components' errors are independent.

    `gram` (groups, k, k) holds the products of the whitened loadings. The results are the slopes of
    the coordinates, the transpose of their inverse, and the variances of the `error`, if any.
    """
    xp, (squares, rotation) = namespace(gram, error), _eigh(gram)
    live = squares > by_precision(squares, *_RESOLVED) * squares.max(axis=1, keepdims=True)
    lengths = xp.sqrt(xp.where(live, squares, 1))[:, None]
    slopes, inverse = rotation * live[:, None] * lengths, rotation * live[:, None] / lengths
    if error is None:
        return slopes, inverse, xp.zeros_like(squares)
    variances, rotation = _eigh(slopes.mT @ error @ slopes)
    return slopes @ rotation, inverse @ rotation, xp.maximum(variances, 0)


def _is_diagonal(gram: Array) -> bool:
    if is_traced(gram):
        return False
    return bool(np.abs(gram - np.diag(np.diag(gram))).max() <= 1e-8 * gram.max())


def _eigh(matrices: Array) -> tuple[Array, Array]:
    """Decompose matrices, with zeros for NaN. The NaN of a failed fit still reaches the density."""
    if not is_traced(matrices):
        return np.linalg.eigh(np.nan_to_num(matrices))
    return no_derivative(
        "log_density has no derivative in the noise or in the emulator, since its axes have equal "
        "eigenvalues. To infer a noise level, give it a prior."
    )(jnp.linalg.eigh)(jnp.nan_to_num(matrices))


class Shift(eqx.Module):
    """The emulator's error, in coordinates where the noise is white and the error is diagonal."""

    slopes: Float[Array, "k k"]  # of the coordinates, by the components
    inverse: Float[Array, "k k"]  # so that the components are coordinates @ inverse.T
    error: Float[Array, " k"]  # variances
    anchor: Float[Array, " k"]
    outputs: Float[Array, " d"]  # at which the noise is taken
    probe: Float[Array, " d"]  # a typical error of the outputs, whose length in that noise is one

    def precision(self, likelihood: Likelihood, nuisance: Array) -> Array:
        """The precision of the noise, along the emulator's errors."""
        return likelihood.information(self.outputs, nuisance, self.probe)

    def most_likely(
        self, mean: Array, precision: Array, slope: Array | None = None
    ) -> tuple[Array, Array]:
        """The components with their most likely error added, and what that error costs.

        A likelihood with a flat top has no one anchor. Its `slope` at the mean points to one.
        """
        gap = self.anchor - mean @ self.slopes if slope is None else slope @ self.inverse
        ratio = self.error * precision
        gain = ratio / (1 + ratio)
        cost = precision * gap**2 * gain / (1 + ratio) + jnp.log1p(ratio)
        return mean + self.inverse @ (gain * gap), cost.sum() / 2


@quick_jit(unoptimised_up_to=256, fetch=True)
def find_shift(emulator: Emulator, likelihood: Likelihood, error: Array) -> Shift:
    emulator, likelihood, error = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, (emulator, likelihood, error)
    )

    def outputs(components: Array) -> Array:
        return jnp.where(likelihood.observed, emulator.outputs(components), 0)

    medians = jnp.zeros(likelihood.nuisance_size)
    fits = jax.vmap(lambda x: likelihood.log_prob(outputs(x), medians))(emulator.scores)
    fits = jnp.where(emulator.rows & ~jnp.isnan(fits), fits, -jnp.inf)
    best = jax.lax.top_k(fits, min(3 * emulator.prior.size + 6, len(fits)))[1]
    near = emulator.scores[jnp.where(jnp.isfinite(fits[best]), best, best[0])]
    nuisance = fit_nuisance(likelihood, outputs(near[0])).mode
    noise = likelihood.local_noise(outputs(near[0]), nuisance)
    spans = noise.whiten(emulator.loadings)
    slopes, inverse, variances = (x[0] for x in principal_errors((spans @ spans.T)[None], error))

    def log_likelihood(coordinates: Array) -> Array:
        return likelihood.log_prob(outputs(inverse @ coordinates), nuisance)

    data = likelihood.typical_outputs(likelihood.observations.mean(axis=0))
    data = data if emulator.transform is None else emulator.transform.forward(data)
    guess = noise.whiten(data - jnp.nan_to_num(emulator.offset)) @ spans.T @ inverse
    anchor = _anchor(log_likelihood, near @ slopes, variances, guess)
    probe = jnp.sqrt(variances / (1 + variances) + 1e-12) @ inverse.T @ emulator.loadings
    probe /= jnp.linalg.norm(noise.whiten(probe))
    return Shift(slopes, inverse, variances, anchor, outputs(near[0]), probe)


def _anchor(
    log_likelihood: Callable[[Array], Array], near: Array, error: Array, guess: Array
) -> Array:
    """The centre of a Gaussian approximation to the likelihood, near the best runs.

    It is one step of Fisher scoring from the likeliest point that the `near` runs' spread allows.
    The likelihood's own peak would not do: it may fit outliers, or lie at infinity.
    """
    centre = near.mean(axis=0)
    spread, axes = jnp.linalg.eigh(jnp.atleast_2d(jnp.cov(near.T)) + jnp.diag(error))
    spread = jnp.maximum(spread, 0)
    reach = jnp.sqrt(spread / (1 + spread))  # which makes the cost's curvature about one

    def cost(x: Array) -> Array:
        return jnp.sum(x**2 / (1 + spread)) / 2 - log_likelihood(centre + axes @ (reach * x))

    starts = (jnp.stack([near[0], jnp.nan_to_num(guess)]) - centre) @ axes * reach
    start = starts[jnp.nan_to_num(jax.vmap(cost)(starts), nan=jnp.inf).argmin()]
    point = centre + axes @ (reach * minimise(cost, start, _TOLERANCE, _EVALUATIONS).position)
    return point + jnp.nan_to_num(jax.grad(log_likelihood)(point), posinf=0, neginf=0)
