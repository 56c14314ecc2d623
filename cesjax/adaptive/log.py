"""The runs: in arrays of fixed capacity for a round, and with their roles for a plain call."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.compiling import padded
from cesjax._base.tracing import Array
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import usable
from cesjax.stages.runs import Runs


class PaddedLog(NamedTuple):
    """The run log in arrays of fixed capacity, with the runs in the order they were planned."""

    latent: Float[Array, "capacity p"]
    outputs: Float[Array, "capacity d"]  # NaN until the run is told
    batch: Int[Array, " capacity"]  # −1 until it is planned
    told: Bool[Array, " capacity"]
    outputs_sd: Float[Array, "capacity d"] | None = None  # the intrinsic noise, if it is stated
    gaps: Bool[Array, "capacity patterns"] | None = None  # in outputs that were then filled in
    excess: Float[Array, " capacity"] | None = None  # the misfit, if a learnt distribution gives it

    @classmethod
    def of(cls, runs: Runs, outputs: Array, sd: Array | None, capacity: int) -> "PaddedLog":
        """Pad these runs, taking their `outputs` from the argument. Failed runs get NaN."""
        told = np.arange(capacity) < len(runs)
        outputs = np.where(
            padded(~runs.failed, capacity)[:, None], padded(outputs, capacity), np.nan
        )
        batch, sd = padded(runs.batch + 1, capacity) - 1, sd if sd is None else padded(sd, capacity)
        return cls(padded(runs.latent, capacity), outputs, batch, told, sd)

    @classmethod
    def empty(cls, problem: Problem, capacity: int) -> "PaddedLog":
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
        """A mask of the runs that were told and did not fail."""
        works = usable(problem.residuals(self.outputs)) & jnp.isfinite(self.latent).all(axis=1)
        return works if self.outputs_sd is None else works & ~jnp.isnan(self.outputs_sd).any()

    def with_batch(self, latent: Float[Array, "most p"], count: Int[Array, ""]) -> "PaddedLog":
        """The log with the first `count` of these points planned as its next batch."""
        places = jnp.arange(len(latent))
        rows = jnp.where(places < count, self.planned + places, len(self.batch))
        return self._replace(
            latent=jnp.asarray(self.latent).at[rows].set(latent, mode="drop"),
            batch=jnp.asarray(self.batch).at[rows].set(self.batch.max() + 1, mode="drop"),
        )

    def with_outputs(self, ids: Int[Array, " n"], outputs: Float[Array, "n d"]) -> "PaddedLog":
        """The log with these runs told. An id that is not pending is passed over."""
        is_pending = jnp.asarray(self.pending).at[ids].get(mode="fill", fill_value=False) & (
            ids >= 0
        )
        rows = jnp.where(is_pending, ids, len(self.batch))
        return self._replace(
            outputs=jnp.asarray(self.outputs).at[rows].set(outputs, mode="drop"),
            told=jnp.asarray(self.told).at[rows].set(True, mode="drop"),
        )


class Role(enum.IntEnum):
    """Why a run was made. The numbers are part of the stored format, which has others too."""

    PRIOR = 0
    DESIGN = 2  # a round placed it
    STORED = 6  # it was given to `from_runs`
    REUSED = 7  # from a result for another problem; it costs none of the budget
    SEARCH = 8  # a trial point of a local optimisation, or a neighbour of one
    GUIDED = 9  # about the posterior of another model


class Plan(NamedTuple):
    """Runs to make."""

    latent: Float[Array, "n p"]
    role: Int[Array, " n"]
    original: Int[Array, " n"]  # the index of the run from which this one descends, or −1

    @classmethod
    def of(cls, latent: Array, role: Role) -> "Plan":
        return cls(latent, np.full(len(latent), role), np.full(len(latent), -1))

    def of_rows(self, rows: list[int] | slice) -> "Plan":
        return Plan(*(x[rows] for x in self))


class Memory(NamedTuple):
    """The little state that a plain call keeps between rounds, beside its runs."""

    layers: tuple[np.ndarray, ...] = ()  # from which a network goes on
    lead: float = 0.0  # of the network over the kernel method, when both were last fitted
    runs_then: int = 0  # how many runs there were at that time
    is_noisy: bool = False  # whether the runs have been found to be noisy
    forecast_errors: tuple[float, ...] = (0.0, 0.0)  # their sum when last noted, and the runs then

    def as_arrays(self) -> dict[str, np.ndarray]:
        """The contents of surrogate.npz, whose names are part of the stored format."""
        arrays = {f"layer_{index}": layer for index, layer in enumerate(self.layers)}
        return arrays | {
            "contest": np.array([self.lead, self.runs_then]),
            "noisy": np.array(self.is_noisy),
            "forecast_errors": np.array(self.forecast_errors),
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Memory":
        layers = tuple(arrays[name] for name in sorted(arrays) if name.startswith("layer_"))
        lead, runs = arrays.get("contest", (0, 0))
        errors = tuple(map(float, arrays.get("forecast_errors", (0, 0))))
        return cls(layers, float(lead), int(runs), bool(arrays.get("noisy", False)), errors)


class History(NamedTuple):
    """The finished runs of a plain call, why each was made, and the last round's `Memory`."""

    runs: Runs
    role: Int[Array, " n"]  # these two are those of each run's `Plan`
    original: Int[Array, " n"]
    memory: Memory = Memory()

    @classmethod
    def of(cls, runs: Runs) -> "History":
        """The history of runs that were made elsewhere."""
        return cls(runs, *Plan.of(runs.latent, Role.STORED)[1:])

    @property
    def batches(self) -> int:
        return int(self.runs.batch.max(initial=-1)) + 1

    @property
    def reused(self) -> int:
        return int(np.sum(self.role == Role.REUSED))

    @property
    def spent(self) -> int:
        """How many runs of the budget have been made."""
        return len(self.runs) - self.reused
