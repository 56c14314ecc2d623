"""All that a plain call remembers: each run, why it was made, and a little of its last round."""

import enum
from typing import NamedTuple

import numpy as np

from cesjax.stages.runs import Runs


class Role(enum.IntEnum):
    """Why a run was made. The numbers are part of the stored format, which has others too."""

    PRIOR = 0
    DESIGN = 2  # a round placed it
    STORED = 6  # it was given to `from_runs`
    REUSED = 7  # from a result for another problem; it costs none of the budget
    SEARCH = 8  # a trial point of a descent to the best fit, or a neighbour of one
    GUIDED = 9  # about the posterior of another model


class Plan(NamedTuple):
    """Runs to make."""

    latent: np.ndarray
    role: np.ndarray
    original: np.ndarray  # the index of the run from which this one descends, or −1

    @classmethod
    def of(cls, latent: np.ndarray, role: Role) -> "Plan":
        return cls(latent, np.full(len(latent), role), np.full(len(latent), -1))

    def of_rows(self, rows: list[int] | slice) -> "Plan":
        return Plan(*(x[rows] for x in self))


class Memory(NamedTuple):
    """What a round leaves to later ones, beside its runs."""

    layers: tuple[np.ndarray, ...] = ()  # from which a network goes on
    lead: float = 0.0  # of the network over the kernel method, when both were last fitted
    runs_then: int = 0  # how many runs there were at that time
    is_noisy: bool = False  # whether the runs have been found to scatter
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
    runs: Runs
    role: np.ndarray  # these two are those of each run's `Plan`
    original: np.ndarray
    memory: Memory = Memory()

    @classmethod
    def of(cls, runs: Runs) -> "History":
        """For runs that were made elsewhere."""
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
