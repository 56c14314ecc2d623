"""A rough field of 1,024 cells from few runs, beside ES-MDA: python -m benchmarks.fields

Water flows steadily through a square aquifer whose log conductivity is unknown, and 36 wells give
their heads. The reference is Hamiltonian Monte Carlo on the true model.
"""

import argparse
import functools
import time
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import tinygp

import cesjax
from benchmarks.resuming import kept_reference, parse_and_resume, rows_of
from benchmarks.tables import print_table

saved = rows_of("fields")
SIDE, LENGTH = 32, 0.25
_CENTRES = (np.arange(SIDE) + 0.5) / SIDE
CELLS = np.stack(np.meshgrid(_CENTRES, _CENTRES, indexing="ij"), axis=-1)
WELLS = np.ix_(*[np.linspace(3, SIDE - 4, 6).round().astype(int)] * 2)
# The recharge, the head at the left edge, the noise's sd, and the seed of the truth.
AQUIFERS = {"through-flow": (2.0, 1.0, 0.02, 0), "mound": (8.0, 0.0, 0.03, 1)}
BUDGETS, SEEDS = (400, 2000), range(2)
_STEPS = 2, 4, 8  # of ES-MDA
_REACHES = 0.125, 0.25, 0.5, 1.0  # of its taper


def heads(log_k: jax.Array, recharge: float, left: float) -> jax.Array:
    """Finite volumes, solved a row at a time. The right edge has head zero; two are closed."""
    k = jnp.exp(log_k)
    along = jnp.vstack([2 * k[:1], 2 / (1 / k[1:] + 1 / k[:-1]), 2 * k[-1:]])
    across, differences = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), np.diff(np.eye(SIDE), axis=0)

    def eliminate(carry: tuple, row: tuple) -> tuple:
        (gain, offset), (before, after, within) = carry, row
        matrix = differences.T * within @ differences + jnp.diag(before + after)
        inverse = jnp.linalg.inv(matrix - before[:, None] * gain)
        carry = inverse * after, inverse @ (recharge / SIDE**2 + before * offset)
        return carry, carry

    start = jnp.zeros((SIDE, SIDE)), jnp.full(SIDE, left)
    _, rows = jax.lax.scan(eliminate, start, (along[:-1], along[1:], across))
    back = lambda head, row: (row[0] @ head + row[1],) * 2  # noqa: E731
    return jax.lax.scan(back, jnp.zeros(SIDE), rows, reverse=True)[1]


@functools.cache
def aquifer(name: str) -> cesjax.Problem:
    recharge, left, sd, seed = AQUIFERS[name]
    field = cesjax.GaussianField(CELLS, tinygp.kernels.Exp(LENGTH))
    random = np.random.default_rng(seed)

    def simulator(log_k: jax.Array) -> jax.Array:
        return heads(log_k, recharge, left)[WELLS].ravel()

    truth = simulator(field.from_normal(random.standard_normal(field.shape)))
    # One at a time, since batches of decompositions can block XLA's threads in jaxlib 0.10.
    y = truth + sd * random.standard_normal(truth.shape)
    return cesjax.Problem(simulator, field, y, noise_sd=sd, members_at_once=1)


def _residuals(name: str, values: jax.Array) -> jax.Array:
    recharge, left, sd, _ = AQUIFERS[name]
    return (heads(values.reshape(SIDE, SIDE), recharge, left)[WELLS].ravel() - aquifer(name).y) / sd


