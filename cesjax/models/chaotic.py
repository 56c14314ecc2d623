"""What the two Lorenz models share: a simulator made of time averages, and its data."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax.models.averaging import time_average
from cesjax.models.batching import in_chunks
from cesjax.models.example import Example
from cesjax.problem.arrays import PyTree, check_count
from cesjax.problem.distributions import Distribution
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import stateful


@dataclasses.dataclass(frozen=True, kw_only=True)
class AveragedModel(abc.ABC):
    """`model(parameters, state)` gives the statistics over one window, and the final state.

    `vector_field` and `_moments` must broadcast over a trailing axis of members.
    """

    window: float
    spin_up: float
    step: float
    _members_in_cache: ClassVar[int]

    @abc.abstractmethod
    def initial_state(self, key: Array) -> PyTree: ...

    @abc.abstractmethod
    def vector_field(self, t: Any, state: PyTree, parameters: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def _moments(self, state: PyTree) -> tuple[Array, ...]:
        """The statistics before any mean over space. Stacking them at each step would be slow."""

    def _collect(self, moments: tuple[Array, ...]) -> Array:
        return jnp.stack(moments)

    def statistics(self, state: PyTree) -> Array:
        return self._collect(self._moments(state))

    def __call__(self, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        def average(parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
            times = {"window": self.window, "spin_up": self.spin_up, "step": self.step}
            sums, state = time_average(self.vector_field, self._moments, state, parameters, **times)
            return self._collect(sums), state

        parameters = jax.tree.map(jnp.asarray, parameters)
        return in_chunks(average, self._members_in_cache, axis=-1)(parameters, state)


def averaged_example(
    key: Array,
    model: AveragedModel,
    prior: Mapping[str, Distribution],
    truth: dict[str, float],
    windows: int,
    longer: float,
) -> Example:
    """Data from one window at the truth, and noise from `windows` independent others.

    The simulator averages over `longer` windows, which makes it less noisy than the data.
    """
    check_count("windows", windows, 2)
    one_window = jax.jit(jax.vmap(lambda key: model(truth, model.initial_state(key))[0]))
    averages = np.asarray(one_window(jax.random.split(key, windows + 1)))
    simulator = stateful(
        dataclasses.replace(model, window=longer * model.window), model.initial_state
    )
    problem = Problem(simulator, prior, averages[0], noise_cov=np.cov(averages[1:].T))
    return Example(problem, truth, model)
