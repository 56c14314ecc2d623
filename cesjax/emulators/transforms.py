"""The scale on which each output is emulated."""

import enum

import equinox as eqx
import numpy as np

from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.noise import Noise
from cesjax.tracing.precision import by_precision, least_scale
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_FLOOR = 1e-9  # of the typical output: it keeps the logarithm of an exact zero finite
_MOST_EXPONENT = 150, 40  # in float64 and float32: a wild extrapolation can still be squared
_DECADE = 10  # an output that spans less than this factor is left alone
_FEW = 10  # runs, which do not count towards that span
_LEAST_KNEE = 1e-4  # of the typical output; detail further below it cannot matter
_WORTHWHILE = 0.8  # a transformation makes every prediction dearer, so it must cut errors this far


class Scale(enum.IntEnum):
    LINEAR = Domain.REAL
    LOG = Domain.POSITIVE
    LOGIT = Domain.PROBABILITY
    ASINH = 3  # logarithmic above a knee, and linear through zero


class Transform(eqx.Module):
    """A map of each output whose slope is one at that output's typical value.

    So near the data an error has the same size on either scale, and one noise whitens both.
    """

    scale: AnyArray  # (d,): a `Scale`
    knee: AnyArray  # of ASINH; for LOG and LOGIT, the floor
    stretch: AnyArray

    def __init__(self, scale: AnyArray, typical: AnyArray, knee: AnyArray = 0.0) -> None:
        xp = namespace(scale, typical, knee)
        size = xp.abs(1.0 * typical)
        size = xp.maximum(size, least_scale(size))
        size = xp.where(scale == Scale.LOGIT, size * xp.maximum(1 - size, _FLOOR), size)
        self.scale, self.knee = scale, xp.maximum(knee, _FLOOR * size)
        self.stretch = xp.hypot(self.knee, size)

    def forward(self, outputs: AnyArray) -> AnyArray:
        xp = namespace(self, outputs)
        log = xp.log(xp.abs(outputs) + self.knee)
        logit = log - xp.log(xp.abs(1 - outputs) + self.knee)
        return self._select(
            outputs, *(self.stretch * t for t in (log, logit, xp.arcsinh(outputs / self.knee)))
        )

    def inverse(self, values: AnyArray) -> AnyArray:
        xp = namespace(self, values)
        most = by_precision(exponent := xp.divide(values, self.stretch), *_MOST_EXPONENT)
        power = xp.exp(xp.clip(exponent, -most, most))
        return self._select(values, power, power / (1 + power), self.knee * (power - 1 / power) / 2)

    def slope(self, outputs: AnyArray) -> AnyArray:
        """The slope of `inverse`, where it gives these outputs."""
        xp = namespace(self, outputs)
        slopes = outputs, outputs * (1 - outputs), xp.hypot(self.knee, outputs)
        return self._select(xp.ones_like(outputs), *(x / self.stretch for x in slopes))

    def _select(self, *choices: AnyArray) -> AnyArray:
        return namespace(self, choices).select([self.scale == s for s in Scale], list(choices))


def chosen_transform(
    domain: np.ndarray,
    typical: np.ndarray,
    noise: Noise,
    inputs: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    freely: bool,
) -> Transform | None:
    """The likelihood's own scales, and a logarithmic one for outputs that it makes more linear.

    Linearity is judged by the leave-one-out errors of a linear fit with these weights on the runs.
    Each output that spans decades may take that scale. If it can be taken `freely`, at no cost in
    sampling, so may all the positive outputs together, which suits proportional errors.
    """
    # Wild runs stay in the training set, however small their share of it becomes.
    low, high = np.quantile(np.abs(outputs), [0.05, max(0.95, 1 - _FEW / len(outputs))], axis=0)
    # Below the noise no detail matters, and a logarithm would make a cliff of an exact zero.
    units = np.random.default_rng(0).choice([-1.0, 1.0], (_FEW, len(low)))
    floor = np.maximum(noise.colour(units).std(axis=0, mean=0), _LEAST_KNEE * np.abs(typical))
    knee = np.maximum(low, floor) * (domain == Domain.REAL)
    wide = (domain == Domain.REAL) & (high > _DECADE * low) & (low > np.abs(outputs).min(axis=0))
    basis = weights[:, None] * np.column_stack([np.ones(len(inputs)), inputs])
    axes = np.linalg.qr(basis).Q
    kept = np.maximum(1 - np.sum(axes**2, axis=1, keepdims=True), 1e-6) * weights[:, None]

    def errors(scale: np.ndarray) -> np.ndarray:
        transform = Transform(scale, typical, knee)
        values = transform.forward(outputs)
        weighted = weights[:, None] * values
        left_out = values - (weighted - axes @ (axes.T @ weighted)) / kept
        return transform.inverse(left_out) - outputs

    def loss(sizes: np.ndarray) -> np.ndarray:
        """A geometric mean, which no wild run can rule."""
        return np.exp(np.average(np.log(sizes + np.finfo(float).tiny), 0, weights**2))

    def total(misses: np.ndarray) -> np.ndarray:
        return loss(np.linalg.norm(noise.whiten(misses), axis=1))

    positive = freely & (domain == Domain.REAL) & (outputs >= 0).all(axis=0) & (low > 0)
    scale = domain
    if (wide | positive).any():
        plain, logged = errors(domain), errors(np.where(wide | positive, Scale.ASINH, domain))
        wide &= loss(np.abs(logged)) < loss(np.abs(plain))
        # Runs on the floor are fitted almost exactly, which hides how far the others are missed.
        wide &= (low > floor) | (weights**2 @ np.abs(logged) < weights**2 @ np.abs(plain))
        chosen = min(wide, wide | positive, key=lambda x: float(total(np.where(x, logged, plain))))
        if total(np.where(chosen, logged, plain)) < (1 if freely else _WORTHWHILE) * total(plain):
            scale = np.where(chosen, Scale.ASINH, domain)
    return Transform(scale, typical, knee) if scale.any() else None
