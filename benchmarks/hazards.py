"""Random problems with a known posterior, which combine the things that break emulators.

Two rotated coordinates of the parameters act through a hard map, whose posterior is found on a
grid. The others act linearly, and their posterior is exact. Budgets are tight on purpose: a verdict
is only tested by wrong answers.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

import cesjax
from benchmarks.cases import Case
from cesjax import likelihoods

_DRAWS = 20_000
_AXIS, _SPACING = np.linspace(-4.5, 4.5, 1201, retstep=True)
_GRID = np.stack(np.meshgrid(_AXIS, _AXIS), axis=-1).reshape(-1, 2)
_SHAPES = ("smooth", "ridge", "ring", "modes", "many modes")
# The chance of each hazard. A problem has at least two, counting its shape and its layout.
_CHANCES = {
    "noise": 0.3,
    "roughness": 0.4,
    "jump": 0.35,
    "failing region": 0.25,
    "chance failures": 0.15,
    "misfit": 0.2,
}


class Layout(NamedTuple):
    """There are few, since each is compiled apart."""

    parameters: int
    outputs: int
    errors: str
    budgets: tuple[int, int]
    share: int  # of every twenty problems


LAYOUTS = [
    Layout(2, 3, "Gaussian", (48, 128), 5),
    Layout(2, 100, "unknown noise", (48, 128), 3),
    Layout(2, 9, "counts", (48, 128), 2),
    Layout(2, 9, "skewed, heavy and serial errors", (48, 128), 2),
    Layout(5, 6, "Gaussian", (64, 128), 5),
    Layout(12, 60, "unknown noise", (120, 199), 2),
    Layout(30, 60, "Gaussian", (264, 512), 1),
]


class Hazard(NamedTuple):
    case: Case
    budget: int
    names: list[str]


class _Simulator(eqx.Module):
    rotation: np.ndarray
    mixing: np.ndarray  # orthonormal columns
    slopes: np.ndarray
    shape: np.ndarray
    c: np.ndarray  # constants in (0, 1)
    ripple: np.ndarray  # its height and its wavenumber
    jump: np.ndarray  # its place and its height
    edge: np.ndarray  # of the failing region
    run_sd: np.ndarray
    failure_rate: np.ndarray
    sd: np.ndarray
    errors: str = eqx.field(static=True)

    def hard(self, x: jax.Array, y: jax.Array) -> jax.Array:
        c = self.c
        shapes = [
            lambda: (x + c[0] * jnp.tanh(y), y - c[1] * x**2 / 4, c[2] * x * y),
            lambda: (y - (0.3 + c[0]) * x**2, 0.1 * c[1] * x, 0 * x),
            lambda: (x**2 + (0.5 + c[0]) * y**2, 0.1 * c[1] * x, 0 * x),
            lambda: (jnp.sqrt(0.3 + x**2), y + c[0] * x**2, 0.02 * c[1] * x),
            lambda: (jnp.sin((1.5 + c[0]) * x), y**2, 0.03 * c[1] * (x + y)),
        ]
        first, second, third = jax.lax.switch(self.shape, shapes)
        first += self.ripple[0] * jnp.sin(self.ripple[1] * y)
        second += self.ripple[0] * jnp.sin(self.ripple[1] * x) + self.jump[1] * (x > self.jump[0])
        return jnp.where((y > self.edge)[..., None], jnp.nan, jnp.stack([first, second, third], -1))

    def __call__(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        z, (noise_key, failure_key) = self.rotation @ theta, jax.random.split(key)
        values = jnp.concatenate([self.hard(z[0], z[1]), self.slopes * z[2:]])
        outputs = self.mixing @ (values + self.run_sd * jax.random.normal(noise_key, values.shape))
        outputs = jnp.where(jax.random.uniform(failure_key) < self.failure_rate, jnp.nan, outputs)
        return self.linked(outputs)

    def linked(self, x: jax.Array) -> jax.Array:
        """In the domain of each likelihood, such that a change of `sd` is about its noise."""
        if self.errors == "counts":
            return jnp.concatenate(
                [jnp.exp(x[..., :6]) / self.sd**2, jax.nn.sigmoid(x[..., 6:])], -1
            )
        return x.at[..., 3:6].set(jnp.exp(x[..., 3:6])) if self.errors in _LAWS else x


Laws = tuple[tuple, list[np.ndarray], Callable[[np.ndarray], np.ndarray]]


def _counts(random: np.random.Generator, true: np.ndarray, sd: np.ndarray) -> Laws:
    """Three likelihoods, their data, and the log likelihood for rows of outputs, by SciPy."""
    size, trials = 1 / sd**2, int(4 / sd**2)

    def dists(g: np.ndarray) -> list:
        spread = stats.nbinom(size, size / (size + g[..., 3:6]))
        return [stats.poisson(g[..., :3]), spread, stats.binom(trials, g[..., 6:])]

    y = [dist.rvs(random_state=random) for dist in dists(true)]
    models = (
        likelihoods.Poisson(),
        likelihoods.NegativeBinomial(sd**2),
        likelihoods.Binomial(trials),
    )
    return models, y, lambda g: sum(dist.logpmf(x).sum(axis=1) for dist, x in zip(dists(g), y))


def _continuous(random: np.random.Generator, true: np.ndarray, sd: np.ndarray) -> Laws:
    serial = stats.multivariate_normal(cov=sd**2 * 0.6 ** abs(np.arange(3) - np.c_[:3]))
    heavy, skewed = stats.t(3, scale=sd), stats.lognorm(sd)
    y = [
        true[:3] + heavy.rvs(3, random),
        true[3:6] * skewed.rvs(3, random),
        true[6:] + serial.rvs(random_state=random),
    ]

    def log_likelihood(g: np.ndarray) -> np.ndarray:
        terms = heavy.logpdf(y[0] - g[:, :3]) + skewed.logpdf(y[1] / g[:, 3:6]) - np.log(g[:, 3:6])
        return terms.sum(axis=1) + serial.logpdf(y[2] - g[:, 6:])

    models = (
        likelihoods.StudentT(sd, 3),
        likelihoods.LogNormal(sd),
        likelihoods.Gaussian(sd, 0, 0.6),
    )
    return models, y, log_likelihood


_LAWS = {"counts": _counts, "skewed, heavy and serial errors": _continuous}


def layout_of(index: int) -> Layout:
    return [layout for layout in LAYOUTS for _ in range(layout.share)][index % 20]


def _kinds(index: int) -> tuple[np.random.Generator, int, list[str]]:
    """A problem's generator, its shape, and the names of its hazards."""
    random, layout = np.random.default_rng([13, index]), layout_of(index)
    shape, names = random.integers(len(_SHAPES)), []
    while len(names) < 2:
        names = [name for name, chance in _CHANCES.items() if random.random() < chance]
        names += [_SHAPES[shape]] * int(shape > 0) + [layout.errors] * (layout.errors != "Gaussian")
    return random, shape, names


