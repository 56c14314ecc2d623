"""Runs that each calibrator needs, and what its modifiers gain: python -m benchmarks.calibrators"""

import argparse

import jax
import numpy as np
from scipy import optimize, stats

import cesjax
from benchmarks.catalogue import DATA_KEY
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import print_table
from cesjax.io.descriptions import named
from cesjax.kalman import Calibrator
from cesjax.models import darcy, lorenz63, lorenz96
from cesjax.models.linear import Linear
from cesjax.stages.calibration import kalman_step
from cesjax.stages.runners import runner_for

saved = rows_of("calibrators")
SEEDS, ITERATIONS = range(3), 20
METHODS = [
    cesjax.EKS(),
    cesjax.EKS(implicit=True),
    cesjax.EKI(),
    cesjax.EKI("eks"),
    cesjax.EKI(1.0),
    cesjax.ETKI(),
    cesjax.ETKI(1.0),
    cesjax.Nesterov(cesjax.EKI("eks")),
    cesjax.Nesterov(cesjax.ETKI()),
    cesjax.Nesterov(cesjax.ETKI(1.0)),
    cesjax.Inflated(cesjax.ETKI()),
    cesjax.LocalisedEKI(),
    cesjax.GNKI(),
    cesjax.UKI(),
]


def runs_to_fit(problem: cesjax.Problem, method: Calibrator, members: int, seed: int) -> float:
    """Until the median member's chi-square is below twice the 99% point of the noise's.

    The factor of two allows for a simulator as noisy as the data.
    """
    start = np.random.default_rng(seed).standard_normal((members, problem.prior.size))
    state, runner = method.init(start), runner_for(problem)
    for iteration in range(ITERATIONS):
        run_key, step_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), iteration))
        made = runner.stream(
            run_key, np.asarray(state.ensemble), iteration, range(len(state.ensemble))
        )
        outputs = np.stack([outcome.output for outcome in made])
        with np.errstate(all="ignore"):
            residuals = problem.residuals(outputs)
            chi_square = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf)
        if np.median(chi_square) < 2 * stats.chi2.ppf(0.99, problem.y.size):
            return (iteration + 1) * len(outputs)
        state, _ = kalman_step(method, step_key, state, residuals)
    return np.inf


def costs() -> None:
    problems = {
        "Darcy, J = 32": (darcy.example(DATA_KEY).problem, 32),
        "Lorenz '63, J = 16": (lorenz63.example(DATA_KEY).problem, 16),
        "Lorenz '96, J = 16": (lorenz96.example(DATA_KEY, window=10, windows=63).problem, 16),
    }

    def cell(method: Calibrator, problem: cesjax.Problem, members: int) -> str:
        runs = sorted(runs_to_fit(problem, method, members, seed) for seed in SEEDS)
        return ", ".join("–" if np.isinf(count) else str(count) for count in runs)

    rows = [
        [f"`{named(method)}`"]
        + [saved(f"{name}, {named(method)}", cell, method, *x) for name, x in problems.items()]
        for method in METHODS
    ]
    print_table("calibrators", ["method", *problems], rows)


def _means(problem: cesjax.Problem, method: Calibrator, iterations: int) -> list[np.ndarray]:
    """Of the last ensemble, for five keys."""
    return [
        cesjax.calibrate(key, problem, method, members=30, iterations=iterations).ensemble.mean(0)
        for key in jax.random.split(DATA_KEY, 5)
    ]


def localisation() -> None:
    """The ensemble mean's distance from the posterior's, where the prior mean's is one."""
    random, size, rows = np.random.default_rng(0), 100, []
    blur = np.exp(-(np.subtract.outer(*[np.arange(size)] * 2) ** 2.0))
    few = random.standard_normal((size, 3)) @ random.standard_normal((3, size)) / 300**0.5
    for name, matrix in {"its neighbours": blur, "three sums of all": few}.items():
        model = Linear(matrix)
        y = model(random.standard_normal(size)) + 0.1 * random.standard_normal(size)
        exact, _ = model.posterior(y, 0.01 * np.eye(size), np.zeros(size), np.eye(size))
        problem = cesjax.Problem(model, cesjax.Normal(np.zeros(size), 1), y, noise_sd=0.1)
        rows.append([name])
        for method in (cesjax.EKI(0.1), cesjax.LocalisedEKI(0.1)):
            means = np.array(saved(f"{name}, {named(method)}", _means, problem, method, 10))
            error = np.median(np.linalg.norm(means - exact, axis=1)) / np.linalg.norm(exact)
            rows[-1].append(f"{error:.2f}")
    print_table("localisation", ["each output depends on", "`EKI`", "`LocalisedEKI`"], rows)


def acceleration() -> None:
    """The chi-square at the ensemble's mean after 20 small steps, less the least that it can be."""
    random, rows = np.random.default_rng(0), []
    model = Linear(random.standard_normal((30, 10)) * np.geomspace(1, 0.01, 10))
    y = model(random.standard_normal(10)) + 0.1 * random.standard_normal(30)
    problems = {
        "linear, p = 10": cesjax.Problem(model, cesjax.Normal(np.zeros(10), 1), y, noise_sd=0.1),
        "Darcy, prior sd 1": darcy.example(DATA_KEY, prior_sd=1.0).problem,
    }
    for name, problem in problems.items():
        residuals = jax.jit(lambda x, p=problem: p.residuals(p.simulator.function(x)))
        least = 2 * optimize.least_squares(residuals, np.zeros(10)).cost
        rows.append([name])
        for method in (cesjax.ETKI(0.05), cesjax.Nesterov(cesjax.ETKI(0.05))):
            means = np.array(saved(f"{name}, {named(method)}", _means, problem, method, 20))
            rows[-1].append(f"{np.median([np.sum(residuals(x) ** 2) for x in means]) - least:.2f}")
    print_table("acceleration", ["problem", "`ETKI(0.05)`", "with `Nesterov`"], rows)


def main() -> None:
    parts = {"localisation": localisation, "acceleration": acceleration, "costs": costs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    jax.config.update("jax_enable_x64", True)
    for name in parse_and_resume(parser).only:
        parts[name]()


if __name__ == "__main__":
    main()
