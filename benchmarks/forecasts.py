"""Forecasts from `run` of the end of two real records: python -m benchmarks.forecasts

The reference is MCMC on the true model with the shorter record, pushed through that model.
"""

import argparse
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

import cesjax
from benchmarks import cases, published
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import Score, draws_of, score
from benchmarks.tables import print_table

saved = rows_of("forecasts")
DRAWS = 8000
_LEAST_SHARE = 1e-4  # of the variance: a principal axis with less is not scored


class Record(NamedTuple):
    problem: cesjax.Problem
    simulator: Callable
    ensemble: object  # for the reference's chains
    budget: int


def hymod() -> Record:
    simulator, prior, y = published.hymod_model()
    y = np.append(y[:-365], np.full(365, np.nan))
    problem = cesjax.Problem(simulator, prior, y, noise_sd=cesjax.LogNormal(np.log(10), 1))
    return Record(problem, simulator, cases.table("spotpy_hymod/reference_draws.csv")[:64, :5], 500)


def climate() -> Record:
    """The ocean's heat gain is left out too, since it ends with the record."""
    simulator, prior, y = published.climate_model()
    noise = 0.01 * linalg.toeplitz(0.5 ** np.arange(145))
    problem = cesjax.Problem(simulator, prior, np.append(y[:145], [np.nan] * 31), noise_cov=noise)
    ensemble = cesjax.calibrate(jax.random.key(0), problem, cesjax.GNKI()).ensemble
    return Record(problem, simulator, ensemble, 500)


RECORDS = {"hymod": hymod, "climate": climate}


@functools.cache
def with_reference(name: str) -> tuple[Record, np.ndarray, np.ndarray]:
    problem, simulator, ensemble, _ = record = RECORDS[name]()
    draws = cases.gold_standard(problem, ensemble, thin=30)
    parameters = problem.prior.unflatten(draws[:, : problem.prior.size])
    return record, draws, np.asarray(jax.jit(jax.vmap(simulator))(parameters))[:, ~problem.measured]


def _row(name: str, seed: int) -> list[object]:
    (record, parameters, outputs), key = with_reference(name), jax.random.key(seed)
    result, later = cesjax.run(key, record.problem, record.budget), ~record.problem.measured
    draws = result.forecast(key, DRAWS)[:, later]
    scores = [
        score(draws_of(result), parameters),
        score(draws, outputs, least_share=1),
        score(draws, outputs, _LEAST_SHARE),
    ]
    return [result.n_runs, result.check.grade, scores, result.emulator_share[later].max()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RECORDS, nargs="+", default=list(RECORDS))
    parser.add_argument("--seeds", type=int, default=2)
    options = parse_and_resume(parser)
    if not cases.available():
        return print(cases.MISSING)
    jax.config.update("jax_enable_x64", True)
    table = []
    for name in options.only:
        for seed in range(options.seeds):
            runs, grade, scores, share = saved(f"{name}, seed {seed}", _row, name, seed)
            table.append([name, seed, runs, grade, *(Score(*x) for x in scores), f"{share:.1%}"])
    header = ["record", "seed", "runs", "grade", "parameters", "each forecast", "with their axes"]
    print_table("forecasts", [*header, "greatest share of the emulator"], table)


if __name__ == "__main__":
    main()
