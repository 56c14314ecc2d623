"""The emulator's error under any likelihood, by Laplace's approximation.

The likelihood of the emulator's mean m is the integral of L(m + e) N(e; 0, C) over its error e.
If L were Gaussian about some *anchor* z, the most likely e would take m a known share of the way to
z, and the integral would follow exactly. We keep that e, and put it in the true L. So the density
never exceeds what the best e would give, and it is the plain one where the error is small.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cesjax.compiling.kernels import quick_jit
from cesjax.densities.projection import principal_errors
from cesjax.emulators import Emulator
from cesjax.likelihoods.likelihood import Likelihood, fit_nuisance
from cesjax.solvers.minimise import minimise
from cesjax.tracing.types import AnyArray

_TOLERANCE, _EVALUATIONS = 1e-3, 100  # of the search for the anchor


class Shift(eqx.Module):
    """The error, in coordinates where the noise is near one and its parts are independent."""

    slopes: AnyArray  # (k, k): of the coordinates, by the components
    inverse: AnyArray  # so that the components are coordinates @ inverse.T
    error: AnyArray  # (k,): variances
    anchor: AnyArray
    outputs: AnyArray  # at which the noise is taken
    probe: AnyArray  # a typical error of the outputs, whose length in that noise is one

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
def find_shift(emulator: Emulator, likelihood: Likelihood, error: AnyArray) -> Shift:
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
    """One step of Fisher scoring from the likeliest point that the `near` runs' spread allows.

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
