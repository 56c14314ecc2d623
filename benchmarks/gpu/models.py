"""The built-in models under `vmap`, beside what a JAX user would write."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import cesjax
from benchmarks.gpu.timing import Work, same_means, within
from cesjax.models.darcy import Darcy
from cesjax.models.lorenz96 import Lorenz96

_MOST_COMPARED = 256  # members; beyond them, the solvers' own errors would show in the means


def _on(devices: list[jax.Device], function: Callable[..., Array]) -> Callable[..., Array]:
    def batch(*arguments: Array) -> Array:
        with cesjax.on_devices(devices):
            return jax.vmap(function)(*arguments)

    return batch


def darcy(members: int, devices: list[jax.Device], dtype: str, grid: int) -> Work:
    """The pressure at 50 nodes. The peer has our preconditioner, which saves most of its steps."""
    random, inner = np.random.default_rng(0), np.arange(1, grid - 1)
    rows, columns = random.choice(inner, (2, 50))
    model, tolerance = Darcy(grid, 256, grid * rows + columns), 1e-8 if dtype == "float64" else 1e-3
    angles = np.pi * inner / (grid - 1)
    sines = (np.sqrt(2 / (grid - 1)) * np.sin(np.outer(inner, angles))).astype(np.float32)
    rates = (2 - 2 * np.cos(angles)).astype(np.float32)

    def by_cg(theta: Array) -> Array:
        a = model.permeability(theta)
        down, across = (a[1:, 1:-1] + a[:-1, 1:-1]) / 2, (a[1:-1, 1:] + a[1:-1, :-1]) / 2
        scale = jax.lax.rsqrt(a[1:-1, 1:-1])

        def operator(p: Array) -> Array:
            p = jnp.pad(p, 1)
            flows = down * jnp.diff(p[:, 1:-1], axis=0), across * jnp.diff(p[1:-1], axis=1)
            return -jnp.diff(flows[0], axis=0) - jnp.diff(flows[1], axis=1)

        def preconditioner(r: Array) -> Array:
            modes = sines @ (scale * r).astype(np.float32) @ sines / (rates[:, None] + rates)
            return scale * (sines @ modes @ sines)

        source = jnp.ones_like(scale)
        p, _ = jax.scipy.sparse.linalg.cg(operator, source, tol=tolerance, M=preconditioner)
        return p[rows - 1, columns - 1] / (grid - 1) ** 2

    def agreement(ours: np.ndarray, other: np.ndarray) -> str:
        return within(np.abs(other / ours[: len(other)] - 1).max(), 10 * tolerance, "relative")

    theta = random.standard_normal((members, 256)).astype(dtype)
    return Work(_on(devices, model), {"JAX's `cg`": jax.vmap(by_cg)}, (theta,), agreement)


def lorenz96(members: int, devices: list[jax.Device], dtype: str, window: float) -> Work:
    """The five moments at the paper's parameters, which each member is given."""
    model = Lorenz96(window=window, spin_up=0.0)
    slow, fast, dt, steps = model.slow, model.fast, model.step, round(window / model.step)

    def field(state: tuple[Array, Array], p: dict[str, Array]) -> tuple[Array, Array]:
        (x, y), coupling = state, p["h"] * p["c"] / fast
        dx = jnp.roll(x, 1) * (jnp.roll(x, -1) - jnp.roll(x, 2)) - x + p["F"]
        dy = p["c"] * (p["b"] * jnp.roll(y, -1) * (jnp.roll(y, 1) - jnp.roll(y, -2)) - y)
        return dx - coupling * y.reshape(slow, fast).sum(axis=1), dy + coupling * x.repeat(fast)

    def moments(state: tuple[Array, Array]) -> Array:
        x, y = state[0], state[1].reshape(slow, fast)
        return jnp.stack([x, y.mean(axis=1), x * x, x * y.mean(axis=1), (y * y).mean(axis=1)])

    def by_rk4(p: dict[str, Array], start: tuple[Array, Array]) -> Array:
        def step(_: int, carry: tuple) -> tuple:
            state, total = carry
            slopes = [field(state, p)]
            for length in (dt / 2, dt / 2, dt):
                slopes.append(field([x + length * k for x, k in zip(state, slopes[-1])], p))
            state = tuple(
                x + dt / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in zip(state, *slopes)
            )
            return state, total + moments(state)

        return jax.lax.fori_loop(0, steps, step, (start, 0 * moments(start)))[1].mean(1) / steps

    def by_diffrax(p: dict[str, Array], start: tuple[Array, Array]) -> Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: (field(y[0], p), moments(y[0]))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=window,
            dt0=1.5 * dt,  # as many evaluations as RK4 makes
            y0=(start, 0 * moments(start)),
            args=p,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return solution.ys[1][0].mean(axis=1) / window

    normal = np.random.default_rng(0).standard_normal((members, slow * (1 + fast))).astype(dtype)
    truth = {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0}
    return Work(
        _on(devices, lambda p, state: model(p, state)[0]),
        {"plain RK4": jax.vmap(by_rk4), "diffrax's `Tsit5`": jax.vmap(by_diffrax)},
        (
            {name: np.full(members, value, dtype) for name, value in truth.items()},
            (normal[:, :slow], 0.1 * normal[:, slow:]),
        ),
        lambda ours, other: same_means(ours[:_MOST_COMPARED], other[:_MOST_COMPARED]),
    )
