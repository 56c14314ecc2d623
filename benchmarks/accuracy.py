"""Runs, errors and honesty of cesjax.run with default settings: python -m benchmarks.accuracy"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks import cases, hazards, published
from benchmarks.catalogue import CATALOGUE
from benchmarks.generated import KINDS, generated_case
from benchmarks.resuming import parse_and_resume, saved
from benchmarks.scoring import Score, covers, draws_of, print_table, score
from cesjax.stages.misfit import best_fit

HAZARDS = 200


class Outcome(NamedTuple):
    runs: int
    batches: int
    passed: bool
    score: Score
    grade: str = "unreliable"
    covers: bool = False


def attempt(name: str, build: Callable[[], cases.Case], seed: int, budget: int) -> Outcome:
    """The case is built only if this row is not saved yet."""
    row = saved(f"{name}, budget {budget}, seed {seed}", _attempt, name, build, seed, budget)
    return Outcome(*row[:3], Score(*row[3]), *row[4:])


def _attempt(name: str, build: Callable[[], cases.Case], seed: int, budget: int) -> Outcome:
    case = build()
    try:
        result = cesjax.run(jax.random.key(seed), case.problem, budget)
    except cesjax.SimulatorError as refusal:  # nearly the whole prior fails: scored as wrong
        print(name, f"seed {seed}:", refusal, file=sys.stderr)
        return Outcome(len(refusal.runs), 1, False, Score(np.inf, 1, 1))
    draws, check = case.comparable(draws_of(result)), result.check
    error, holds = score(draws, case.reference), covers(draws, case.reference) >= 0.75
    outcome = Outcome(result.n_runs, result.n_batches, check.passed, error, check.grade, holds)
    kinds = [fault.kind for fault in check.faults]
    print(name, f"seed {seed}:", *outcome, *kinds, file=sys.stderr, flush=True)
    return outcome


HEADER = [
    "problem",
    "tries",
    "median runs",
    "most batches",
    "match",
    "match and pass",
    "grossly wrong",
    "passed and grossly wrong",
    "worst mean, sd",
]


def summary(name: str, outcomes: list[Outcome]) -> list[object]:
    runs, batches, passed, scores, *_ = map(np.array, zip(*outcomes))
    matches = np.array([outcome.score.matches for outcome in outcomes])
    wrong = np.array([outcome.score.grossly_wrong for outcome in outcomes])
    counts = [int(x.sum()) for x in (matches, matches & passed, wrong, wrong & passed)]
    worst = Score(scores[:, 0].max(), scores[:, 1].min(), scores[:, 2].max())
    return [name, len(outcomes), f"{np.median(runs):.0f}", batches.max(), *counts, worst]


def reference_problems(names: list[str], seeds: int) -> None:
    rows = []
    for name in names:
        entry = CATALOGUE[name]
        if entry.public and not cases.available():
            print(name, cases.MISSING, file=sys.stderr)
            continue
        case = cache(entry.build)
        rows.append(summary(name, [attempt(name, case, s, entry.budget) for s in range(seeds)]))
        jax.clear_caches()
    if rows:
        print_table(HEADER, rows)


def boehm() -> None:
    """It has no reference posterior. It should find the best fit, or else fail its check."""
    if not cases.available():
        return print(cases.MISSING)

    def row() -> list[object]:
        result = cesjax.run(jax.random.key(0), published.boehm(), 3000)
        fit = best_fit(result.problem, result.runs)
        best = f"{result.problem.likelihood.log_prob(fit.outputs, fit.nuisance.mode):.1f}"
        return [result.n_runs, result.n_batches, best, published.BOEHM_BEST, bool(result.check)]

    header = ["runs", "batches", "best log likelihood", "published", "passed"]
    print_table(header, [saved("boehm", row)])


def verdicts() -> None:
    """On problems that combine hazards. The check's limits were set on those from 1,000 on."""
    outcomes, sound = [], []
    for index in sorted(range(HAZARDS), key=lambda i: hazards.LAYOUTS.index(hazards.layout_of(i))):
        case, budget, names = hazards.hazard(index)
        outcomes.append(attempt(", ".join(["hazard", *names]), lambda c=case: c, index, budget))
        sound.append(not {"misfit", "failing region"} & set(names))
    rows = []
    for grade in ("accurate", "cautious", "unreliable"):
        counts = [
            (1, x.score.matches, x.score.matches and is_sound, x.covers, x.score.grossly_wrong)
            for x, is_sound in zip(outcomes, sound)
            if x.grade == grade
        ]
        rows.append([grade, *np.sum(counts, axis=0)])
    header = ["grade", "results", "match", "of which sound", "cover", "grossly wrong"]
    print_table(header, rows)