def is_sound(index: int) -> bool:
    """Whether it deserves to pass, if the posterior is right."""
    return not {"misfit", "failing region"} & set(_kinds(index)[2])


def hazard(index: int) -> Hazard:
    (random, shape, names), layout = _kinds(index), layout_of(index)
    size = layout.parameters
    sd, truth = 10 ** random.uniform(-1.4, -0.7), random.standard_normal(size)
    truth[0] = np.sign(truth[0]) * random.uniform(0.5, 1.6)  # so that modes lie apart

    def size_of(name: str, low: float, high: float) -> np.ndarray:
        return np.asarray(np.exp(random.uniform(*np.log([low, high]))) * (name in names))

    axes = stats.ortho_group.rvs(layout.outputs, random_state=random)
    simulator = _Simulator(
        rotation=stats.ortho_group.rvs(size, random_state=random),
        mixing=axes[:, : size + 1],
        slopes=sd * 10 ** random.uniform(-0.5, 1.5, size - 2),
        shape=np.asarray(shape),
        c=random.random(3),
        ripple=np.array([sd * size_of("roughness", 1, 6), random.uniform(0.5, 3) / sd]),
        jump=np.array([truth[0] + sd * random.uniform(-1, 2), sd * size_of("jump", 2, 20)]),
        edge=np.asarray(truth[1] + sd * random.random() if "failing region" in names else np.inf),
        run_sd=sd * size_of("noise", 0.1, 1.2),
        failure_rate=size_of("chance failures", 0.05, 0.25),
        sd=np.asarray(sd),
        errors=layout.errors,
    )
    values = np.append(simulator.hard(*jnp.asarray(truth[:2])), simulator.slopes * truth[2:])
    values[2] += sd * size_of("misfit", 2, 10)
    prior, budget = cesjax.Normal(np.zeros(size), 1), int(random.integers(*layout.budgets))
    if layout.errors in _LAWS:
        true = np.asarray(simulator.linked(jnp.asarray(simulator.mixing @ values)))
        models, parts, log_likelihood = _LAWS[layout.errors](random, true, sd)
        joint = likelihoods.Joint(zip(np.arange(9).reshape(3, 3), models))
        problem = cesjax.Problem(simulator, prior, np.concatenate(parts), likelihood=joint)
        return Hazard(Case(problem, _on_grid(random, simulator, log_likelihood)), budget, names)

    # The data, along the axes: those that the simulator reaches, and then the others.
    y, unknown = sd * random.standard_normal(layout.outputs), layout.errors == "unknown noise"
    y[: size + 1] += values
    noise_sd = cesjax.LogNormal(np.log(sd), 1) if unknown else sd
    problem = cesjax.Problem(simulator, prior, axes @ y, noise_sd=noise_sd)
    return Hazard(Case(problem, _reference(random, simulator, y, sd, unknown)), budget, names)


