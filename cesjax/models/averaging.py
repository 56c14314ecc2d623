"""Time averages along the solution of an ODE, and simulators that are made of them."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.tracing import Array, PyTree
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import stateful
from cesjax.models.base import Example, as_one_kernel, in_chunks
from cesjax.priors.distributions import Distribution

VectorField = Callable[[Any, PyTree, PyTree], PyTree]

_MOST_REFINEMENT = 100  # an adaptive solve that needs so many times more steps has blown up


def _rk4_step(field: VectorField, t: Any, state: PyTree, args: PyTree, dt: float) -> PyTree:
    """Classical Runge–Kutta. Unrolled, it is several times faster than a loop over a tableau."""

    def moved(fraction: float, rate: PyTree) -> PyTree:
        return jax.tree.map(lambda y, k: y + fraction * dt * k, state, rate)

    first = moved(0.5, field(t, state, args))
    second = moved(0.5, field(t + dt / 2, first, args))
    third = moved(1.0, field(t + dt / 2, second, args))
    # In terms of the stages, not their slopes, which XLA would compute a second time.
    return jax.tree.map(
        lambda y, a, b, c, k: y + ((a - y) + 2 * (b - y) + (c - y)) * (1 / 3) + dt / 6 * k,
        state,
        first,
        second,
        third,
        field(t + dt, third, args),
    )


def _parts(duration: float, longest: float) -> int:
    return max(1, math.ceil(duration / longest - 1e-9))


def _nothing(state: PyTree) -> PyTree:
    return jnp.zeros(())


def _by_rk4(
    field: VectorField,
    observable: Callable[[PyTree], PyTree],
    state: PyTree,
    args: PyTree,
    start: Any,
    duration: float,
    step: float,
    snapshots: float | None = None,
) -> tuple[PyTree, PyTree]:
    """The final state, and the observable's average: at snapshots, or by the trapezoidal rule."""
    dtype = jnp.result_type(*jax.tree.leaves(state))
    if snapshots is not None:
        count = _parts(duration, snapshots)
        gap = duration / count

        def snapshot(index: Array, carry: PyTree) -> PyTree:
            state, _ = _by_rk4(field, _nothing, carry[0], args, start + index * gap, gap, step)
            return state, optax.tree.add(carry[1], observable(state))

        zero = optax.tree.zeros_like(observable(state), dtype)
        state, total = jax.lax.fori_loop(0, count, snapshot, (state, zero))
        return state, optax.tree.scale(1 / count, total)

    dt = duration / (steps := _parts(duration, step))
    half = jax.tree.map(lambda x: jnp.asarray(x, dtype) / 2, observable(state))

    def advance(index: Array, carry: PyTree) -> PyTree:
        state = _rk4_step(field, start + index * dt, carry[0], args, dt)
        return state, optax.tree.add(carry[1], observable(state))

    # A GPU can queue a loop of known length. In diffrax's it waits for the host at every step.
    state, total = jax.lax.fori_loop(0, steps, advance, (state, half))
    return state, jax.tree.map(lambda t, last: (t - last / 2) / steps, total, observable(state))


def _by_diffrax(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    field: VectorField,
    observable: Callable[[PyTree], PyTree],
    state: PyTree,
    args: PyTree,
    start: Any,
    duration: float,
    step: float,
    snapshots: float | None = None,
) -> tuple[PyTree, PyTree]:
    """The same, with the solver's accuracy.

    Snapshots come from its interpolant. Without them, the integral is among the unknowns.
    """
    steps, dtype = _parts(duration, step), jnp.result_type(*jax.tree.leaves(state))

    def observed(state: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.asarray(x, dtype), observable(state))

    integrand, saved = observed, [diffrax.SubSaveAt(t1=True)]
    if snapshots is not None:
        integrand, times = _nothing, np.linspace(0, duration, _parts(duration, snapshots) + 1)[1:]
        saved.append(diffrax.SubSaveAt(ts=jnp.asarray(times), fn=lambda t, y, args: observed(y[0])))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: (field(start + t, y[0], args), integrand(y[0]))),
        solver,
        t0=0.0,
        t1=float(duration),
        dt0=duration / steps,
        y0=(state, optax.tree.zeros_like(integrand(state))),
        args=args,
        saveat=diffrax.SaveAt(subs=saved),
        stepsize_controller=controller,
        max_steps=_MOST_REFINEMENT * steps,
        adjoint=diffrax.ForwardMode(),
        throw=False,  # or one member's blow-up would stop them all
    )
    solved = solution.result == diffrax.RESULTS.successful
    (state, total), *seen = jax.tree.map(
        lambda y: jnp.where(solved, y.mean(axis=0), jnp.nan), solution.ys
    )
    return state, seen[0] if seen else optax.tree.scale(1 / duration, total)


