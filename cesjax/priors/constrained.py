"""A Gaussian pushed through bounds, chosen by the moments of the physical value."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cesjax._base.compiling import quick_jit
from cesjax._base.devices import on_cpu
from cesjax._base.labels import matched
from cesjax._base.sealing import no_derivative
from cesjax._base.solvers import bisect
from cesjax._base.tracing import Array, PyTree, eagerly, is_traced, namespace
from cesjax.priors.distributions import Distribution, Normal, bounded_moments, with_labels

_LOGIT_SD_RANGE = (1e-16, 100.0)  # at the top, the quadrature no longer resolves the step
_NODES = np.linspace(-12, 12, 4801)
_HALVINGS = 52  # one for each binary digit


class Constrained(Distribution):
    """v ~ `base`, mapped to v, low + eᵛ, high − eᵛ or low + (high − low)/(1 + e⁻ᵛ)."""

    base: Distribution
    low: Array
    high: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def _bounds(self) -> tuple[list[Array], Array, Array]:
        """Which case applies, and bounds that keep the other cases' gradients finite."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        cases = [has_low & has_high, has_low, has_high]
        return list(cases), jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    def from_normal(self, u: Array) -> Array:
        cases, low, high = self._bounds()
        v = self.base.from_normal(u)
        gap = jnp.exp(jnp.where(cases[1] ^ cases[2], v, 0))
        between = low + (high - low) * jax.nn.sigmoid(v)
        return jnp.select(cases, [between, low + gap, high - gap], v)

    def to_normal(self, x: Array) -> Array:
        (_, has_low, has_high), low, high = self._bounds()
        odds = jnp.log(jnp.where(has_low, x - low, 1)) - jnp.log(jnp.where(has_high, high - x, 1))
        return self.base.to_normal(jnp.select([has_low, has_high], [odds, -odds], x))

    def smoothed(self, u: Array) -> Array:
        return self.base.smoothed(u)


def constrained_gaussian(
    mean: ArrayLike, sd: ArrayLike, low: ArrayLike | None = None, high: ArrayLike | None = None
) -> Distribution:
    """A prior on (low, high) whose physical value has this mean and standard deviation.

    It is normal without bounds, a shifted log-normal with one, and logit-normal with two. These
    are the priors of EnsembleKalmanProcesses.jl.

    Args:
        mean, sd: of the physical value.
        low, high: the bounds; None for no bound on that side.

    Returns:
        The distribution. With two bounds, it has no derivative in these arguments.
    """
    labels, arrays = bounded_moments(mean, sd, low, high)
    two_bounds = low is not None and high is not None
    if two_bounds and not is_traced(low, high):
        _, (low, high) = matched(low=low, high=high)
        two_bounds = bool(np.any(np.isfinite(low) & np.isfinite(high)))  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        mu, sigma = _match_moments(two_bounds, *arrays)
    if not is_traced(arrays):
        for index in map(tuple, np.argwhere(np.isnan(mu + sigma))):
            _refuse(*(float(x[index]) for x in arrays))
    return with_labels(Constrained(Normal(mu, sigma), *arrays[2:]), labels)


def _refuse(mean: float, sd: float, low: float, high: float) -> None:
    if not low < mean < high:
        raise ValueError(f"The mean {mean:g} must lie strictly between {low:g} and {high:g}.")
    raise ValueError(
        f"No prior on ({low:g}, {high:g}) with mean {mean:g} has sd {sd:g}: it must be clearly "
        f"below {np.sqrt((mean - low) * (high - mean)):g}. Lower sd or widen the bounds."
    )


def _match_moments(
    two_bounds: bool, mean: Array, sd: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The mean and sd of the unconstrained value; NaN where there are none."""
    xp = namespace(mean, sd, low, high)
    gap, width = xp.minimum(mean - low, high - mean), high - low
    unbounded = xp.isinf(gap)
    gap = xp.where(unbounded, 1, gap)
    variance = xp.log1p((sd / gap) ** 2)
    moments = xp.where(
        unbounded, xp.stack([mean, sd]), xp.stack([xp.log(gap) - variance / 2, variance**0.5])
    )
    if two_bounds:
        targets = xp.stack([gap / width, sd / width], axis=-1).reshape(-1, 2)
        solved = _logit_normals(targets) if xp is jnp else _remembered(targets.tobytes())
        mu, sigma = solved.reshape(2, *mean.shape)
        nearer_low = mean - low < high - mean
        between = xp.stack([xp.where(nearer_low, mu, -mu), sigma])
        moments = xp.where(xp.isfinite(width), between, moments)
    return tuple(xp.where(gap > 0, moments, np.nan))


@functools.lru_cache(256)
def _remembered(targets: bytes) -> Array:
    """Solve once for each set of arguments, since named parameters often share a prior."""
    with eagerly(), on_cpu():
        return _logit_normals(np.frombuffer(targets).reshape(-1, 2))


@no_derivative("With two bounds, constrained_gaussian has no derivative: it is found by bisection.")
@quick_jit(fetch=True)
def _logit_normals(targets: Array) -> Array:
    """(mu, sigma) for each row of (mean, sd). A row like the one before it is not solved again."""

    def solve(last: PyTree, target: Array) -> tuple[PyTree, Array]:
        repeated = (target == last[0]).all()
        solution = jax.lax.cond(repeated, lambda: last[1], lambda: _logit_normal(*target))
        return (target, solution), solution

    return jax.lax.scan(solve, (jnp.full(2, jnp.nan),) * 2, targets)[1].T


def _logit_normal(mean: Array, sd: Array) -> Array:
    """Find (mu, sigma) by nested bisection: each moment is monotone in its own unknown."""
    weights = jax.nn.softmax(-(_NODES**2) / 2)

    def values(sigma: Array) -> tuple[Array, Array]:
        reach = 50 + _NODES[-1] * sigma - jnp.log(mean)

        def excess_mean(t: Array) -> Array:
            return weights @ jax.nn.sigmoid(reach * t + sigma * _NODES) - mean

        mu = reach * bisect(excess_mean, -1, 1, _HALVINGS).position
        return mu, jnp.sqrt(weights @ (jax.nn.sigmoid(mu + sigma * _NODES) - mean) ** 2)

    low, high = np.log(_LOGIT_SD_RANGE)
    log_sigma = bisect(lambda t: values(jnp.exp(t))[1] - sd, low, high, _HALVINGS).position
    sigma = jnp.where(log_sigma < high - 1e-5, jnp.exp(log_sigma), jnp.nan)
    return jnp.stack([values(sigma)[0], sigma])
