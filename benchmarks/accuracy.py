"""Runs, errors and honesty of cesjax.run: python -m benchmarks.accuracy"""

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
from benchmarks.catalogue import CATALOGUE, TABLES
from benchmarks.generated import KINDS, generated_case
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import Score, covers, draws_of, score
from benchmarks.tables import print_table
from cesjax.stages.misfit import best_fit

saved = rows_of("accuracy")
SEEDS, HAZARDS = 5, 200


class Outcome(NamedTuple):
    runs: int
    batches: int
    passed: bool
    score: Score
    grade: str = "unreliable"
    covers: bool = False
    unknowns: str = ""  # the parameters, plus those of the likelihood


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
    sizes = filter(None, [case.problem.prior.size, case.problem.likelihood.nuisance_size])
    cost, unknowns = (result.n_runs, result.n_batches), " + ".join(map(str, sizes))
    outcome = Outcome(*cost, check.passed, error, check.grade, holds, unknowns)
    kinds = [fault.kind for fault in check.faults]
    print(name, f"seed {seed}:", *outcome, *kinds, file=sys.stderr, flush=True)
    return outcome


HEADER = [
    "problem",
    "unknowns",
    "budget",
    "median runs",
    "most batches",
    "match",
    "match and pass",
    "worst error",
]


def median_runs(outcomes: list[Outcome]) -> int:
    return round(np.median([outcome.runs for outcome in outcomes]))


def summary(title: str, budget: int, outcomes: list[Outcome]) -> list[object]:
    matches = [outcome for outcome in outcomes if outcome.score.matches]
    counts = (f"{n} of {len(outcomes)}" for n in (len(matches), sum(x.passed for x in matches)))
    cost = median_runs(outcomes), max(outcome.batches for outcome in outcomes)
    worst = Score.worst([outcome.score for outcome in outcomes])
    return [title, outcomes[0].unknowns, budget, *cost, *counts, worst]


def outcomes_of(name: str, seeds: int = SEEDS) -> list[Outcome]:
    entry = CATALOGUE[name]
    case = cache(entry.build)
    return [attempt(name, case, seed, entry.budget) for seed in range(seeds)]


def reference_problems(table: str, names: list[str], seeds: int) -> None:
    rows = []
    for name in names:
        entry = CATALOGUE[name]
        if entry.public and not cases.available():
            print(name, cases.MISSING, file=sys.stderr)
            continue
        rows.append(summary(entry.title, entry.budget, outcomes_of(name, seeds)))
        jax.clear_caches()
    if rows:
        print_table(table, HEADER, rows)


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
    print_table("boehm", header, [saved("boehm", row)])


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
        worst = max(x.score.mean for x in outcomes if x.grade == grade)
        rows.append([grade, *np.sum(counts, axis=0), f"{worst:.2f}" if worst < np.inf else "–"])
    header = ["grade", "results", "match", "of which sound", "cover", "grossly wrong", "worst mean"]
    print_table("hazards", header, rows)


def generated_problems() -> None:
    """Eight with two parameters and five with five, of each kind."""
    rows = []
    for kind in KINDS:
        budget = 500 if kind == "noisy" else 250
        outcomes = [
            attempt(kind, partial(generated_case, kind, seed, 2 if seed < 8 else 5), seed, budget)
            for seed in range(13)
        ]
        rows.append(summary(kind, budget, outcomes))
    print_table(None, HEADER, rows)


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
    header = ["interval", "two standard errors", *prior, "passed"]
    print_table(name if counts else None, header, [[*row, passed] for row in rows])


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
    in_manual = [name for name in parts if name not in ("generated", "coverage")]
    parser.add_argument("--only", choices=parts, nargs="+", default=in_manual)
    parser.add_argument("--seeds", type=int, default=SEEDS, help="for each reference problem")
    options = parse_and_resume(parser)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    for table, entries in TABLES.items():
        reference_problems(table, [x for x in entries if x in options.only], options.seeds)
    for name in options.only:
        if name in PARTS:
            PARTS[name]()


if __name__ == "__main__":
    main()
