"""Time averages along the solution of an ODE, accumulated without storing it."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import optax
from jax import Array

from cesjax.problem.arrays import PyTree

VectorField = Callable[[Any, PyTree, PyTree], PyTree]


class _SummingRK4(diffrax.Euler):
    """Classical Runge–Kutta on (state, total), adding the observable to the total at each step.

    Unrolled, it is several times faster than diffrax's loop over a tableau.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    observable: Callable[[PyTree], PyTree]

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        state, total = y0
        dt = (t1 - t0).astype(jnp.result_type(*jax.tree.leaves(state)))

        def slope(fraction: float, at: PyTree) -> PyTree:
            return terms.vf(t0 + fraction * dt, (at, total), args)[0]

        def moved(fraction: float, rate: PyTree) -> PyTree:
            return jax.tree.map(lambda y, k: y + fraction * dt * k, state, rate)

        first = moved(0.5, slope(0.0, state))
        second = moved(0.5, slope(0.5, first))
        third = moved(1.0, slope(0.5, second))
        # In terms of the stages, not their slopes, which XLA would compute a second time.
        state = jax.tree.map(
            lambda y, a, b, c, k: y + ((a - y) + 2 * (b - y) + (c - y)) * (1 / 3) + dt / 6 * k,
            state,
            first,
            second,
            third,
            slope(1.0, third),
        )
        y1 = state, optax.tree.add(total, self.observable(state))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _average(
    field: VectorField,
    observable: Callable[[PyTree], PyTree],
    state: PyTree,
    args: PyTree,
    start: Any,
    duration: float,
    step: float,
) -> tuple[PyTree, PyTree]:
    """The final state, and the average of the observable by the trapezoidal rule."""
    steps = max(1, math.ceil(duration / step - 1e-9))
    dtype = jnp.result_type(*jax.tree.leaves(state))
    half = jax.tree.map(lambda x: jnp.asarray(x, dtype) / 2, observable(state))
    solution = diffrax.diffeqsolve(
        # The solver ignores the total's rate, which only has to have its shape.
        diffrax.ODETerm(lambda t, y, args: (field(start + t, y[0], args), y[1])),
        _SummingRK4(observable),
        # With arrays for these, diffrax would check them through a host callback.
        t0=0.0,
        t1=float(duration),
        dt0=duration / steps,
        y0=(state, half),
        args=args,
        max_steps=steps + 1,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    state, total = jax.tree.map(lambda y: y[0], solution.ys)
    return state, jax.tree.map(lambda t, last: (t - last / 2) / steps, total, observable(state))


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
) -> tuple[PyTree, PyTree]:
    """Averages of the pytree `observable(state)` over consecutive windows, and the final state.

    The ODE is `vector_field(t, state, args)`, solved by RK4 with a step of at most `step`. The
    covariance of the averages, `jnp.cov(averages.T)`, is the noise covariance of one window. A
    solution that blows up gives averages that are not finite.
    """
    if not (window > 0 and step > 0 and spin_up >= 0 and windows >= 1):
        raise ValueError("window, windows and step must be positive, and spin_up not negative.")

    def one_window(state: PyTree, start: Array) -> tuple[PyTree, PyTree]:
        return _average(vector_field, observable, state, args, start, window, step)

    state = jax.tree.map(lambda y: jnp.asarray(y, jnp.result_type(y, float)), state)
    if spin_up > 0:
        state, _ = _average(vector_field, lambda _: jnp.zeros(()), state, args, 0.0, spin_up, step)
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
) -> tuple[PyTree, PyTree]:
    """`window_averages` for a single window: the pair that a `stateful` simulator returns."""
    averages, state = window_averages(
        vector_field, observable, state, args, window=window, windows=1, step=step, spin_up=spin_up
    )
    return jax.tree.map(lambda x: x[0], averages), state
