"""Constrained problems against rejection sampling: python -m benchmarks.constraints"""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import cesjax
from benchmarks.resuming import kept_reference, parse_and_resume, rows_of
from benchmarks.scoring import Score, draws_of, score
from benchmarks.tables import print_table

saved = rows_of("constraints")
_AT_ONCE, _BLOCKS = 100_000, 200


class Model(NamedTuple):
    simulator: Callable
    prior: dict
    constraint: Callable
    truth: dict  # which made the data
    sd: float


def _soil(p: dict) -> jax.Array:
    """A soil dries from its capacity towards its wilting point, which it can barely show."""
    return p["wilting"] + (p["capacity"] - p["wilting"]) * jnp.exp(-p["rate"] * np.arange(8.0))


def _mixture(p: dict) -> jax.Array:
    """The light that passes three absorbing pigments, at twelve wavelengths."""
    bands = np.exp(-((np.linspace(0, 4, 12)[:, None] - np.arange(1, 4)) ** 2))
    return jnp.exp(-2 * bands @ p["shares"])


MODELS = {
    "soil": Model(
        _soil,
        {
            "wilting": cesjax.Uniform(0, 0.5),
            "capacity": cesjax.Uniform(0, 0.5),
            "rate": cesjax.LogNormal(-1.5, 0.7),
        },
        lambda p: p["wilting"] < p["capacity"],
        {"wilting": 0.22, "capacity": 0.28, "rate": 0.3},
        0.025,
    ),
    # The best fit has shares that add up to over one, so the mode lies on the boundary.
    "pigments": Model(
        _mixture,
        {"shares": cesjax.Uniform(np.zeros(3), 1)},
        lambda p: p["shares"].sum() < 1,
        {"shares": np.array([0.5, 0.2, 0.4])},
        0.05,
    ),
}


def problem_of(model: Model, constrained: bool) -> cesjax.Problem:
    y = np.random.default_rng(0).normal(model.simulator(model.truth), model.sd)
    constraint = model.constraint if constrained else None
    return cesjax.Problem(model.simulator, model.prior, y, noise_sd=model.sd, constraint=constraint)


def rejection(model: Model) -> tuple[np.ndarray, float]:
    """Draws from the constrained posterior, and its log evidence."""
    problem, random = problem_of(model, False), np.random.default_rng(0)

    @jax.jit
    @jax.vmap
    def examine(latent: jax.Array) -> tuple[jax.Array, ...]:
        p = problem.prior.to_physical(latent)
        value = jax.scipy.stats.norm.logpdf(problem.y, model.simulator(p), model.sd).sum()
        return problem.prior.from_normal(latent), value, model.constraint(p)

    blocks = (random.standard_normal((_AT_ONCE, problem.prior.size)) for _ in range(_BLOCKS))
    draws, values, allowed = map(np.concatenate, zip(*map(examine, blocks)))
    draws, values = draws[allowed], values[allowed]
    kept = np.log(random.random(len(values))) < values - values.max()
    return draws[kept][:20_000], special.logsumexp(values) - np.log(len(values))


def attempt(name: str, seed: int) -> list[object]:
    exact, evidence = kept_reference(f"{name}, reference", rejection, MODELS[name])
    free, cut = (cesjax.run(jax.random.key(seed), problem_of(MODELS[name], x)) for x in (0, 1))
    row = [free.n_runs, cut.n_runs, score(draws_of(cut), np.array(exact)), cut.check.passed]
    print(name, f"seed {seed}:", *row, len(exact), "exact draws", file=sys.stderr, flush=True)
    return [*row, cut.log_evidence - evidence]


def summary(name: str, seeds: int) -> list[object]:
    rows = [saved(f"{name}, seed {seed}", attempt, name, seed) for seed in range(seeds)]
    free, cut, scores, passed, errors = map(np.array, zip(*rows))
    good = sum(Score(*x).matches and passes for x, passes in zip(scores, passed))
    runs = f"{np.median(free):.0f} and {np.median(cut):.0f}"
    return [name, runs, f"{good} of {seeds}", Score.worst(scores), f"{abs(errors).max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    options = parse_and_resume(parser)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    header = ["problem", "median runs, without and with", "match and pass", "worst error"]
    rows = [summary(name, options.seeds) for name in MODELS]
    print_table("constraints", [*header, "worst error of the log evidence"], rows)


if __name__ == "__main__":
    main()
