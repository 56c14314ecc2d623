"""The interface between a loop that wants runs and whatever makes them."""

import abc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from cesjax.storage.provenance import Provenance


class Outcome(NamedTuple):
    member: int
    output: np.ndarray  # NaN if the run raised
    error: str


class Runner(abc.ABC):
    @abc.abstractmethod
    def stream(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Iterator[Outcome]:
        """Run these rows of `latent`, giving each outcome as soon as it is known."""

    @abc.abstractmethod
    def provenance(self) -> Provenance:
        """What can be seen of all that decides a run's output, beside its parameters."""

    def carried(self) -> dict[str, np.ndarray]:
        """What the members take into the next batch."""
        return {}

    def carry(self, arrays: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Take up what `carried` gave."""
