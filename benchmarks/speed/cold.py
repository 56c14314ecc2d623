"""Lotka–Volterra from a new process to its draws, against PyVBMC."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.scoring import score
from benchmarks.speed.timing import Comparison, Timing, require

SEEDS = 3


def _side(name: str, folder: Path) -> Timing:
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    files, seconds, peaks, draws = [folder / "y.npy", folder / "draws.npy"], [], [], []
    for seed in range(SEEDS):
        command = [sys.executable, Path(__file__).with_name("cold_process.py"), name, str(seed)]
        start = time.perf_counter()
        child = subprocess.Popen(command + files, env=environment, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds.append(time.perf_counter() - start)
        if status:
            raise RuntimeError(f"The process for {name} failed.")
        peaks.append(usage.ru_maxrss / 1e3)
        draws.append(np.load(files[1]))
    return Timing(float(np.median(seconds)), 0.0, max(peaks), draws)


def cold_run(dtype: str) -> Comparison:
    case = cases.lotka_volterra()
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "y.npy"), case.problem.y)
        ours, peer = _side("cesjax", Path(folder)), _side("pyvbmc", Path(folder))
    matches = [sum(score(x, case.reference).matches for x in side.value) for side in (ours, peer)]
    accuracy = f"{matches[0]} of {SEEDS} seeds match, and {matches[1]} of the peer's"
    return Comparison(ours, peer, require(matches[0] >= max(matches[1], 1), accuracy))
