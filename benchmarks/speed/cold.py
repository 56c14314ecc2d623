"""Whole inferences, from a new process with no cache to the draws, against PyVBMC."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases, published
from benchmarks.scoring import score
from benchmarks.speed.timing import Comparison, Timing, measure, require

SEEDS = 3
_UNCACHED = {"JAX_ENABLE_COMPILATION_CACHE": "false"}


def _process(model: str, side: str, seed: int, folder: str) -> Timing:
    data, draws = Path(folder, "data.npy"), Path(folder, "draws.npy")
    script = Path(__file__).with_name("cold_process.py")
    command = [sys.executable, script, model, side, str(seed), data, draws]
    options = {"env": os.environ | _UNCACHED, "stdout": subprocess.DEVNULL, "check": True}
    timing = measure(partial(subprocess.run, command, **options), compiles=False)
    return timing._replace(value=np.load(draws))


def _median(timings: list[Timing]) -> Timing:
    middle = sorted(timings, key=lambda timing: timing.seconds)[SEEDS // 2]
    return middle._replace(value=[timing.value for timing in timings])


def _compare(model: str, data: np.ndarray, reference: np.ndarray) -> Comparison:
    """The sides take turns, since a shared machine's speed drifts."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "data.npy"), data)
        turns = list(itertools.product(range(SEEDS), ["cesjax", "pyvbmc"]))
        timings = [_process(model, side, seed, folder) for seed, side in turns]
    ours, peer = _median(timings[::2]), _median(timings[1::2])
    matches = [sum(score(x, reference).matches for x in side.value) for side in (ours, peer)]
    accuracy = f"{matches[0]} of {SEEDS} seeds match, and {matches[1]} of the peer's"
    return Comparison(ours, peer, require(matches[0] >= max(matches[1], 1), accuracy))


def cold_run(dtype: str) -> Comparison:
    case = cases.lotka_volterra()
    return _compare("lotka_volterra", case.problem.y, case.reference)


def hymod_run(dtype: str) -> Comparison:
    return _compare("hymod", published.hymod_record(), published.hymod().reference)


def zheng_run() -> dict[str, float]:
    """The seconds of a whole inference of 45 parameters, and of its parts. It has no peer."""
    command = [sys.executable, "-m", "benchmarks.speed.zheng_process"]
    start = time.perf_counter()
    found = json.loads(subprocess.check_output(command, env=os.environ | _UNCACHED))
    require(found["right"], "the posterior should match and pass")
    return {"in all, s": time.perf_counter() - start} | found["seconds"]