def generated_problems() -> None:
    """Eight with two parameters and five with five, of each kind."""
    rows, everything = [], []
    for kind in KINDS:
        budget = 500 if kind == "noisy" else 250
        outcomes = [
            attempt(kind, partial(generated_case, kind, seed, 2 if seed < 8 else 5), seed, budget)
            for seed in range(13)
        ]
        rows.append(summary(kind, outcomes))
        everything += outcomes
    print_table(HEADER, [*rows, summary("all", everything)])


def coverage(counts: bool, data_sets: int = 100) -> None:
    """A damped oscillation with its parameters drawn from their prior, or counts of it."""
    times, random = np.linspace(0.2, 3, 10), np.random.default_rng(0)
    prior = {
        "amplitude": cesjax.LogNormal(0, 0.4),
        "decay": cesjax.LogNormal(-0.7, 0.5),
        "frequency": cesjax.Uniform(1, 3),
    }

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        wave = p["amplitude"] * jnp.exp(-p["decay"] * times) * jnp.cos(p["frequency"] * times)
        return 20 * jnp.exp(wave) if counts else wave

    def row(seed: int, problem: cesjax.Problem, truth: list[float]) -> tuple[np.ndarray, bool]:
        result = cesjax.run(jax.random.key(seed), problem)
        return np.mean(draws_of(result) < truth, axis=0), result.check.passed

    ranks, passed, name = [], 0, "count_coverage" if counts else "coverage"
    for seed in range(data_sets):
        truth = [random.lognormal(0, 0.4), random.lognormal(-0.7, 0.5), random.uniform(1, 3)]
        true = np.asarray(simulator(dict(zip(prior, truth))))
        y = random.poisson(true) if counts else random.normal(true, 0.05)
        noise = {"likelihood": cesjax.likelihoods.Poisson()} if counts else {"noise_sd": 0.05}
        problem = cesjax.Problem(simulator, prior, y, **noise)
        rank, passes = saved(f"{name}, seed {seed}", row, seed, problem, truth)
        ranks.append(rank)
        passed += passes
    rows = [
        [f"{level:.0%}", f"± {2 * np.sqrt(level * (1 - level) / data_sets):.0%}"]
        + [f"{share:.0%}" for share in np.mean(np.abs(np.array(ranks) - 0.5) < level / 2, axis=0)]
        for level in (0.5, 0.9)
    ]
    print_table(["interval", "two standard errors", *prior], rows)
    print(f"\n{passed} of {data_sets} passed their check; all are counted.")


PARTS = {
    "boehm": boehm,
    "generated": generated_problems,
    "hazards": verdicts,
    "coverage": lambda: coverage(counts=False),
    "count_coverage": lambda: coverage(counts=True),
}


def main() -> None:
    parts = [*CATALOGUE, *PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--seeds", type=int, default=5, help="for each reference problem")
    options = parse_and_resume(parser, "accuracy")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    reference_problems([name for name in options.only if name in CATALOGUE], options.seeds)
    for name in options.only:
        if name in PARTS:
            PARTS[name]()


if __name__ == "__main__":
    main()