def _hard_values(simulator: _Simulator) -> np.ndarray:
    return np.asarray(eqx.filter_jit(_Simulator.hard)(simulator, *_GRID.T))


def _jittered(random: np.random.Generator, points: np.ndarray) -> np.ndarray:
    return points + _SPACING * random.uniform(-0.5, 0.5, points.shape)


def _on_grid(
    random: np.random.Generator,
    simulator: _Simulator,
    log_likelihood: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    outputs = np.asarray(
        simulator.linked(jnp.asarray(_hard_values(simulator) @ simulator.mixing.T))
    )
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(log_likelihood(outputs) - np.sum(_GRID**2, axis=1) / 2, nan=-np.inf)
    return _jittered(random, random.choice(_GRID, _DRAWS, p=softmax(heights))) @ simulator.rotation


def _reference(
    random: np.random.Generator, simulator: _Simulator, y: np.ndarray, sd: float, unknown: bool
) -> np.ndarray:
    squares = np.sum((_hard_values(simulator) - y[:3]) ** 2, axis=1)
    near = squares < np.nanmin(squares) + 400 * sd**2  # the rest has no mass at any likely level
    grid, squares, slopes = _GRID[near], squares[near], simulator.slopes
    linear, rest = np.split(y[3:], [len(slopes)])

    def log_weights(level: float) -> np.ndarray:
        return -(squares / level**2 + np.sum(grid**2, axis=1)) / 2

    def log_evidence(level: float) -> float:
        variance = level**2 + slopes**2
        misfit = np.sum(linear**2 / variance + np.log(variance)) + rest @ rest / level**2
        return logsumexp(log_weights(level)) - misfit / 2 - (3 + len(rest)) * np.log(level)

    logs, step = np.linspace(-0.7, 1.1, 91, retstep=True) if unknown else (np.zeros(1), 0)
    shares = softmax([log_evidence(sd * np.exp(log)) - log**2 / 2 for log in logs])
    draws = []
    for log, count in zip(logs, random.multinomial(_DRAWS, shares)):
        level = sd * np.exp(log)
        hard = random.choice(grid, count, p=softmax(log_weights(level))) if count else grid[:0]
        hard = _jittered(random, hard)
        variance = 1 / (1 + (slopes / level) ** 2)
        easy = random.normal(
            variance * slopes * linear / level**2, variance**0.5, (count, len(slopes))
        )
        levels = level * np.exp(step * random.uniform(-0.5, 0.5, (count, int(unknown))))
        draws.append(np.hstack([np.hstack([hard, easy]) @ simulator.rotation, levels]))
    return np.vstack(draws)
