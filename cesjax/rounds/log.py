"""The runs, in arrays of fixed capacity."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from cesjax.compiling.padding import padded
from cesjax.problem.failures import usable
from cesjax.problem.problem import Problem
from cesjax.stages.runs import Runs
from cesjax.tracing.types import AnyArray


class RunLog(NamedTuple):
    """A row for each run that there is room for, in the order in which they were planned."""

    latent: Float[AnyArray, "capacity p"]
    outputs: Float[AnyArray, "capacity d"]  # NaN until the run is told
    batch: Int[AnyArray, " capacity"]  # −1 until it is planned
    told: Bool[AnyArray, " capacity"]
    outputs_sd: Float[AnyArray, "capacity d"] | None = None  # the intrinsic noise, if it is stated
    gaps: Bool[AnyArray, "capacity patterns"] | None = None  # in outputs that were then filled in
    excess: Float[AnyArray, " capacity"] | None = None  # the misfit, if a learnt law gives it

    @classmethod
    def of(cls, runs: Runs, outputs: np.ndarray, sd: np.ndarray | None, capacity: int) -> "RunLog":
        """These runs on the host, with other outputs."""
        told = np.arange(capacity) < len(runs)
        outputs = np.where(told[:, None], padded(outputs, capacity), np.nan)
        batch, sd = padded(runs.batch + 1, capacity) - 1, sd if sd is None else padded(sd, capacity)
        return cls(padded(runs.latent, capacity), outputs, batch, told, sd)

    @classmethod
    def empty(cls, problem: Problem, capacity: int) -> "RunLog":
        latent = jnp.zeros((capacity, problem.prior.size))
        outputs = jnp.full((capacity, problem.likelihood.size), jnp.nan, float)
        return cls(latent, outputs, jnp.full(capacity, -1, int), jnp.zeros(capacity, bool))

    @property
    def planned(self) -> Int[Array, ""]:
        return jnp.sum(self.batch >= 0)

    @property
    def pending(self) -> Bool[Array, " capacity"]:
        return (self.batch >= 0) & ~self.told

    def working(self, problem: Problem) -> Bool[Array, " capacity"]:
        """The runs that were told, and did not fail. None works under a noise that is NaN."""
        works = usable(problem.residuals(self.outputs)) & jnp.isfinite(self.latent).all(axis=1)
        return works if self.outputs_sd is None else works & ~jnp.isnan(self.outputs_sd).any()

    def with_batch(self, latent: Float[Array, "most p"], count: Int[Array, ""]) -> "RunLog":
        """The log with the first `count` of these points planned as its next batch."""
        places = jnp.arange(len(latent))
        rows = jnp.where(places < count, self.planned + places, len(self.batch))
        return self._replace(
            latent=self.latent.at[rows].set(latent, mode="drop"),
            batch=self.batch.at[rows].set(self.batch.max() + 1, mode="drop"),
        )

    def with_outputs(self, ids: Int[Array, " n"], outputs: Float[Array, "n d"]) -> "RunLog":
        """The log with these runs told. An id that is not pending is passed over."""
        is_pending = self.pending.at[ids].get(mode="fill", fill_value=False) & (ids >= 0)
        rows = jnp.where(is_pending, ids, len(self.batch))
        return self._replace(
            outputs=self.outputs.at[rows].set(outputs, mode="drop"),
            told=self.told.at[rows].set(True, mode="drop"),
        )