def reference(name: str, draws: int = 6000) -> dict[str, object]:
    """Each cell's mean and sd. The chain runs where the curvature at the mode is the identity."""
    prior = aquifer(name).prior
    residuals = lambda u: _residuals(name, prior.from_normal(u))  # noqa: E731
    jacobian, mode = jax.jit(jax.jacrev(residuals)), np.zeros(prior.size)
    for _ in range(40):
        slopes = np.asarray(jacobian(mode))
        gain = slopes.T @ np.linalg.inv(slopes @ slopes.T + np.eye(len(slopes)))
        mode += (gain @ (slopes @ mode - residuals(mode)) - mode) / 2
    _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
    latent = lambda z: mode + z + (axes @ z * ((1 + sizes**2) ** -0.5 - 1)) @ axes  # noqa: E731
    density = lambda z: -(jnp.sum(residuals(latent(z)) ** 2) + latent(z) @ latent(z)) / 2  # noqa: E731
    chain = blackjax.hmc(density, 0.12, jnp.ones(prior.size), 14)

    def step(state: object, key: jax.Array) -> tuple:
        state, info = chain.step(key, state)
        return state, (prior.from_normal(latent(state.position)), info.acceptance_rate)

    keys = jax.random.split(jax.random.key(0), draws + 200)
    start = chain.init(jax.random.normal(keys[0], (prior.size,)) * 0.3)
    values, accepted = (np.asarray(x)[200:] for x in jax.lax.scan(step, start, keys)[1])
    sd, (first, second) = values.std(axis=0), np.split(values, 2)
    error = np.sqrt(np.mean(((first - second).mean(axis=0) / 2 / sd) ** 2))
    return {"mean": values.mean(axis=0), "sd": sd, "error": error, "accepted": accepted.mean()}


def _reference_error(name: str) -> float:
    return kept_reference(f"{name}, reference", reference, name)["error"]


def errors(name: str, values: np.ndarray) -> list[float]:
    """The RMS error of the means, in posterior sd, and the median ratio of the sds."""
    exact, values = (
        kept_reference(f"{name}, reference", reference, name),
        values.reshape(-1, SIDE**2),
    )
    gaps = (values.mean(axis=0) - exact["mean"]) / exact["sd"]
    return [np.sqrt(np.mean(gaps**2)), np.median(values.std(axis=0, ddof=1) / exact["sd"])]


def ours(name: str, budget: int, seed: int) -> list[object]:
    start = time.perf_counter()
    result = cesjax.run(jax.random.key(seed), aquifer(name), budget)
    seconds = time.perf_counter() - start
    return [*errors(name, result.samples), result.n_batches, result.check.grade, seconds]


def esmda(name: str, budget: int, seed: int, steps: int, reach: float | None) -> list[float]:
    """Equal steps, with the gain tapered by a Gaussian in the distance from cell to well."""
    random, members, prior = np.random.default_rng(seed), budget // steps, aquifer(name).prior
    values = prior.physical_values(random.standard_normal((members, prior.size)))
    gaps = np.linalg.norm(CELLS.reshape(-1, 1, 2) - CELLS[WELLS].reshape(-1, 2), axis=2)
    taper = 1.0 if reach is None else np.exp(-((gaps / reach) ** 2) / 2)
    for _ in range(steps):
        residuals = np.asarray(jax.lax.map(functools.partial(_residuals, name), values))
        x, r = ((a - a.mean(axis=0)) / (members - 1) ** 0.5 for a in (values, residuals))
        gain = x.T @ r @ np.linalg.inv(r.T @ r + steps * np.eye(r.shape[1]))
        values -= (residuals + steps**0.5 * random.standard_normal(r.shape)) @ (taper * gain).T
    return errors(name, values)


def _best_esmda(name: str, budget: int, reaches: tuple) -> str:
    """With the settings that do best against the reference, which a user could not know."""
    tries = [
        [
            saved(f"{name} {budget} MDA {steps} {reach} {x}", esmda, name, budget, x, steps, reach)
            for x in SEEDS
        ]
        for steps in _STEPS
        for reach in reaches
    ]
    return _cell(min(tries, key=lambda scores: np.mean(scores, axis=0)[0]))


def _cell(scores: list) -> str:
    return " and ".join(f"{error:.3f}, {ratio:.2f}" for error, ratio, *_ in scores)


def main() -> None:
    parse_and_resume(argparse.ArgumentParser(description=__doc__))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    rows = []
    for name in AQUIFERS:
        own = saved(f"{name}, the reference's error", _reference_error, name)
        for budget in BUDGETS:
            found = [saved(f"{name}, {budget}, {x}", ours, name, budget, x) for x in SEEDS]
            peers = (_best_esmda(name, budget, reaches) for reaches in ((None,), _REACHES))
            batches, grades = (", ".join(sorted({str(x[i]) for x in found})) for i in (2, 3))
            rows.append([name, budget, batches, _cell(found), grades, *peers, f"{own:.3f}"])
    header = ["aquifer", "runs", "batches", "cesjax", "grade", "ES-MDA", "ES-MDA, localised"]
    print_table("fields", [*header, "the reference's own"], rows)


if __name__ == "__main__":
    main()
