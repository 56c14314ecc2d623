"""The coordinates in which outputs are emulated: a scale for each, then independent components."""

import enum
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.linalg import principal_axes
from cesjax._base.precision import by_precision, least_scale
from cesjax._base.tracing import Array, Flag, Scalar, is_traced, namespace
from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.noise import DenseNoise, DiagonalNoise, Noise

_FLOOR = 1e-9  # of the typical output: it keeps the logarithm of an exact zero finite
_MOST_EXPONENT = 150, 40  # in float64 and float32: a wild extrapolation can still be squared
_DECADE = 10  # an output that spans less than this factor is left alone
_FEW = 10  # runs, which do not count towards that span
_LEAST_KNEE = 1e-4  # of the typical output; detail further below it cannot matter
_WORTHWHILE = 0.8  # a transformation makes every prediction dearer, so it must cut errors this far

DECORRELATIONS = ("svd", "noise", "none")

# In noise sd. Smaller variation cannot move the posterior, so it has no say in a kernel's shape.
_INFLUENTIAL = 0.003
_NEGLIGIBLE = 1e-4  # in noise sd: such a component is not emulated at all
_ROUNDING = 1e-14, 1e-7  # of the outputs' own size, in float64 and in float32


class Scale(enum.IntEnum):
    LINEAR = Domain.REAL
    LOG = Domain.POSITIVE
    LOGIT = Domain.PROBABILITY
    ASINH = 3  # logarithmic above a knee, and linear through zero


class Transform(eqx.Module):
    """A map of each output whose slope is one at that output's typical value.

    So near the data an error has the same size on either scale, and one noise whitens both.
    """

    scale: Int[Array, " d"]  # a `Scale`
    knee: Float[Array, " d"]  # of ASINH; for LOG and LOGIT, the floor
    stretch: Float[Array, " d"]

    def __init__(self, scale: Array, typical: Array, knee: Scalar = 0.0) -> None:
        xp = namespace(scale, typical, knee)
        size = xp.abs(1.0 * typical)
        size = xp.maximum(size, least_scale(size))
        size = xp.where(scale == Scale.LOGIT, size * xp.maximum(1 - size, _FLOOR), size)
        self.scale, self.knee = scale, xp.maximum(knee, _FLOOR * size)
        self.stretch = xp.hypot(self.knee, size)

    def forward(self, outputs: Array) -> Array:
        xp = namespace(self, outputs)
        log = xp.log(xp.abs(outputs) + self.knee)
        logit = log - xp.log(xp.abs(1 - outputs) + self.knee)
        return self._select(
            outputs, *(self.stretch * t for t in (log, logit, xp.arcsinh(outputs / self.knee)))
        )

    def inverse(self, values: Array) -> Array:
        xp = namespace(self, values)
        most = by_precision(exponent := xp.divide(values, self.stretch), *_MOST_EXPONENT)
        power = xp.exp(xp.clip(exponent, -most, most))
        return self._select(values, power, power / (1 + power), self.knee * (power - 1 / power) / 2)

    def slope(self, outputs: Array) -> Array:
        """The slope of `inverse`, where it gives these outputs."""
        xp = namespace(self, outputs)
        slopes = outputs, outputs * (1 - outputs), xp.hypot(self.knee, outputs)
        return self._select(xp.ones_like(outputs), *(x / self.stretch for x in slopes))

    def _select(self, *choices: Array) -> Array:
        return namespace(self, choices).select([self.scale == s for s in Scale], list(choices))


