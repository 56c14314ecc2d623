"""Speed on a CPU against other tools, in this run and at equal accuracy, and growth with size."""

import argparse
import importlib
import json
import os
import platform
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax

import cesjax
from benchmarks import cases
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.speed import cold
from benchmarks.tables import print_table

saved = rows_of("speed")


class Row(NamedTuple):
    module: str
    work: str
    peer: str


# By the table that they are in.
TABLES = {
    "starting": {
        "command_help": Row("start", "`cesjax --help`", "importing JAX"),
        "command_tell": Row("start", "`cesjax tell`, with 10,000 runs stored", "with 100 stored"),
        "first_run": Row("start", "the small example, with an empty cache", "cesjax 0.2.0"),
        "cached_run": Row("start", "the same, with a full cache", "cesjax 0.2.0"),
        "gamma_prior": Row(
            "start", "the small example, with `Gamma` priors", "with `Normal` priors"
        ),
    },
    "whole": {
        "cold_run": Row("cold", "Lotka–Volterra, in a new process", "PyVBMC"),
        "hymod_run": Row("cold", "HYMOD, in a new process", "PyVBMC"),
        "many_posteriors": Row("many", "1,000 data sets, by the stages under `vmap`", "emcee"),
    },
    "parts": {
        "darcy_sparse": Row("darcy", "128 members on a 64 × 64 grid", "`spsolve`"),
        "darcy_banded": Row("darcy", "the same", "`solveh_banded`"),
        "lorenz63_scipy": Row("lorenz", "1,000 members, T = 40", "`odeint`"),
        "lorenz96_scipy": Row("lorenz", "100 members, T = 100", "`solve_ivp`"),
        "lorenz96_numba": Row("lorenz", "the same", "RK4 in Numba"),
        "kalman_update": Row("kalman", "J = 200, p = 1,000, d = 10,000", "ES-MDA"),
        "gp_fit": Row("emulation", "512 Darcy runs, one kernel for 50 outputs", "scikit-learn"),
        "gp_fit_per_output": Row("emulation", "the same, a kernel for each", "scikit-learn"),
        "network_fit": Row("emulation", "the same runs, a neural network", "scikit-learn"),
        "mcmc": Row("emulation", "2,000 effective draws on the emulator of `gp_fit`", "emcee"),
    },
    "own": {
        "own_smc": Row("own", "the loop of `SMC`", "blackjax's, with our moves"),
        "own_nuts": Row("own", "`NUTS` with our warm-up", "blackjax's `window_adaptation`"),
        "own_hmc": Row("own", "`HMC` with our warm-up", "the same"),
        "own_mixing": Row("own", "R-hat and ESS, on a first call", "blackjax's"),
        "own_cache": Row("start", "the small example, with a full cache", "JAX's cache"),
    },
}
ROWS = {name: row for table in TABLES.values() for name, row in table.items()}
# These work in float64 whatever the setting.
_IN_FLOAT64 = ("start", "cold", "own")
_COLUMNS = {
    "name": "`{name}`",
    "work": "{work}",
    "against": "{peer}",
    "ours, s": "{ours_s}",
    "theirs, s": "{peer_s}",
    "ratio": "{ratio}",
    "compiling, s": "{compiling_s}",
    "MB, ours / theirs": "{ours_mb:,.0f} / {peer_mb:,.0f}",
    "accuracy": "{accuracy}",
}
_LEFT_OUT = {
    "starting": ("compiling, s", "MB, ours / theirs", "accuracy"),
    "own": ("compiling, s", "MB, ours / theirs"),
}


def _hardware() -> str:
    os.environ["JAX_PLATFORMS"] = "cpu"  # for child processes too
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_platforms", "cpu")
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = names[0] if names else platform.processor()
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"JAX {jax.__version__} on {devices}; {os.cpu_count()} cores of {processor}"


def _obstacle(name: str, dtype: str) -> str:
    module = ROWS[name].module
    if module in _IN_FLOAT64 and dtype != "float64":
        return "It does not depend on the precision."
    return cases.MISSING if module == "cold" and not cases.available() else ""


def _measured(name: str, dtype: str, hardware: str) -> dict[str, object]:
    module = ROWS[name].module
    try:
        compare = getattr(importlib.import_module(f"benchmarks.speed.{module}"), name)
    except ModuleNotFoundError as error:
        sys.exit(f"{name} needs {error.name}: pip install -e '.[peers]'")
    # Members are worth sharding over cores. The rest already threads its linear algebra.
    with cesjax.on_devices(jax.devices()[: None if module in ("darcy", "lorenz") else 1]):
        ours, peer, accuracy = compare(dtype)
    seconds = {"ours_s": ours.seconds, "peer_s": peer.seconds, "compiling_s": ours.compilation}
    memory = {"ours_mb": ours.megabytes, "peer_mb": peer.megabytes}
    return {"name": name, **seconds, **memory, "accuracy": accuracy, "hardware": hardware}


def _print(table: str, records: list[dict]) -> None:
    columns = {name: x for name, x in _COLUMNS.items() if name not in _LEFT_OUT.get(table, ())}
    rows = []
    for record in records:
        figures = {name: x for name, x in record.items() if name.endswith("_s")}
        figures["ratio"] = record["peer_s"] / record["ours_s"]
        figures = {name: f"{float(f'{x:.3g}'):g}" if x else "–" for name, x in figures.items()}
        cells = record | figures | ROWS[record["name"]]._asdict()
        rows.append([column.format(**cells) for column in columns.values()])
    print_table(table, list(columns), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parts = [*ROWS, "growth", "zheng_run"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts, metavar="NAME")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parse_and_resume(parser)
    hardware, setting = _hardware(), f"cpu, {options.dtype}"
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    print(hardware)
    if "growth" in options.only:  # first, since a child inherits this process's peak memory
        importlib.import_module("benchmarks.speed.growth").print_growth(setting, options.dtype)
    if "zheng_run" in options.only and cases.available():
        seconds = saved(f"zheng_run, {setting}", cold.zheng_run)
        print_table("zheng_run", list(seconds), [[f"{x:.0f}" for x in seconds.values()]])
    records = []
    for table, rows in TABLES.items():
        first = len(records)
        for name in (name for name in rows if name in options.only):
            if obstacle := _obstacle(name, options.dtype):
                print(f"{name} is skipped: {obstacle}", file=sys.stderr)
                continue
            records.append(saved(f"{name}, {setting}", _measured, name, options.dtype, hardware))
            print(records[-1], file=sys.stderr, flush=True)
            if options.json:
                options.json.write_text(json.dumps(records, indent=1))
        if records[first:]:
            _print(table, records[first:])


if __name__ == "__main__":
    main()
