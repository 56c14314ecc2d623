"""The four experiments of Cleary et al., at the paper's sizes: python -m benchmarks.paper"""

import argparse
import dataclasses
import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import cesjax
from benchmarks.cases import gold_standard
from benchmarks.catalogue import DATA_KEY, KEY
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import Score, draws_of, score
from benchmarks.tables import print_table
from cesjax.cli.demo import RECIPES
from cesjax.models import Example, darcy, linear, lorenz63, lorenz96
from cesjax.models.averaging import averaged_example

saved = rows_of("paper")


def linear_experiment() -> None:
    problem, _, model = linear.example(DATA_KEY)
    recipe = RECIPES["linear"]
    exact = model.posterior(problem.y, 0.01 * np.eye(10), np.zeros(2), 100 * np.eye(2))
    reference = np.random.default_rng(0).multivariate_normal(*exact, 100_000)

    def row(members: int) -> list[object]:
        scores = []
        for key in jax.random.split(KEY, 5):
            calibration = recipe._replace(members=members).calibrate(key, problem)
            emulator = recipe.emulate(key, problem, calibration)
            draws = draws_of(recipe.sample(key, problem, emulator, calibration))
            scores.append((score(calibration.ensemble, reference), score(draws, reference)))
        medians = [Score(*np.median(column, axis=0)) for column in zip(*scores)]
        return [members, *map(str, medians), f"{sum(s.matches for _, s in scores)} of 5"]

    rows = [saved(f"linear, J = {members}", row, members) for members in (8, 16, 32, 64, 128)]
    print_table("linear", ["J", "EKS ensemble", "emulated posterior", "seeds that match"], rows)


def darcy_experiment() -> None:
    problem, truth, model = darcy.example(DATA_KEY)
    recipe = RECIPES["darcy"]
    calibrated = functools.cache(lambda j: recipe._replace(members=j).calibrate(KEY, problem))
    gold_draws = functools.cache(lambda: gold_standard(problem, calibrated(512).ensemble, thin=20))
    true_permeability = model.permeability(truth).ravel()[model.points]
    levels = np.median(problem.y), np.median(true_permeability)

    @jax.jit
    @jax.vmap
    def exceedances(theta: jax.Array) -> jax.Array:
        fields = model.pressure(theta), model.permeability(theta)
        return jnp.array([(field > level).sum() for field, level in zip(fields, levels)])

    def pushed(draws: np.ndarray) -> np.ndarray:
        return np.asarray(exceedances(draws[np.linspace(0, len(draws) - 1, 500).astype(int)])).T

    def row(name: str, members: int | None) -> list[object]:
        draws = gold = gold_draws()
        if members is not None:
            emulator = recipe.emulate(KEY, problem, calibrated(members))
            draws = draws_of(recipe.sample(KEY, problem, emulator, calibrated(members)))
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        cells: list[object] = [
            name,
            str(score(draws, gold)),
            np.sum((low < truth) & (truth < high)),
        ]
        for ours, theirs in zip(pushed(draws), pushed(gold)):
            with warnings.catch_warnings(action="ignore"):  # SciPy clips p to [0.001, 0.25]
                p_value = stats.anderson_ksamp([ours, theirs]).pvalue
            cells += [f"{ours.mean():.1f} ± {ours.std():.1f}", f"{p_value:.3f}"]
        return cells

    header = ["draws", "error", "truths in 95%", "pressure count", "p", "permeability count", "p"]
    sizes = {"gold standard": None, "J = 128": 128, "J = 512": 512}
    print_table(
        "darcy", header, [saved(f"darcy, {name}", row, name, j) for name, j in sizes.items()]
    )


def _moments(draws: np.ndarray) -> list[str]:
    return [f"{mean:.5g} ± {sd:.2g}" for mean, sd in zip(draws.mean(axis=0), draws.std(axis=0))]


def lorenz63_experiment() -> None:
    problem = lorenz63.example(DATA_KEY).problem
    recipe = RECIPES["lorenz63"]
    calibration = recipe.calibrate(KEY, problem)
    rows = [["EKS ensemble", "", "", *_moments(problem.prior.flatten(calibration.ensemble))]]

    @functools.cache
    def emulator(decorrelate: str) -> cesjax.emulators.Emulator | None:
        variant = recipe._replace(decorrelate=decorrelate)
        return None if decorrelate == "true model" else variant.emulate(KEY, problem, calibration)

    def row(name: str, misfit: str) -> list[str]:
        variant = recipe._replace(misfit=misfit or recipe.misfit)
        posterior = variant.sample(KEY, problem, emulator(name), calibration)
        return [name, misfit, f"{posterior.acceptance_rate:.0%}", *_moments(draws_of(posterior))]

    for pair in [*itertools.product(("none", "noise", "svd"), ("mean", "gp")), ("true model", "")]:
        rows.append(saved(f"lorenz63, {', '.join(pair)}", row, *pair))
    print_table("lorenz63", ["outputs", "misfit", "accepted", "r (28)", "b (2.667)"], rows)


