"""The Lorenz models against SciPy's adaptive solvers, and against the same RK4 in Numba.

Chaos forbids comparing long paths. So accuracy is matched over a short time, and the long averages
must agree within their sampling error.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numba
import numpy as np
from scipy.integrate import odeint, solve_ivp

from benchmarks.speed.timing import Comparison, Timing, measure, require
from cesjax.models.averaging import AveragedModel
from cesjax.models.lorenz63 import Lorenz63
from cesjax.models.lorenz96 import Lorenz96

K, L, H, F, C, B = 36, 10, 1.0, 10.0, 10.0, 10.0
MODEL_96 = Lorenz96(window=100.0, spin_up=0.0), (("h", H), ("F", F), ("c", C), ("b", B)), 100
MODEL_63 = Lorenz63(window=40.0, spin_up=0.0), (("r", 28.0), ("b", 8 / 3)), 1000
SHORT_STEPS = 20

# (start, times, tolerance) -> the states at those times
Solver = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


@functools.cache
def _ours(
    model: AveragedModel, truth: tuple, members: int, dtype: str
) -> tuple[Timing, np.ndarray, np.ndarray]:
    """Our timing, the starts on the attractor, and where SHORT_STEPS steps take them."""
    parameters = {name: np.full(members, value, dtype) for name, value in truth}

    def after(window: float) -> Callable:
        batched = jax.jit(jax.vmap(dataclasses.replace(model, window=window)))
        return functools.partial(batched, parameters)

    states = jax.vmap(model.initial_state)(jax.random.split(jax.random.key(0), members))
    states, whole = after(5.0)(states)[1], after(model.window)
    ends = after(SHORT_STEPS * model.step)(states)[1]
    flat = (np.column_stack(x).astype(float) for x in (states, ends))
    return measure(lambda: whole(states)[0]), *flat


def _averages_agree(ours: np.ndarray, peer: np.ndarray) -> str:
    ours = np.asarray(ours)
    error = ours.std(axis=0) * np.sqrt(1 / len(ours) + 1 / len(peer))
    gap = np.max(np.abs(ours.mean(axis=0) - peer.mean(axis=0)) / error)
    return require(gap < 4, f"averages within {gap:.1f} standard errors")


def _against_scipy(
    setting: tuple, dtype: str, solve: Solver, statistics: Callable, few: int
) -> Comparison:
    """SciPy gets the loosest tolerance, in half decades, at which it is as accurate as we are."""
    model, (ours, starts, ends) = setting[0], _ours(*setting, dtype)

    def short(tolerance: float) -> np.ndarray:
        times = np.array([0, SHORT_STEPS * model.step])
        return np.stack([solve(start, times, tolerance)[-1] for start in starts[:10]])

    exact = short(1e-12)
    error = np.linalg.norm(ends[:10] - exact)
    ladder = 10 ** -np.arange(2, 12, 0.5)
    tolerance = next(t for t in ladder if np.linalg.norm(short(t) - exact) <= error)
    times = np.arange(0, model.window, 5 * model.step)
    peer = measure(
        lambda: np.stack([statistics(solve(start, times, tolerance)) for start in starts[:few]]),
        compiles=False,
    )
    accuracy = f"tolerance {tolerance:.0e}; {_averages_agree(ours.value, peer.value)}"
    return Comparison(ours, peer.scaled(len(starts) / few), accuracy)


def lorenz63_scipy(dtype: str) -> Comparison:
    def field(state: np.ndarray, t: float) -> tuple[float, float, float]:
        x, y, z = state.tolist()
        return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z

    def solve(start: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        return odeint(field, start, times, rtol=tolerance, atol=tolerance)

    def statistics(path: np.ndarray) -> np.ndarray:
        return np.hstack([path, path**2, path * np.roll(path, -1, axis=1)]).mean(axis=0)

    return _against_scipy(MODEL_63, dtype, solve, statistics, few=200)


def lorenz96_scipy(dtype: str) -> Comparison:
    def field(t: float, state: np.ndarray) -> np.ndarray:
        x, y = state[:K], state[K:]
        xs, ys = np.concatenate([x[-2:], x, x[:1]]), np.concatenate([y[-1:], y, y[:2]])
        slow = xs[1:-2] * (xs[3:] - xs[:-3]) - x + F - H * C / L * y.reshape(K, L).sum(axis=1)
        fast = C * (B * ys[2:-1] * (ys[:-3] - ys[3:]) - y + H / L * x.repeat(L))
        return np.concatenate([slow, fast])

    def solve(start: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        span = times[0], times[-1]
        return solve_ivp(field, span, start, t_eval=times, rtol=tolerance, atol=tolerance).y.T

    def statistics(path: np.ndarray) -> np.ndarray:
        x, y = path[:, :K], path[:, K:].reshape(-1, K, L)
        return np.array([part.mean() for part in (x, y, x * x, x[..., None] * y, y * y)])

    return _against_scipy(MODEL_96, dtype, solve, statistics, few=3)


@numba.njit(fastmath=True)
def _slope(state: np.ndarray, out: np.ndarray) -> None:
    x, y, fast, n = state[:K], state[K:], out[K:], K * L
    for j in range(1, n - 2):
        fast[j] = y[j + 1] * (y[j - 1] - y[j + 2])
    for j in (0, n - 2, n - 1):
        fast[j] = y[(j + 1) % n] * (y[j - 1] - y[(j + 2) % n])
    for k in range(K):
        total = 0.0
        for j in range(k * L, k * L + L):
            total += y[j]
            fast[j] = C * (B * fast[j] - y[j] + H / L * x[k])
        out[k] = x[k - 1] * (x[k + 1 - K] - x[k - 2]) - x[k] + F - H * C / L * total


@numba.njit(parallel=True, fastmath=True)
def _numba_rk4(starts: np.ndarray, steps: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
    states, totals, size = starts.copy(), np.zeros((len(starts), 5)), starts.shape[1]
    for member in numba.prange(len(starts)):
        state, stage, slopes = states[member], np.empty(size), np.empty((4, size))
        for _ in range(steps):
            _slope(state, slopes[0])
            for s in range(3):
                length = dt if s == 2 else dt / 2
                for i in range(size):
                    stage[i] = state[i] + length * slopes[s, i]
                _slope(stage, slopes[s + 1])
            for i in range(size):
                state[i] += (
                    dt / 6 * (slopes[0, i] + 2 * (slopes[1, i] + slopes[2, i]) + slopes[3, i])
                )
            for k in range(K):
                x, mean, square = state[k], 0.0, 0.0
                for j in range(K + k * L, K + k * L + L):
                    mean += state[j] / L
                    square += state[j] ** 2 / L
                for column, value in enumerate((x, mean, x * x, x * mean, square)):
                    totals[member, column] += value
    return totals / (K * steps), states


def lorenz96_numba(dtype: str) -> Comparison:
    model, (ours, starts, ends) = MODEL_96[0], _ours(*MODEL_96, dtype)
    peer = measure(lambda: _numba_rk4(starts, round(model.window / model.step), model.step)[0])
    gap = np.abs(_numba_rk4(starts, SHORT_STEPS, model.step)[1] - ends).max()
    short = require(gap < 1e4 * np.finfo(dtype).eps, f"short paths within {gap:.0e}")
    return Comparison(ours, peer, f"{short}; {_averages_agree(ours.value, peer.value)}")
