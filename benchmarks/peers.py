"""Runs that other tools need to match the same references: python -m benchmarks.peers

ES-MDA and emcee get the cheapest setting, from a ladder, that matches in four seeds of five. That
choice uses the reference, which a user would not have, so it flatters them. PyVBMC stops by itself.
"""

import argparse
import itertools
import sys
from collections.abc import Callable

import emcee
import jax
import numpy as np
from iterative_ensemble_smoother import ESMDA
from pyvbmc import VBMC

from benchmarks import cases, scorecard
from benchmarks.catalogue import CATALOGUE
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import Score, score
from benchmarks.tables import print_table

saved = rows_of("peers")
PROBLEMS = ["lotka_volterra", "Misra1a", "BoxBOD", "Rat43", "darcy", "two_modes"]
FOR_PYVBMC = [*PROBLEMS, "hymod", "climate", "influenza", "sir", "outliers"]
SEEDS = range(5)
WALKERS = 32
Residuals = Callable[[np.ndarray], np.ndarray]


def esmda(residuals: Residuals, size: int, members: int, steps: int, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    ensemble = random.standard_normal((members, size))
    width = residuals(ensemble[:1]).shape[1]
    # Falling inflation, the usual choice for a nonlinear model.
    smoother = ESMDA(np.ones(width), np.zeros(width), np.geomspace(1e3, 1, steps), random)
    for _ in range(steps):
        smoother.prepare_assimilation(Y=residuals(ensemble).T, truncation=1.0)
        ensemble = smoother.assimilate_batch(X=ensemble.T).T
    return ensemble


def walkers(
    residuals: Residuals, size: int, move: emcee.moves.Move, seed: int
) -> emcee.EnsembleSampler:
    """Started from eight steps of ES-MDA, since walkers from the prior get stranded."""

    def log_density(u: np.ndarray) -> np.ndarray:
        return -(np.sum(residuals(u) ** 2, axis=1) + np.sum(u**2, axis=1)) / 2

    sampler = emcee.EnsembleSampler(WALKERS, size, log_density, moves=move, vectorize=True)
    start = esmda(residuals, size, WALKERS, 8, seed)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(seed).get_state()), 16)
    return sampler


def compare(name: str) -> list[object]:
    problem, reference, _ = CATALOGUE[name].build()
    prior = problem.prior
    simulate = jax.jit(jax.vmap(lambda u: problem.simulator.function(prior.to_physical(u))))

    def residuals(latent: np.ndarray) -> np.ndarray:
        blocks = np.resize(latent, (-(-len(latent) // 16), 16, prior.size))
        outputs = np.concatenate([simulate(block) for block in blocks])[: len(latent)]
        return np.nan_to_num(problem.residuals(outputs), nan=1e6)

    def verdict(runs: int, batches: int, draws: list[np.ndarray]) -> tuple[bool, str]:
        scores = [score(prior.physical_values(x), reference) for x in draws]
        matches = sum(s.matches for s in scores) >= 4
        cost = f"{runs:,} / {batches:,} / {Score(*np.median(scores, axis=0))}"
        return matches, cost if matches else f"no match at {cost}"

    for members, steps in sorted(itertools.product([64, 256, 1024], [4, 16]), key=np.prod):
        draws = [esmda(residuals, prior.size, members, steps, seed) for seed in SEEDS]
        matches, smoothed = verdict(members * steps, steps, draws)
        if matches:
            break
    moves = emcee.moves.DEMove(), emcee.moves.StretchMove()
    teams = [[walkers(residuals, prior.size, move, seed) for seed in SEEDS] for move in moves]
    for steps, samplers in itertools.product(2 ** np.arange(5, 12), teams):
        for sampler in samplers:
            sampler.run_mcmc(None, steps - sampler.iteration)
        draws = [sampler.get_chain(discard=steps // 2, flat=True) for sampler in samplers]
        matches, walked = verdict(WALKERS * (steps + 9), 2 * steps + 9, draws)
        if matches:
            break
    return [name, smoothed, walked]


def pyvbmc(name: str) -> list[object]:
    """In the latent coordinates, with the prior's central 68% as its plausible box."""
    problem, reference, comparable = CATALOGUE[name].build()
    prior, unknowns = problem.prior, problem.unknowns

    @jax.jit
    def log_density(u: jax.Array) -> jax.Array:
        outputs = problem.simulator.function(prior.to_physical(u[: prior.size]))
        return problem.likelihood.log_prob(outputs, u[prior.size :]) - u @ u / 2

    def target(u: np.ndarray) -> float:
        return float(np.nan_to_num(log_density(u.ravel()), nan=-1e12, neginf=-1e12))

    runs, scores, one = [], [], np.ones((1, unknowns.size))
    for seed in range(3):
        np.random.seed(seed)
        fit = VBMC(
            target, 0 * one, -np.inf * one, np.inf * one, -one, one, options={"display": "off"}
        )
        try:
            posterior, report = fit.optimize()
        except np.linalg.LinAlgError as error:  # it counts as no match
            print(name, f"seed {seed}:", error, file=sys.stderr, flush=True)
            continue
        draws = unknowns.physical_values(posterior.sample(8000)[0])
        runs.append(report["func_count"])
        scores.append(score(comparable(draws), reference))
        print(name, f"seed {seed}:", runs[-1], scores[-1], file=sys.stderr, flush=True)
    if not scores:
        return [name, "", "0 of 3", ""]
    matches = sum(found.matches for found in scores)
    return [
        name,
        f"{np.median(runs):.0f}",
        f"{matches} of 3",
        str(Score(*np.median(scores, axis=0))),
    ]


def _our_median_runs(name: str) -> int:
    return round(np.median([outcome.runs for outcome in scorecard.outcomes_of(name, len(SEEDS))]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=FOR_PYVBMC, nargs="+", default=FOR_PYVBMC)
    parser.add_argument("--tools", choices=["all", "ensembles", "pyvbmc"], default="all")
    jax.config.update("jax_enable_x64", True)
    options = parse_and_resume(parser)
    names = options.only
    if not cases.available():
        print(cases.MISSING)
        names = [name for name in names if not CATALOGUE[name].public]
    if options.tools != "pyvbmc":
        rows = [saved(f"ensembles, {name}", compare, name) for name in names if name in PROBLEMS]
        rows = [[CATALOGUE[name].title, *cells] for name, *cells in rows]
        print_table("ensemble_peers", ["problem", "ES-MDA", "emcee"], rows)
    if options.tools != "ensembles":
        rows = [saved(f"PyVBMC, {name}", pyvbmc, name) for name in names]
        rows = [[CATALOGUE[name].title, *cells, _our_median_runs(name)] for name, *cells in rows]
        header = ["problem", "PyVBMC's median runs", "match", "median error", "our median runs"]
        print_table("pyvbmc", header, rows)


if __name__ == "__main__":
    main()
