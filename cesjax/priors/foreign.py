"""Distributions of SciPy and of NumPyro as priors."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from cesjax._base.labels import is_from, matched
from cesjax._base.tracing import Array, eagerly, is_traced, namespace
from cesjax.priors import distributions
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import Distribution
from cesjax.priors.product import Stack

_KNOTS = np.linspace(-7, 7, 1401)  # a cubic between these is good to about nine digits
_CLEARANCE = 1e-9  # of a bound's size: closer to it, a quantile has too few digits left
_NEWTON_STEPS = 3
_NO_BOUNDS = {"lower": -np.inf, "upper": np.inf}
# NumPyro's distributions that we have too, with the attributes that are our arguments.
_NUMPYRO: dict[str, tuple[Any, ...]] = {
    "Normal": (distributions.Normal, "loc", "scale"),
    "LogNormal": (distributions.LogNormal, "loc", "scale"),
    "Uniform": (distributions.Uniform, "low", "high"),
    "HalfCauchy": (distributions.HalfCauchy, "scale"),
    "HalfNormal": (lambda scale: distributions.TruncatedNormal(0, scale, low=0), "scale"),
    "Exponential": (lambda rate: distributions.Gamma(1, 1 / rate), "rate"),
    "Gamma": (lambda shape, rate: distributions.Gamma(shape, 1 / rate), "concentration", "rate"),
}


class Tabulated(Distribution):
    """A scalar map from u, cubic between knots at which its values and slopes are known.

    Beyond the knots it is linear.
    """

    knots: Float[Array, " n"]
    values: Float[Array, " n"]
    slopes: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def from_normal(self, u: Array) -> Array:
        knots, values, slopes = map(jnp.asarray, (self.knots, self.values, self.slopes))
        i = jnp.clip(jnp.searchsorted(knots, u) - 1, 0, len(knots) - 2)
        width = knots[i + 1] - knots[i]
        raw = (u - knots[i]) / width
        t = jnp.where(raw < 0, 0, jnp.where(raw > 1, 1, raw))
        rise, first, second = values[i + 1] - values[i], width * slopes[i], width * slopes[i + 1]
        cubic = t * rise + t * (1 - t) * ((1 - t) * (first - rise) - t * (second - rise))
        return values[i] + cubic + (raw - t) * jnp.where(raw < 0, first, second)

    def to_normal(self, x: Array) -> Array:
        def newton(_: int, u: Array) -> Array:
            value, slope = jax.value_and_grad(self.from_normal)(u)
            return u - (value - x) / slope

        u = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.interp(x, self.values, self.knots))
        return jnp.where(jnp.isinf(x), x, u)


def is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution) or is_from("scipy", value) or is_from("numpyro", value)


def as_distribution(value: Any) -> Distribution | None:
    """A cesjax distribution for one of ours, SciPy's or NumPyro's; None for anything else."""
    if isinstance(value, Distribution):
        return value
    if is_from("numpyro", value):
        return _from_numpyro(value)
    return _from_scipy(value) if is_from("scipy", value) else None


def _from_scipy(value: Any) -> Distribution:
    if type(value).__name__ == "multivariate_normal_frozen":
        return distributions.MultivariateNormal(value.mean, value.cov)
    if any(kind.__name__ in ("ContinuousDistribution", "Mixture") for kind in type(value).__mro__):
        return _from_newer_scipy(value)
    if not hasattr(value, "dist") or not hasattr(value.dist, "pdf"):
        raise TypeError(
            "A prior from scipy.stats must be frozen and continuous, such as stats.beta(2, 5), and "
            f"have one variable unless it is a multivariate_normal; not {value!r:.60}."
        )
    names = [name.strip() for name in (value.dist.shapes or "").split(",") if name]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(n, kind) for n in [*names, "loc", "scale"]])
    given = {"loc": 0.0, "scale": 1.0} | signature.bind_partial(*value.args, **value.kwds).arguments
    labels, arguments = matched(**given)
    given = dict(zip(given, arguments))
    if np.isnan(value.dist.support(**given)).any():
        raise ValueError(f"SciPy's {value.dist.name} does not allow the arguments {given}.")
    if (dist := _exact(value.dist.name, **given)) is None:
        frozen, shape = value.dist(**given), np.broadcast_shapes(*map(np.shape, arguments))
        dist = _scipy_table(f"SciPy's {value.dist.name}", shape, frozen, frozen.ppf, frozen.isf)
    return distributions.with_labels(dist, labels)


def _from_newer_scipy(dist: Any) -> Distribution:
    """A random variable of the kind that came with SciPy 1.15."""
    if type(dist).__name__ in ("Normal", "StandardNormal"):
        return distributions.Normal(dist.mean(), dist.standard_deviation())
    if type(dist).__name__ == "Uniform":
        return distributions.Uniform(*dist.support())
    shape = np.shape(dist.support()[0])
    return _scipy_table(f"SciPy's {dist!s:.60}", shape, dist, dist.icdf, dist.iccdf)


def _exact(name: str, loc: Any, scale: Any, **shapes: Any) -> Distribution | None:
    loc, scale, shape = np.asarray(loc), np.asarray(scale), list(map(np.asarray, shapes.values()))
    if name == "norm":
        return distributions.Normal(loc, scale)
    if name == "uniform":
        return distributions.Uniform(loc, loc + scale)
    if name == "truncnorm":
        return distributions.TruncatedNormal(
            loc, scale, loc + scale * shapes["a"], loc + scale * shapes["b"]
        )
    if name == "halfnorm":
        return distributions.TruncatedNormal(loc, scale, low=loc)
    if loc.shape or loc != 0:
        return None
    if name == "lognorm":
        return distributions.LogNormal(np.log(scale), shape[0])
    if name in ("gamma", "expon"):
        return distributions.Gamma(shape[0] if shape else 1, scale)
    return distributions.HalfCauchy(scale) if name == "halfcauchy" else None


def _scipy_table(name: str, shape: tuple[int, ...], dist: Any, ppf: Any, isf: Any) -> Distribution:
    """Tabulate a SciPy distribution from its quantile function and inverse survival function."""
    if len(shape) > 1:
        raise ValueError(f"{name} can be a scalar or a vector prior, not a matrix.")
    u = _KNOTS[:, None]
    with np.errstate(all="ignore"):
        x = np.where(u < 0, ppf(ndtr(u)), isf(ndtr(-u)))
        return _stacked(name, shape, x, dist.pdf(x), *dist.support())


def _from_numpyro(dist: Any) -> Distribution:
    name, shape = f"NumPyro's {type(dist).__name__}", dist.batch_shape + dist.event_shape
    while type(dist).__name__ in ("Independent", "ExpandedDistribution"):
        dist = dist.base_dist
    kind = type(dist).__name__
    if kind == "MultivariateNormal" and len(shape) == 1:
        return distributions.MultivariateNormal(dist.loc, dist.covariance_matrix)
    if kind in _NUMPYRO:
        build, *names = _NUMPYRO[kind]
        values = [getattr(dist, name) for name in names]
        return build(*(namespace(x).broadcast_to(x, shape) for x in values))
    if dist.is_discrete or dist.event_shape or len(shape) > 1:
        raise TypeError(f"{name} must be continuous, and a scalar or a vector of independent ones.")
    if is_traced(dist):
        raise TypeError(
            f"{name} becomes a table of its quantiles, so its arguments cannot be traced. Make it "
            "outside jit, or use one of cesjax's distributions."
        )
    with eagerly():
        # Its arguments may be in float32, and what follows from them must not be.
        dist = jax.tree.map(lambda x: np.asarray(x, float) if eqx.is_inexact_array(x) else x, dist)
        try:
            x = dist.icdf(jnp.asarray(ndtr(_KNOTS))[:, None])
        except (NotImplementedError, ImportError) as error:
            raise TypeError(
                f"A prior from NumPyro needs an inverse CDF, and {name} has none here ({error!r}). "
                "Use the same distribution from scipy.stats."
            ) from error
        bounds = (getattr(dist.support, f"{end}_bound", far) for end, far in _NO_BOUNDS.items())
        return _stacked(name, shape, x, jnp.exp(dist.log_prob(x)), *bounds)


def _stacked(name: str, shape: tuple[int, ...], *arrays: Any) -> Distribution:
    """Tabulate a scalar distribution, or a vector whose quantiles have a column for each entry."""
    x, density, low, high, _ = np.broadcast_arrays(*arrays, np.empty(shape))
    parts = [_tabulated(name, *column) for column in zip(x.T, density.T, low[0], high[0])]
    return Stack(parts) if shape else parts[0]


def _tabulated(
    name: str, x: np.ndarray, density: np.ndarray, low: float, high: float
) -> Distribution:
    """A distribution from its quantiles at the knots, interpolated on an unbounded scale."""
    low, high = float(low), float(high)
    with np.errstate(all="ignore"):
        slopes = np.exp(-(_KNOTS**2) / 2) / np.sqrt(2 * np.pi) / density
        gaps = [
            (sign, sign * (x - end), end)
            for sign, end in [(1, low), (-1, high)]
            if np.isfinite(end)
        ]
        # As `Constrained` has it: log(x − low), log(high − x), or the first less the second.
        signs = [sign if len(gaps) == 2 else 1 for sign, _, _ in gaps]
        values = np.dot(signs, np.log([gap for _, gap, _ in gaps])) if gaps else x
        slopes *= sum(1 / gap for _, gap, _ in gaps) if gaps else 1
    kept = np.isfinite(values) & np.isfinite(slopes) & (slopes > 0)
    for _, gap, end in gaps:
        kept &= gap > _CLEARANCE * abs(end)
    if np.isinf(low) and np.isfinite(high):  # the unconstrained value then rises as x falls
        table = Tabulated(-_KNOTS[kept][::-1], values[kept][::-1], slopes[kept][::-1])
    else:
        table = Tabulated(_KNOTS[kept], values[kept], slopes[kept])
    if kept.sum() < len(_KNOTS) / 4 or (np.diff(table.values) <= 0).any():
        raise ValueError(f"The quantiles of {name} are too irregular for a prior.")
    return Constrained(table, np.asarray(low), np.asarray(high)) if gaps else table
