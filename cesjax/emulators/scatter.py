"""The law of a run about the emulator's mean, as a function of the parameters.

It is a product over the outputs. Given the parameters and the outputs before it, each has a
sinh–arcsinh law (Jones and Pewsey, 2009): a Gaussian whose skew and tails can change. Its location
and its log scale are linear in a basis, as in Rigby and Stasinopoulos (2005). With a plain shape
this is a Gaussian whose whole covariance varies, through its Cholesky factor.
"""

import equinox as eqx
import numpy as np

from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_ARGUMENTS = 5  # of each output's law
_REACH = 3.0  # in sd of the runs: beyond it the polynomial terms level off
_MOST_PREDICTOR = 20.0  # in sd: no wild run may rule a regression on its outputs
_MOST_PRODUCTS = 120  # of an output and a parameter; with more, the correlations are constant


class Scatter(eqx.Module):
    """A fitted law.

    Methods take residuals (..., d) and latent vectors (..., p), in NumPy or JAX.
    """

    centre: AnyArray
    axes: AnyArray  # (p, p): they make the runs' latent vectors standard
    centres: AnyArray
    outputs: AnyArray  # (m,): those that scatter by themselves; the others have no law
    relations: AnyArray  # (m + 1, d): every output as a linear function of those, and a constant
    whitener: AnyArray  # (m, m), lower triangular: it makes the predictors about independent
    coefficients: AnyArray  # (m, terms); zero for the terms of the later outputs

    def terms(self, residuals: AnyArray, latent: AnyArray) -> list[tuple[int, AnyArray]]:
        """The regression's terms in groups, each with the argument that it adds to.

        Predictors vary fastest.
        """
        xp = namespace(self, residuals, latent)
        x = (latent - self.centre) @ self.axes
        bumps = xp.exp(-xp.mean((x[..., None, :] - self.centres) ** 2, axis=-1) / 2)
        x, one = _REACH * xp.arcsinh(x / _REACH), xp.ones_like(x[..., :1])
        smooth = [x, (x**2 - 1) / 2, bumps]
        earlier = residuals[..., self.outputs] @ self.whitener.T
        earlier = xp.clip(earlier, -_MOST_PREDICTOR, _MOST_PREDICTOR)
        factors = x if x.shape[-1] * len(self.outputs) <= _MOST_PRODUCTS else x[..., :0]
        products = (factors[..., None] * earlier[..., None, :]).reshape(*x.shape[:-1], -1)
        return [
            *((argument, one) for argument in range(_ARGUMENTS)),
            *((argument, group) for argument in (0, 1) for group in smooth),
            (0, earlier),
            (0, products),
            (1, 2 * xp.tanh(earlier / 2)),
        ]

    def arguments(self, residuals: AnyArray, latent: AnyArray) -> list[AnyArray]:
        """Each output's location, log scale, offset, skew and log lightness of tail."""
        found, start = [0.0] * _ARGUMENTS, 0
        for argument, group in self.terms(residuals, latent):
            found[argument] += group @ self.coefficients[:, start : start + group.shape[-1]].T
            start += group.shape[-1]
        return found

    def targets(self, residuals: AnyArray) -> AnyArray:
        return residuals[..., self.outputs] * self.whitener.diagonal()

    def scores(self, residuals: AnyArray, latent: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(..., m) twice: values that are independent N(0, 1) under the law, and log densities."""
        normal, values = normal_score(self.targets(residuals), *self.arguments(residuals, latent))
        return normal, values + namespace(self).log(self.whitener.diagonal())

    def completed(self, values: np.ndarray) -> np.ndarray:
        """These outputs, of which those without a law now follow from the others."""
        return values[..., self.outputs] @ self.relations[:-1] + self.relations[-1]

    def draw(self, random: np.random.Generator, latent: np.ndarray) -> np.ndarray:
        """Residuals, which are zero for the outputs without a law."""
        residuals = np.zeros((len(latent), self.relations.shape[1]))
        for index, output in enumerate(self.outputs):
            location, log_scale, *shape = (x[:, index] for x in self.arguments(residuals, latent))
            standard = standard_target(random.standard_normal(len(latent)), *shape)
            target = location + np.exp(log_scale) * standard
            residuals[:, output] = target / self.whitener[index, index]
        return residuals


def normal_score(target: AnyArray, *arguments: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The normal score, and the log density."""
    (location, log_scale, offset, skew, lightness), xp = arguments, namespace(target, arguments)
    standard = (target - location) * xp.exp(-log_scale) - offset
    normal = xp.sinh(xp.exp(lightness) * xp.arcsinh(standard) - skew)
    stretch = lightness - log_scale + (xp.log1p(normal**2) - xp.log1p(standard**2)) / 2
    return normal, stretch - (normal**2 + np.log(2 * np.pi)) / 2


def standard_target(
    normal: AnyArray, offset: AnyArray, skew: AnyArray, lightness: AnyArray
) -> AnyArray:
    """The target, at location zero and scale one, that has this normal score."""
    return offset + np.sinh((np.arcsinh(normal) + skew) * np.exp(-lightness))
