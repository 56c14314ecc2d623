"""The posterior density when the data are one more run of a random simulator."""

import jax.numpy as jnp
from jax import Array

from cesjax.densities.emulated import ConstantErrorPosterior
from cesjax.emulators import Emulator
from cesjax.emulators.scatter import Scatter
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace


def residuals_about(emulator: Emulator, outputs: AnyArray, components: AnyArray) -> AnyArray:
    """The outputs less the emulator's mean, on its scales; zero if it lacks one or is constant."""
    xp, transform = namespace(emulator, outputs, components), emulator.transform
    values = outputs if transform is None else transform.forward(outputs)
    residuals = values - xp.nan_to_num(emulator.offset) - components @ emulator.loadings
    return xp.where(emulator.loadings.any(axis=0), residuals, 0)


class SyntheticPosterior(ConstantErrorPosterior):
    """The density under a learnt law.

    That depends on the parameters, which stand in for the nuisance ones.

    The law is that of left-out runs, so it holds the emulator's error already.
    """

    law: Scatter

    def split(self, latent: Array) -> tuple[Array, Array, Array]:
        return *super().split(latent)[:2], latent

    def _scores(self, mean: Array, latent: Array) -> tuple[Array, Array]:
        observations = self.likelihood.observations
        latent = jnp.broadcast_to(latent, (len(observations), len(latent)))
        return self.law.scores(residuals_about(self.emulator, observations, mean), latent)

    def widened(self, mean: Array, nuisance: Array) -> Array:
        value, transform = self._scores(mean, nuisance)[1].sum(), self.emulator.transform
        if transform is None:
            return value
        slopes = transform.slope(self.likelihood.observations)
        return value - jnp.log(slopes[:, self.law.outputs]).sum()

    def residuals(self, mean: Array, nuisance: Array) -> Array:
        return self._scores(mean, nuisance)[0].ravel()
