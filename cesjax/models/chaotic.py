"""What the two Lorenz models share: a simulator made of time averages, and its data."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import numpy as np
from jax import Array

from cesjax.arguments.validation import check_count
from cesjax.models.averaging import VectorField, time_average
from cesjax.models.batching import as_one_kernel, in_chunks
from cesjax.models.example import Example
from cesjax.priors.distributions import Distribution
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import stateful
from cesjax.tracing.types import PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class AveragedModel(abc.ABC):
    """`model(parameters, state)` gives the statistics over one window, and the final state."""

    window: float
    spin_up: float
    step: float
    solver: diffrax.AbstractSolver | None = None
    stepsize_controller: diffrax.AbstractStepSizeController | None = None
    snapshots: float | None = None

    @abc.abstractmethod
    def initial_state(self, key: Array) -> PyTree: ...

    @abc.abstractmethod
    def vector_field(self, t: Any, state: PyTree, parameters: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def statistics(self, state: PyTree) -> Array: ...

    @abc.abstractmethod
    def __call__(self, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]: ...

    def _averaging(
        self, field: VectorField, moments: Callable[[PyTree], PyTree], chunk: int, axis: int = 0
    ) -> Callable:
        """(state, parameters) -> (the averages of `moments`, the final state)."""
        times: dict[str, Any] = {"window": self.window, "spin_up": self.spin_up, "step": self.step}
        average = functools.partial(time_average, field, moments, snapshots=self.snapshots, **times)
        if self.solver is None and self.stepsize_controller is None:
            return in_chunks(as_one_kernel(average), chunk, axis)
        average = functools.partial(
            average, solver=self.solver, stepsize_controller=self.stepsize_controller
        )
        # Each member needs steps of its own, so they cannot share a trailing axis.
        return in_chunks(average, chunk) if axis == 0 else average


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
