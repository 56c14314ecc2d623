"""Closure on finished ensembles: python -m benchmarks.ensembles

A run that is left out, plus noise, serves as the data. The intervals should then hold its
parameters, and those of its outputs that were not observed.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import cesjax
from benchmarks import cases
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.scoring import draws_of
from benchmarks.tables import print_table
from cesjax.adaptive.measurements import crps

saved = rows_of("ensembles")


class Ensemble(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    parameters: np.ndarray
    outputs: np.ndarray
    true_parameters: np.ndarray
    true_outputs: np.ndarray
    noise_sd: np.ndarray
    observed: np.ndarray


def jetscape() -> Ensemble:
    data = np.load(cases.folder() / "jetscape_pbpb/data.npz")
    order = np.random.default_rng(0).permutation(len(data["x_validation"]))
    design = (data[name] for name in ("lower", "upper", "x", "g"))
    truths = data["x_validation"][order], data["g_validation"][order]
    return Ensemble(*design, *truths, data["noise_sd"], data["observed"])


def flyer() -> Ensemble:
    """The third shot is forecast from the other two."""
    data = np.load(cases.folder() / "al5083_flyer/data.npz")
    x, g = data["x"], data["g"]
    left, kept = np.split(np.random.default_rng(0).permutation(len(x)), [100])
    design = data["lower"], data["upper"], x[kept], g[kept]
    return Ensemble(*design, x[left], g[left], data["noise_sd"], np.arange(12) < 8)


Draws = tuple[np.ndarray, np.ndarray, str]  # of the parameters and of the outputs, and the grade


def data_of(ensemble: Ensemble, index: int) -> np.ndarray:
    y = np.random.default_rng(index).normal(ensemble.true_outputs[index], ensemble.noise_sd)
    return np.where(ensemble.observed, y, np.nan)


def problem_of(ensemble: Ensemble, y: np.ndarray) -> cesjax.Problem:
    prior = cesjax.Uniform(ensemble.lower, ensemble.upper)
    return cesjax.Problem(None, prior, y, noise_sd=ensemble.noise_sd)


def ours(ensemble: Ensemble, y: np.ndarray, seed: int) -> Draws:
    key, runs = jax.random.key(seed), (ensemble.parameters, ensemble.outputs)
    result = cesjax.from_runs(key, problem_of(ensemble, y), *runs)
    print(*(f"{x.kind} {x.value:.2g}" for x in result.check.faults), sep=", ", file=sys.stderr)
    return draws_of(result), result.forecast(key, 2000), result.check.grade


def surmise(ensemble: Ensemble, y: np.ndarray, seed: int) -> Draws:
    """Its emulator of principal components, and its tempered Langevin sampler. It gives no verdict.

    The emulator is fitted once for each ensemble, so the median time leaves that out.
    """
    import surmise
    from surmise.calibration import calibrator

    surmise.set_RNG(random := np.random.default_rng(seed))
    low, high, observed = ensemble.lower, ensemble.upper, ensemble.observed
    outputs, unit = np.arange(len(y))[:, None], ensemble.noise_sd  # it refuses small variances

    class UnitCube:
        def lpdf(theta: np.ndarray) -> np.ndarray:
            return np.where(((theta > 0) & (theta < 1)).all(axis=1), 0, -np.inf)[:, None]

        def rnd(count: int) -> np.ndarray:
            return random.random((count, len(low)))

    chains = {"nTemperatures": 8, "maxTemperature": 30, "nChains": 16, "samplesPerChain": 600}
    settings = {"sampler": "PTLMC", "nSamples": 2000, "theta0": None, "verbose": False} | chains
    # It has gradients only if every output has a datum. So the forecasts get a very vague one.
    values = np.where(observed, y, ensemble.outputs.mean(axis=0)) / unit
    data = outputs, values, np.where(observed, 1, _VAGUE)
    fit = calibrator(*data, UnitCube, settings, _surmise_emulator(ensemble), "directbayeswoodbury")
    return low + (high - low) * fit.theta.rnd(2000), fit.predict(outputs).rnd(2000) * unit, "none"


_COMPONENTS = 16
_VAGUE = 9e5  # in noise variances: about the most that surmise takes
_EMULATORS: dict[int, object] = {}


def _surmise_emulator(ensemble: Ensemble) -> object:
    from surmise.emulation import emulator

    if (size := ensemble.outputs.size) not in _EMULATORS:
        cube = (ensemble.parameters - ensemble.lower) / (ensemble.upper - ensemble.lower)
        places, start = np.arange(len(ensemble.observed))[:, None], time.perf_counter()
        # By default it keeps all of JETSCAPE's 123 components, and is still fitting after 12 min.
        squares = np.linalg.svdvals(stats.zscore(ensemble.outputs)) ** 2
        cut = {"epsilonPC": 1.001 * squares[_COMPONENTS]} if len(squares) > _COMPONENTS else {}
        values = (ensemble.outputs / ensemble.noise_sd).T
        _EMULATORS[size] = fit = emulator(places, cube, values, method="PCGPwM", args=cut)
        # Its likelihood predicts the whole design again at each call, which we spare it.
        predict, design = fit.predict, fit.predict(places)
        fit.predict = lambda x, theta=None, args=None: (
            design if theta is None else predict(x, theta, args)
        )
        print(f"surmise's fit took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
    return _EMULATORS[size]


TOOLS: dict[str, Callable[[Ensemble, np.ndarray, int], Draws]] = {
    "cesjax": ours,
    "surmise": surmise,
}
ENSEMBLES = {"jetscape_pbpb": jetscape, "al5083_flyer": flyer}


def scores(draws: np.ndarray, truth: np.ndarray, prior: np.ndarray) -> list[np.ndarray]:
    """Whether each 90% interval holds, its width over the prior's, and the CRPS of both."""
    (low, high), (least, most) = (np.quantile(x, [0.05, 0.95], axis=0) for x in (draws, prior))
    holds = (low <= truth) & (truth <= high)
    return [holds, (high - low) / (most - least), crps(draws, truth), crps(prior, truth)]