def _lorenz96(authors_solver: bool = False) -> Example:
    example = lorenz96.example(DATA_KEY, snapshots=0.1)
    if not authors_solver:
        return example
    # RK45 at SciPy's default tolerances.
    model = dataclasses.replace(
        example.model,
        solver=diffrax.Dopri5(),
        stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
    )
    return averaged_example(DATA_KEY, model, example.problem.prior.named, example.truth, 400, 1)


def _implicit_row(example: Callable[[], Example], seed: int) -> list[object]:
    """The truth must be inside each central 99% interval.

    To agree with the ensemble, each mean must be within half an sd of it, and each sd within 0.67
    to 1.5 times.
    """
    (problem, truth, _), recipe, key = example(), RECIPES["lorenz96"], jax.random.key(seed)
    calibration = recipe.calibrate(key, problem)
    emulator, flatten = recipe.emulate(key, problem, calibration), problem.prior.flatten
    short = recipe._replace(thin=1).sample(key, problem, emulator, calibration)
    posterior = recipe.sample(key, problem, emulator, calibration)
    draws, members = draws_of(posterior), flatten(calibration.runs.last().parameters)
    low, high = np.quantile(draws, [0.005, 0.995], axis=0)
    holds = np.all((low < flatten(truth)) & (flatten(truth) < high))
    gaps = np.abs(draws.mean(axis=0) - members.mean(axis=0)) / draws.std(axis=0)
    ratios = draws.std(axis=0) / members.std(axis=0)
    gap = Score(gaps.max(), ratios.min(), ratios.max())
    rhats = [f"{flatten(x.rhat).max():.3f}" for x in (short, posterior)]
    return [seed, *_moments(draws), holds, str(gap), not gap.grossly_wrong, *rhats]


def lorenz96_experiment() -> None:
    example = functools.cache(_lorenz96)
    rows = [saved(f"lorenz96, seed {seed}", _implicit_row, example, seed) for seed in range(5)]
    header = ["seed", "h (1)", "F (10)", "c (10)", "b (10)", "holds the truth", "from the ensemble"]
    print_table("lorenz96", [*header, "agrees", "R-hat, 10⁵ steps", "R-hat, 10⁶ steps"], rows)


def _iterations_to_converge(example: Callable[[], Example], seed: int) -> int | None:
    """Every sixth ensemble is looked at.

    It has converged once the truth is within three of its sds, and the sds of h and b, which the
    data fix best, are within about three times the posterior's.
    """
    (problem, truth, _), calibration = example(), None
    true, method = np.asarray(problem.prior.to_latent(truth)), cesjax.EKS(max_step=0.25)
    for done in range(6, 55, 6):
        key = jax.random.key(seed)
        calibration = cesjax.calibrate(key, problem, method, iterations=6, resume=calibration)
        members = problem.prior.latent_rows(calibration.ensemble)
        mean, sd = members.mean(axis=0), members.std(axis=0)
        print(f"seed {seed}, iteration {done}: sds {sd.round(3)}", file=sys.stderr, flush=True)
        if np.all(np.abs(mean - true) < 3 * sd) and np.all(sd[[0, 3]] < [0.005, 0.1]):
            return done
    return None


def lorenz96_explicit() -> None:
    rows = []
    for solver in ("RK4", "RK45"):
        example = functools.cache(functools.partial(_lorenz96, solver == "RK45"))
        found = [
            saved(
                f"lorenz96_explicit, {solver}, seed {seed}", _iterations_to_converge, example, seed
            )
            for seed in range(5)
        ]
        rows.append(
            [solver, f"{sum(map(bool, found))} of 5", ", ".join(str(x or "–") for x in found)]
        )
    print_table("lorenz96_explicit", ["solver", "converges", "by iteration"], rows)


EXPERIMENTS = {
    "linear": linear_experiment,
    "darcy": darcy_experiment,
    "lorenz63": lorenz63_experiment,
    "lorenz96": lorenz96_experiment,
    "lorenz96_explicit": lorenz96_explicit,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=EXPERIMENTS, action="append")
    names = parse_and_resume(parser).only or EXPERIMENTS
    jax.config.update("jax_enable_x64", True)
    for name in names:
        start = time.perf_counter()
        print(f"\n## {name}", flush=True)
        EXPERIMENTS[name]()
        print(f"\n{time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
