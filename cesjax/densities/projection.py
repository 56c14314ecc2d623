"""Gaussian data in the span of an emulator's components."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax.emulators import Emulator
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.tracing.precision import by_precision
from cesjax.tracing.sealing import no_derivative
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import is_traced, namespace

_RESOLVED = 1e-12, 1e-6  # of a Gram matrix's largest eigenvalue, in float64 and in float32
_FEW_OUTPUTS = 64  # to transform so few costs less than to compile a way round it


class Projection(eqx.Module):
    """The whitened residuals of each noise group, along orthonormal axes of the components.

    Unless the outputs are transformed, the part of the data outside those axes does not depend on
    the parameters. It is then summed once, and an evaluation costs nothing in the outputs.
    """

    slopes: AnyArray  # (groups, k, k): of the coordinates, by the components
    level: AnyArray  # (groups, k): the coordinates where the components are zero
    outside: AnyArray  # (groups,): the squares outside the axes there
    axes: AnyArray  # (groups, k, d), kept only for transformed outputs
    error: AnyArray  # (groups, k): the variance of the emulator's error in each coordinate
    is_transformed: AnyArray  # under a trace, where every scale may prove to be linear; or None
    diagonal: bool = eqx.field(static=True)  # whether each component is one coordinate

    def __init__(
        self, emulator: Emulator, likelihood: GaussianLikelihood, error: AnyArray = None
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
            slopes = np.diag((lengths * live)[0])[None]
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
            inside = self.axes @ likelihood.residuals(outputs)
            return inside, jnp.maximum(likelihood.squares(outputs) - jnp.sum(inside**2, axis=1), 0)

        if emulator.transform is None:
            return linear()
        if self.is_transformed is None:
            return transformed()
        return jax.lax.cond(self.is_transformed, transformed, linear)


def principal_errors(gram: AnyArray, error: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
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


def _is_diagonal(gram: AnyArray) -> bool:
    if is_traced(gram):
        return False
    return bool(np.abs(gram - np.diag(np.diag(gram))).max() <= 1e-8 * gram.max())


def _eigh(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Decompose matrices, with zeros for NaN. The NaN of a failed fit still reaches the density."""
    if not is_traced(matrices):
        return np.linalg.eigh(np.nan_to_num(matrices))
    return no_derivative(
        "log_density has no derivative in the noise or in the emulator, since its axes have equal "
        "eigenvalues. To infer a noise level, give it a prior."
    )(jnp.linalg.eigh)(jnp.nan_to_num(matrices))