def window_averages(
    vector_field: VectorField,
    observable: Callable[[PyTree], PyTree],
    state: PyTree,
    args: PyTree = None,
    *,
    window: float,
    windows: int,
    step: float,
    spin_up: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    snapshots: float | None = None,
) -> tuple[PyTree, PyTree]:
    """Averages along the solution of an ODE, over consecutive windows of time.

    Their covariance, `jnp.cov(averages.T)`, is the noise covariance of one window. A solution that
    blows up gives averages that are not finite.

    Args:
        vector_field: the ODE's right-hand side, `vector_field(t, state, args)`.
        observable: what to average, a pytree `observable(state)`.
        state: at time zero; any pytree.
        args: passed on to `vector_field`.
        window, windows: the length of each window, and how many.
        step: the longest step. With a controller it is the first, and the solve fails if it needs
            a hundred times as many steps as this implies.
        spin_up: the time before the first window.
        solver: any diffrax solver. The default is a fast classical Runge–Kutta, or `Tsit5` if
            there is a controller.
        stepsize_controller: any of diffrax's. By default the steps are constant.
        snapshots: average only states this far apart, or a little closer if that divides the
            window. By default the average is over all times.

    Returns:
        The averages, with a leading axis of windows, and the final state.
    """
    if not (window > 0 and step > 0 and spin_up >= 0 and windows >= 1):
        raise ValueError("window, windows and step must be positive, and spin_up not negative.")
    if snapshots is not None and not 0 < snapshots <= window:
        raise ValueError(f"snapshots must be positive and within the window, not {snapshots}.")

    average: Callable[..., tuple[PyTree, PyTree]] = _by_rk4
    if solver is not None or stepsize_controller is not None:
        solver = solver or diffrax.Tsit5()
        controller = stepsize_controller or diffrax.ConstantStepSize()
        check_instance("solver", solver, diffrax.AbstractSolver)
        check_instance("stepsize_controller", controller, diffrax.AbstractStepSizeController)
        average = functools.partial(_by_diffrax, solver, controller)

    def one_window(state: PyTree, start: Array) -> tuple[PyTree, PyTree]:
        return average(vector_field, observable, state, args, start, window, step, snapshots)

    state = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, float)), state)
    if spin_up > 0:
        state, _ = average(vector_field, _nothing, state, args, 0.0, spin_up, step)
    state, averages = jax.lax.scan(one_window, state, spin_up + window * jnp.arange(windows))
    return averages, state


def time_average(
    vector_field: VectorField,
    observable: Callable[[PyTree], PyTree],
    state: PyTree,
    args: PyTree = None,
    *,
    window: float,
    step: float,
    spin_up: float = 0.0,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    snapshots: float | None = None,
) -> tuple[PyTree, PyTree]:
    """The average along the solution of an ODE, over one window of time.

    Args:
        vector_field, observable, state, args: as for `window_averages`.
        window, step, spin_up, solver, stepsize_controller, snapshots: likewise.

    Returns:
        The average and the final state: the pair that a `stateful` simulator returns.
    """
    averages, state = window_averages(
        vector_field,
        observable,
        state,
        args,
        window=window,
        windows=1,
        step=step,
        spin_up=spin_up,
        solver=solver,
        stepsize_controller=stepsize_controller,
        snapshots=snapshots,
    )
    return jax.tree.map(lambda x: x[0], averages), state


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