def chosen_transform(
    domain: Array,
    typical: Array,
    data: Array,
    noise: Noise,
    inputs: Array,
    outputs: Array,
    weights: Array,
    freely: bool,
) -> Transform | None:
    """The likelihood's own scales, and a logarithmic one for outputs that it makes more linear.

    Linearity is judged by the leave-one-out errors of a linear fit with these weights on the runs.
    Each output that spans decades may take that scale. If it can be taken `freely`, at no cost in
    sampling, so may all the positive outputs together, which suits proportional errors.

    A run of weight zero is padding. If no output needs a transformation, a plain call gives None.
    """
    xp, is_run = namespace(typical, noise, inputs, outputs, weights), weights[:, None] > 0
    sizes, is_free = xp.sort(xp.where(is_run, abs(outputs), np.inf), axis=0), domain == Domain.REAL
    # Wild runs stay in the training set, however small their share of it becomes.
    last = is_run.sum() - 1
    low, high = (_at(sizes, last * x) for x in (0.05, xp.maximum(0.95, 1 - _FEW / (last + 1))))
    # Below the noise no detail matters, and a logarithm would make a cliff of an exact zero.
    units = np.random.default_rng(0).choice([-1.0, 1.0], (_FEW, len(low)))
    sd = xp.mean(noise.colour(units) ** 2, axis=0) ** 0.5
    # But if most runs are fainter than the noise and the data are not, that detail is all we have.
    is_faint = (weights**2 @ xp.sign(sd - abs(outputs)) > 0) & (abs(data) > sd).all(axis=0)
    is_faint &= low > _LEAST_KNEE * sd
    floor = xp.maximum(sd * ~is_faint, _LEAST_KNEE * xp.abs(typical))
    knee = xp.maximum(low, floor) * is_free
    wide = is_free & (high > _DECADE * low) & (low > sizes[0])
    positive = freely & is_free & ((outputs >= 0) | ~is_run).all(axis=0) & (low > 0)
    if xp is np and not (wide | positive).any():
        return Transform(domain, typical, knee) if domain.any() else None
    axes = xp.linalg.qr(weights[:, None] * xp.column_stack([np.ones(len(inputs)), inputs])).Q
    kept = xp.maximum(1 - xp.sum(axes**2, axis=1, keepdims=True), 1e-6) * weights[:, None]

    def errors(scale: Array) -> Array:
        transform = Transform(scale, typical, knee)
        values = transform.forward(outputs)
        weighted = weights[:, None] * values
        left_out = values - (weighted - axes @ (axes.T @ weighted)) / (kept + ~is_run)
        return xp.where(is_run, transform.inverse(left_out) - outputs, 0)

    def loss(sizes: Array) -> Array:
        """A geometric mean, which no wild run can rule."""
        return xp.exp(xp.average(xp.log(sizes + np.finfo(float).tiny), 0, weights**2))

    def total(chosen: Flag) -> Array:
        return loss(xp.linalg.norm(noise.whiten(xp.where(chosen, logged, plain)), axis=1))

    plain, logged = errors(domain), errors(xp.where(wide | positive, Scale.ASINH, domain))
    wide &= loss(xp.abs(logged)) < loss(xp.abs(plain))
    # Runs on the floor are fitted almost exactly, which hides how far the others are missed.
    wide &= (low > floor) | (weights**2 @ xp.abs(logged) < weights**2 @ xp.abs(plain))
    chosen = wide | positive & (total(wide | positive) < total(wide))
    chosen &= total(chosen) < (1 if freely else _WORTHWHILE) * total(False)
    scale = xp.where(chosen, Scale.ASINH, domain)
    return Transform(scale, typical, knee) if xp is not np or scale.any() else None


def _at(rows: Array, place: Array) -> Array:
    """Interpolate linearly between rows, at a fractional index."""
    below, above = rows[(place // 1).astype(int)], rows[(-(-place // 1)).astype(int)]
    return below + place % 1 * (above - below)


class Components(NamedTuple):
    """outputs ≈ offset + scores @ loadings. A row of `loadings` has length one once whitened."""

    offset: Float[Array, " d"]  # NaN for outputs that are not observed
    loadings: Float[Array, "k d"]
    scores: Float[Array, "n k"]
    influential: Bool[Array, " k"]


def decorrelate_outputs(
    how: str, noise: Noise, outputs: Float[Array, "n d"], weights: Float[Array, " n"]
) -> Components:
    """Split outputs into components. `weights` say how much each run counts in choosing them.

    Components that do not vary are left out; or, if the arrays are traced, set to zero.
    """
    xp, observed = namespace(noise, outputs, weights), noise.observed
    shares = weights**2 / xp.sum(weights**2)
    outputs = xp.where(observed & (weights[:, None] > 0), outputs, 0)
    offset = shares @ outputs
    centred = (outputs - offset) * (weights[:, None] > 0)
    white, white_offset = noise.whiten(centred), noise.whiten(offset)
    if how == "none":
        lengths = xp.linalg.norm(noise.whiten(np.eye(offset.size)), axis=1) + ~observed
        loadings, scores, level = xp.diag(1 / lengths), centred * lengths, offset * lengths
    else:
        if how == "svd":
            axes = principal_axes(xp.sqrt(shares)[:, None] * white)[1]
        elif isinstance(noise, DiagonalNoise | DenseNoise):
            axes = noise.principal_axes()
        else:
            raise ValueError("decorrelate='noise' would make this noise_cov dense. Use 'svd'.")
        loadings, scores, level = noise.colour(axes), white @ axes.T, axes @ white_offset
    spread, unit = xp.sqrt(shares @ scores**2), float(how == "svd")
    largest = np.arange(spread.size) == spread.argmax()
    rounding = by_precision(spread, *_ROUNDING) * xp.linalg.norm(white_offset)
    varies = spread > xp.maximum(_NEGLIGIBLE * unit, rounding)
    varies, influential = varies | largest, varies & (spread > _INFLUENTIAL * unit) | largest
    if how != "svd":
        # Only the SVD centres. Far from its runs a centred zero-mean process returns to their
        # average, which fits the data well and so draws the chains away.
        offset, scores = offset - (level * varies) @ loadings, scores + level
    offset, loadings = xp.where(observed, offset, np.nan), loadings * observed * varies[:, None]
    scores = scores * varies * (weights[:, None] > 0)
    kept = slice(None) if is_traced(varies) else varies
    return Components(offset, loadings[kept], scores[:, kept], influential[kept])
