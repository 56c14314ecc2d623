"""The Darcy solver against SciPy's direct solvers, each side on every core."""

from collections.abc import Callable

import jax
import joblib
import numpy as np
from scipy import linalg, sparse

from benchmarks.speed.timing import Comparison, measure, require
from cesjax.models.darcy import Darcy

GRID, MEMBERS = 64, 128
INNER = GRID - 2


def _diagonals(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the five-point matrix: the main one, and those 1 and INNER below it."""
    down = (a[1:, 1:-1] + a[:-1, 1:-1]) / 2 * (GRID - 1) ** 2
    across = (a[1:-1, 1:] + a[1:-1, :-1]) / 2 * (GRID - 1) ** 2
    main = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
    near = -across[:, 1:] * (np.arange(INNER) < INNER - 1)
    return main.ravel(), near.ravel()[:-1], -down[1:-1].ravel()


def _sparse(main: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    matrix = sparse.diags([main, near, near, far, far], [0, 1, -1, INNER, -INNER], format="csc")
    return sparse.linalg.spsolve(matrix, np.ones(len(main)), permc_spec="MMD_AT_PLUS_A")


def _banded(main: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    bands = np.zeros((INNER + 1, len(main)), order="F")
    bands[0], bands[1, :-1], bands[INNER, :-INNER] = main, near, far
    return linalg.solveh_banded(
        bands, np.ones(len(main)), lower=True, overwrite_ab=True, check_finite=False
    )


def _pressures(
    solve: Callable[..., np.ndarray],
    theta: np.ndarray,
    cosines: np.ndarray,
    wavenumbers: tuple,
    weights: np.ndarray,
) -> np.ndarray:
    spectrum, pressures = np.zeros((len(cosines),) * 2), []
    for coefficients in theta:
        spectrum[wavenumbers] = coefficients * weights
        pressures.append(solve(*_diagonals(np.exp(cosines.T @ spectrum @ cosines))))
    return np.reshape(pressures, (-1, INNER, INNER))


def _compare(solve: Callable[..., np.ndarray], dtype: str) -> Comparison:
    model, theta = Darcy(GRID, 256), np.random.default_rng(0).standard_normal((MEMBERS, 256))

    field = np.asarray(model.cosines), tuple(model.wavenumbers.T), np.asarray(model.weights)
    shares = np.array_split(theta, joblib.cpu_count())
    pressures = jax.jit(jax.vmap(model.pressure))
    ours = measure(lambda: pressures(theta.astype(dtype)))
    with joblib.Parallel(-1) as pool:  # its first call starts the workers, and is not counted
        tasks = [joblib.delayed(_pressures)(solve, share, *field) for share in shares]
        peer = measure(lambda: np.concatenate(pool(tasks)))
    error = np.abs(np.asarray(ours.value)[:, 1:-1, 1:-1] / peer.value - 1).max()
    limit = 1e-8 if dtype == "float64" else 1e-3
    return Comparison(ours, peer, require(error <= limit, f"relative error {error:.0e}"))


def darcy_sparse(dtype: str) -> Comparison:
    return _compare(_sparse, dtype)


def darcy_banded(dtype: str) -> Comparison:
    return _compare(_banded, dtype)
