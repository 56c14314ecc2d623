"""Noise that is correlated along the outputs, and is whitened at a cost linear in their number."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import tinygp
from jax import Array

from cesjax.compiling.kernels import over_rows
from cesjax.likelihoods.noise import Noise
from cesjax.tracing.sealing import sealed
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace

_UNOBSERVED = 1e30  # times the variance: a value with this much noise says nothing about the others


class AutoregressiveNoise(Noise):
    """Over `sd`, each value is `correlation` times the one before it, plus an innovation.

    The variance stays one. Across a gap of m outputs the correlation is to the power m + 1.
    """

    sd: AnyArray
    correlation: AnyArray
    observed: AnyArray

    def _links(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """For each output: the last observed one before it, its share of that, and the rest."""
        xp, places = namespace(self), np.arange(self.observed.size)
        latest = xp.maximum.accumulate(xp.where(self.observed, places, -1))
        before = xp.concatenate([np.array([-1]), latest[:-1]])
        share = xp.where(before >= 0, self.correlation ** (places - before), 0)
        return xp.maximum(before, 0), share, xp.sqrt(1 - share**2)

    def whiten(self, x: AnyArray) -> AnyArray:
        xp, (before, share, fresh) = namespace(self, x), self._links()
        z = xp.where(self.observed, x, 0) / self.sd
        return xp.where(self.observed, (z - share * z[..., before]) / fresh, 0)

    def colour(self, z: AnyArray) -> AnyArray:
        xp, (_, share, fresh) = namespace(self, z), self._links()
        # The recurrence by doubling: after each pass, twice as many innovations are in each sum.
        share, sums = xp.where(self.observed, share, 1), xp.where(self.observed, fresh * z, 0)
        for reach in 2 ** np.arange((share.size - 1).bit_length()):
            sums = sums + share * xp.roll(sums, reach, axis=-1) * (np.arange(share.size) >= reach)
            share = share * xp.roll(share, reach)
        return sums * self.sd

    def log_sds(self) -> Array:
        """The log sd of each value, given those before it."""
        return jnp.log(self.sd * self._links()[2])

    def log_determinant(self) -> Array:
        return 2 * jnp.sum(self.log_sds(), where=self.observed)

    def precisions(self) -> Array:
        before, share, fresh = self._links()
        passed_on = jnp.where(self.observed, (share / fresh) ** 2, 0)
        return jnp.asarray(fresh**-2).at[before].add(passed_on) / self.sd**2


class ProcessNoise(Noise):
    """A Matérn 3/2 process plus white noise, by tinygp. On one coordinate it is quasiseparable."""

    coordinates: AnyArray
    sd: AnyArray
    length: AnyArray
    white_sd: AnyArray
    observed: AnyArray

    def _solver(self) -> tuple[tinygp.solvers.solver.Solver, Array]:
        """A solver for the covariance in units of `sd`, and its order of the outputs."""
        white = jnp.where(self.observed, (self.white_sd / self.sd) ** 2, _UNOBSERVED)
        places = jnp.asarray(self.coordinates) / self.length
        kernel: tinygp.kernels.Kernel
        options: dict[str, Any]
        if places.ndim == 1:
            order, kernel = jnp.argsort(places), tinygp.kernels.quasisep.Matern32(1.0)
            options = {"assume_sorted": True}  # or tinygp would check it through a host callback
        else:
            order, options = jnp.arange(len(places)), {}
            kernel = tinygp.kernels.Matern32(1.0, tinygp.kernels.L2Distance())
        process = tinygp.GaussianProcess(kernel, places[order], diag=white[order], **options)
        return process.solver, order

    def _whiten(self, x: Array) -> Array:
        solver, order = self._solver()
        z = solver.solve_triangular(jnp.where(self.observed, x / self.sd, 0)[order])
        return jnp.where(self.observed, z[jnp.argsort(order)], 0)

    def _colour(self, z: Array) -> Array:
        solver, order = self._solver()
        x = solver.dot_triangular(jnp.where(self.observed, z, 0)[order])
        return x[jnp.argsort(order)] * self.sd

    def whiten(self, x: AnyArray) -> AnyArray:
        return over_rows(ProcessNoise._whiten, self, x.reshape(-1, x.shape[-1])).reshape(x.shape)

    def colour(self, z: AnyArray) -> AnyArray:
        return over_rows(ProcessNoise._colour, self, z.reshape(-1, z.shape[-1])).reshape(z.shape)

    @sealed
    def log_determinant(self) -> Array:
        size, count = self.observed.size, jnp.sum(self.observed)
        whole = 2 * self._solver()[0].normalization() - size * np.log(2 * np.pi)
        return whole - (size - count) * np.log(_UNOBSERVED) + 2 * count * jnp.log(self.sd)


class JointNoise(Noise):
    """Independent noises, each on its own outputs."""

    observed: AnyArray
    places: tuple[AnyArray, ...]
    parts: tuple[Noise, ...]

    def whiten(self, x: AnyArray) -> AnyArray:
        x = namespace(self, x).asarray(x)
        return gathered(self.places, [n.whiten(x[..., i]) for i, n in zip(self.places, self.parts)])

    def colour(self, z: AnyArray) -> AnyArray:
        z = namespace(self, z).asarray(z)
        return gathered(self.places, [n.colour(z[..., i]) for i, n in zip(self.places, self.parts)])

    def log_determinant(self) -> Array:
        return jnp.sum(jnp.stack([part.log_determinant() for part in self.parts]))


def gathered(places: tuple[AnyArray, ...], parts: list[AnyArray]) -> AnyArray:
    """The parts' values, on the last axis, in the order of the outputs."""
    order = namespace(places).argsort(namespace(places).concatenate(places))
    return namespace(places, parts).concatenate(parts, axis=-1)[..., order]
