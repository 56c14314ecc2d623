"""Random problems of many parameters that are nonlinear in many directions.

The outputs depend on a few orthogonal combinations z of the parameters. The reference is NUTS on
the true model in z, with the prior in all other directions.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import cesjax
from benchmarks.cases import Case

# (kind, parameters, nonlinear directions)
MEMBERS = [
    ("coupled", 15, 8),
    ("saturating", 30, 15),
    ("coupled", 40, 20),
    ("saturating", 60, 30),
    ("saturating", 120, 8),
    ("coupled", 120, 30),
]
_CHAINS, _DRAWS = 8, 3000
_NOISE_SD = 0.1


def family_case(kind: str, size: int, directions: int, seed: int = 0) -> Case:
    """Each direction saturates by itself, or all are coupled through a layer of soft hinges."""
    random = np.random.default_rng([seed, size, directions])
    rotation, outputs = ortho_group.rvs(size, random_state=random), 2 * directions
    units = directions if kind == "saturating" else outputs
    inner = random.normal(0, directions**-0.5, (units, directions))
    bias, outer = random.normal(0, 0.5, units), random.normal(0, units**-0.5, (outputs, units))

    def reduced(z: jax.Array) -> jax.Array:
        if kind == "saturating":
            return outer @ jnp.tanh(z + bias)
        return outer @ jax.nn.softplus(2 * (inner @ z + bias)) / 2

    truth = random.standard_normal(directions)
    y = np.asarray(reduced(truth)) + _NOISE_SD * random.standard_normal(outputs)

    def log_density(z: jax.Array) -> jax.Array:
        return -(jnp.sum(((reduced(z) - y) / _NOISE_SD) ** 2) + z @ z) / 2

    draws = _nuts(jax.random.key(seed), log_density, truth)
    free = random.standard_normal((len(draws), size - directions))
    problem = cesjax.Problem(
        lambda theta: reduced(rotation[:directions] @ theta),
        cesjax.Normal(np.zeros(size), 1),
        y,
        noise_sd=_NOISE_SD,
    )
    return Case(problem, np.hstack([draws, free]) @ rotation)


def _nuts(key: jax.Array, log_density: object, start: np.ndarray) -> np.ndarray:
    def chain(key: jax.Array) -> jax.Array:
        warmup = blackjax.window_adaptation(blackjax.nuts, log_density, target_acceptance_rate=0.9)
        (state, settings), _ = warmup.run(key, jnp.asarray(start), 500)
        step = blackjax.nuts(log_density, **settings).step

        def advance(state: object, key: jax.Array) -> tuple[object, jax.Array]:
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(advance, state, jax.random.split(key, _DRAWS))[1]

    draws = jax.jit(lambda keys: jax.lax.map(chain, keys))(jax.random.split(key, _CHAINS))
    if not (rhat := blackjax.diagnostics.potential_scale_reduction(draws).max()) < 1.01:
        raise RuntimeError(f"The reference chains have not mixed: R-hat is {rhat}.")
    return np.reshape(draws, (-1, len(start)))
