"""Random problems with a known posterior, of kinds that break emulators.

Two rotated coordinates of the parameters act through a hard map, whose posterior is found on a
grid. Any others act linearly, and their posterior is exact.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from scipy.stats import ortho_group

import cesjax
from benchmarks.cases import Case

_DRAWS = 20_000

# Each maps two coordinates, and constants c in (0, 1), to three outputs of order one.
_MAPS: dict[str, Callable[..., tuple]] = {
    "ridge": lambda x, y, c: (y - (0.3 + c[0]) * x**2, 0.1 * c[1] * x, 0 * x),
    "ring": lambda x, y, c: (x**2 + (0.5 + c[0]) * y**2, 0.1 * c[1] * x, 0 * x),
    "two modes": lambda x, y, c: (jnp.sqrt(0.3 + x**2), y + c[0] * x**2, 0.02 * c[1] * x),
    "many modes": lambda x, y, c: (jnp.sin((1.5 + c[0]) * x), y**2, 0.03 * c[1] * (x + y)),
    "discontinuity": lambda x, y, c: (x, y + (x > c[3]) * (0.1 + c[0]), c[1] * x * y),
    "unidentified": lambda x, y, c: (jnp.exp((0.3 + c[0] / 2) * x), c[1] * jnp.sin(x), 0 * y),
    "noisy": lambda x, y, c: (x + c[0] * jnp.tanh(y), y - c[1] * x**2 / 4, c[2] * x * y),
    "failing region": lambda x, y, c: (x + c[0] * jnp.tanh(y), y - c[1] * x**2 / 4, c[2] * x * y),
}
_KINDS = tuple(_MAPS)


class _Simulator(eqx.Module):
    rotation: np.ndarray
    mixing: np.ndarray
    constants: np.ndarray
    slopes: np.ndarray
    run_sd: np.ndarray
    kind: str = eqx.field(static=True)

    def hard(self, x: jax.Array, y: jax.Array) -> jax.Array:
        outputs = jnp.stack(_MAPS[self.kind](x, y, self.constants), axis=-1)
        fails = (self.kind == "failing region") & (x > self.constants[3])
        return jnp.where(jnp.asarray(fails)[..., None], jnp.nan, outputs)

    def __call__(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        z = self.rotation @ theta
        outputs = self.mixing @ jnp.concatenate([self.hard(z[0], z[1]), self.slopes * z[2:]])
        return outputs + self.run_sd * jax.random.normal(key, outputs.shape)


def generated_case(kind: str, seed: int, size: int) -> Case:
    random = np.random.default_rng([seed, _KINDS.index(kind), size])
    sd, truth = 10 ** random.uniform(-1.5, -0.7), random.standard_normal(size)
    if "modes" in kind:  # apart, rather than merged at the origin
        truth[0] = np.sign(truth[0]) * random.uniform(0.7, 1.6)
    constants = random.random(4)
    # The jump or the failures begin within the posterior, or a little outside it.
    constants[3] = truth[0] + sd * random.uniform(0, 6 if kind == "failing region" else 2)
    simulator = _Simulator(
        ortho_group.rvs(size, random_state=random),
        ortho_group.rvs(size + 1, random_state=random),
        constants,
        sd * 10 ** random.uniform(-0.5, 1.5, size - 2),
        np.asarray(sd * random.uniform(0.3, 1.2) * (kind == "noisy")),
        kind,
    )
    y = np.concatenate([simulator.hard(*truth[:2]), simulator.slopes * truth[2:]])
    y += sd * random.standard_normal(size + 1)

    axis, spacing = np.linspace(-5, 5, 1601, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    cost = np.sum(((simulator.hard(*grid.T) - y[:3]) / sd) ** 2, axis=1) + np.sum(grid**2, axis=1)
    hard = random.choice(grid, _DRAWS, p=softmax(-np.nan_to_num(cost, nan=np.inf) / 2))
    hard += spacing * random.uniform(-0.5, 0.5, hard.shape)
    variance = 1 / (1 + (simulator.slopes / sd) ** 2)
    mean = variance * simulator.slopes * y[3:] / sd**2
    linear = random.normal(mean, np.sqrt(variance), (_DRAWS, size - 2))

    prior = cesjax.Normal(np.zeros(size), 1)
    problem = cesjax.Problem(simulator, prior, simulator.mixing @ y, noise_sd=sd)
    return Case(problem, np.hstack([hard, linear]) @ simulator.rotation)
