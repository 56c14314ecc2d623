"""Whether forecasts of measurements hold: python -m benchmarks.measurements"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import cesjax
from benchmarks import cases, published
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import print_table
from cesjax import likelihoods

saved = rows_of("measurements")

TIMES = np.linspace(0, 3, 60)
IS_HELD_OUT = (TIMES > 2.3) | (abs(TIMES - 1) < 0.2) | (np.arange(60) % 7 == 3)
PRIOR = cesjax.Normal(np.zeros(2), 1)
_SD, _COV = cesjax.LogNormal(0, 0.4), linalg.toeplitz(0.8 ** np.arange(60))
_PERSISTENT = cesjax.Uniform(0.3, 0.9)
NOISES: dict[str, dict[str, Any]] = {
    "an unknown `noise_sd`": {"noise_sd": _SD},
    "`noise_cov`": {"noise_cov": _COV},
    "`Gaussian`, relative and autocorrelated": {
        "likelihood": likelihoods.Gaussian(_SD, 0.05, _PERSISTENT)
    },
    "`StudentT`, autocorrelated": {"likelihood": likelihoods.StudentT(_SD, 4, 0, _PERSISTENT)},
    "`Correlated`": {"likelihood": likelihoods.Correlated(TIMES, _SD, 0.5, 0.3)},
    "`LogNormal`": {"likelihood": likelihoods.LogNormal(0.1)},
    "`Poisson`": {"likelihood": likelihoods.Poisson()},
    "`NegativeBinomial`": {"likelihood": likelihoods.NegativeBinomial(0.1)},
    "`Binomial`": {"likelihood": likelihoods.Binomial(20)},
    "`Joint`": {
        "likelihood": likelihoods.Joint(
            [(range(30), likelihoods.Gaussian(1, 0, 0.7)), (range(30, 60), likelihoods.Poisson())]
        )
    },
}


def _curve(x: Any) -> jax.Array:
    return 20 * jnp.exp(0.2 * x[0] - 0.4 * jnp.exp(0.3 * x[1]) * TIMES)


def _share(x: Any) -> jax.Array:
    return _curve(x) / (15 + _curve(x))


def _data(name: str, random: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Drawn here, and not by the likelihoods that are being tested."""
    g, sd, rho = np.asarray(_curve(x)), random.lognormal(0, 0.4), random.uniform(0.3, 0.9)

    def serial(z: np.ndarray, rho: float) -> np.ndarray:
        return signal.lfilter([1], [1, -rho], np.append(z[0], (1 - rho**2) ** 0.5 * z[1:]))

    z, a = random.standard_normal(60), 3**0.5 * abs(TIMES - TIMES[:, None]) / 0.5
    draws = [
        g + sd * z,
        g + serial(z, 0.8),
        g + (sd + 0.05 * g) * serial(z, rho),
        g + sd * serial(random.standard_t(4, 60), rho),
        g + np.linalg.cholesky(sd**2 * (1 + a) * np.exp(-a) + 0.09 * np.eye(60)) @ z,
        g * np.exp(0.1 * z),
        random.poisson(g),
        random.poisson(g * random.gamma(10, 0.1, 60)),
        random.binomial(20, np.asarray(_share(x))),
        np.append((g + serial(z, 0.7))[:30], random.poisson(g[30:])),
    ]
    return draws[list(NOISES).index(name)]


def _coverage(name: str, truths: int) -> list[float]:
    random, rows = np.random.default_rng(list(NOISES).index(name)), []
    for seed in range(truths):
        y = _data(name, random, random.standard_normal(2))
        simulator = _share if name == "`Binomial`" else _curve
        problem = cesjax.Problem(simulator, PRIOR, np.where(IS_HELD_OUT, np.nan, y), **NOISES[name])
        result = cesjax.run(key := jax.random.key(seed), problem)
        draws, new = result.predictive(key)[:, IS_HELD_OUT], y[IS_HELD_OUT]
        ranks = np.mean((draws < new) + random.random(len(new)) * (draws == new), axis=0)
        rows.append(np.mean(abs(ranks - 0.5) < 0.45))
    return [np.mean(rows), np.std(rows) / truths**0.5]


def made_up(truths: int = 100) -> None:
    found = {name: saved(f"{name}, {truths} truths", _coverage, name, truths) for name in NOISES}
    table = [[name, "{:.1%} ± {:.1%}".format(*holds)] for name, holds in found.items()]
    print_table("measurements", ["noise", "90% intervals hold"], table)


def _well(is_correlated: bool, seed: int) -> list[object]:
    simulator, prior, heads = published.well_model("2016-01-01")
    y = {day: head if day < "2005" else np.nan for day, head in heads.items()}
    level, days = cesjax.LogNormal(np.log(0.1), 1), np.array(list(y), "datetime64[D]").astype(float)
    process = likelihoods.Correlated(days, level, cesjax.LogNormal(np.log(50), 1), level)
    noise = {"likelihood": process} if is_correlated else {"noise_sd": level}
    result = cesjax.run(jax.random.key(seed), cesjax.Problem(simulator, prior, y, **noise))
    return [result.n_runs, result.forecast_check.grade, result.contradicts, *result.score(heads)]


def well(seeds: int = 3) -> None:
    if not cases.available():
        return print(cases.MISSING)
    table = []
    for name, is_correlated in ("white", False), ("`Correlated`", True):
        for seed in range(seeds):
            row = saved(f"well, {name}, seed {seed}", _well, is_correlated, seed)
            runs, grade, contradicts, _, coverage, width, crps, density, _ = row
            figures = f"{coverage:.1%}", f"{width:.3f}", f"{crps:.4f}", f"{density:.0f}"
            table.append([name, runs, grade, " and ".join(contradicts) or "–", *figures])
    header = ["noise", "runs", "forecasts", "the data contradict", "90% intervals hold"]
    print_table("well", [*header, "width, m", "CRPS, m", "log density"], table)


PARTS = {"well": well, "likelihoods": made_up}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    options = parse_and_resume(parser)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        PARTS[name]()


if __name__ == "__main__":
    main()