def closure(tool: str, ensemble: Ensemble, index: int) -> list[object]:
    unobserved, truth = ~ensemble.observed, ensemble.true_outputs[index]
    y, start = data_of(ensemble, index), time.perf_counter()
    parameters, outputs, grade = TOOLS[tool](ensemble, y, index)
    return [
        scores(parameters, ensemble.true_parameters[index], ensemble.parameters),
        scores(outputs[:, unobserved], truth[unobserved], ensemble.outputs[:, unobserved]),
        grade,
        time.perf_counter() - start,
    ]


def _cell(found: tuple) -> str:
    holds, width, ours, priors = np.mean(found, axis=0)
    return f"{holds.mean():.2f} / {width.mean():.2f} / {np.mean(ours / priors):.2f}"


def summary(name: str, tool: str, truths: int) -> list[object]:
    ensemble = ENSEMBLES[name]()
    rows = [saved(f"{name}, {tool}, {i}", closure, tool, ensemble, i) for i in range(truths)]
    parameters, forecasts, grades, seconds = zip(*rows)
    unreliable = grades.count("unreliable") if tool == "cesjax" else "–"
    cells = _cell(parameters), _cell(forecasts), unreliable
    return [f"`{name}`", tool, truths, *cells, f"{np.median(seconds):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=ENSEMBLES, nargs="+", default=list(ENSEMBLES))
    parser.add_argument("--tools", choices=TOOLS, nargs="+", default=list(TOOLS))
    parser.add_argument(
        "--truths", type=int, help="for each ensemble; by default 30, and 4 beside surmise"
    )
    options = parse_and_resume(parser)
    if not cases.available():
        return print(cases.MISSING)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    header = ["ensemble", "tool", "truths", "parameters", "forecasts", "unreliable", "seconds"]
    if "cesjax" in options.tools:
        rows = [summary(name, "cesjax", options.truths or 30) for name in options.only]
        print_table("ensembles", header, rows)
    if "surmise" in options.tools:
        rows = [summary(x, y, options.truths or 4) for x in options.only for y in options.tools]
        print_table("surmise", header, rows)


if __name__ == "__main__":
    main()
