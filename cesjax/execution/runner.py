"""The interface between a loop that wants runs and whatever makes them."""

import abc
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array


class Outcome(NamedTuple):
    member: int
    output: np.ndarray  # NaN if the run raised
    error: str
    seed: int = 0  # with which its runner can make it again; zero if that is not known


class Repeat(NamedTuple):
    """A run that belongs to no batch, and has the seed of an earlier one."""

    latent: np.ndarray
    seed: int


class Runner(abc.ABC):
    @abc.abstractmethod
    def stream(
        self,
        key: Array,
        latent: np.ndarray,
        batch: int,
        members: Sequence[int],
        repeats: Sequence[Repeat] = (),
    ) -> Generator[Outcome, None, None]:
        """Run these rows of `latent`, giving each outcome as soon as it is known.

        Any `repeats` are begun first, as the members −1, −2, ….
        """

    def carried(self) -> dict[str, np.ndarray]:
        """What the members take into the next batch."""
        return {}

    def carry(self, arrays: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Take up what `carried` gave."""
