"""Speed against other tools, each in this run and at equal accuracy, and growth with size."""

import argparse
import importlib
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

import cesjax
from benchmarks import cases
from benchmarks.resuming import parse_and_resume, saved
from benchmarks.scoring import print_table

# The module of each comparison, and how many times faster than its peer it should be.
TARGETS = {
    "command_help": ("start", 1 / 0.1),
    "command_tell": ("start", 1),
    "readme_first": ("start", 1 / 0.65),
    "readme_again": ("start", 1 / 0.35),
    "darcy_sparse": ("darcy", 20),
    "darcy_banded": ("darcy", 8),
    "lorenz96_scipy": ("lorenz", 100),
    "lorenz96_numba": ("lorenz", 1.3),
    "lorenz63_scipy": ("lorenz", 100),
    "gp_fit": ("emulation", 40),
    "gp_fit_per_output": ("emulation", 3),
    "network_fit": ("emulation", 1),
    "mcmc": ("emulation", 10),
    "kalman_update": ("kalman", 2),
    "many_posteriors": ("many", 10),
    "cold_run": ("cold", 7),
    "hymod_run": ("cold", 4),
    "zheng_run": ("cold", 1),
}
HEADER = [
    "name",
    "ours, s",
    "peer, s",
    "ratio",
    "target",
    "compiling, s",
    "MB, ours / peer",
    "accuracy",
]


def _hardware(device: str) -> str:
    os.environ["JAX_PLATFORMS"] = "cpu" if device == "cpu" else ""  # for child processes too
    if device == "cpu" and "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    if jax.default_backend() != device:
        sys.exit(f"JAX finds no {device.upper()}. Install JAX with CUDA, or use --device cpu.")
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = names[0] if names else platform.processor()
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"JAX {jax.__version__} on {devices}; {os.cpu_count()} cores of {processor}"


def _obstacle(name: str, device: str, dtype: str) -> str:
    module = TARGETS[name][0]
    if dtype == "float32" and module in ("emulation", "many", "cold", "start"):
        return "Its peer works in float64."
    if module == "start" and device == "gpu":
        return "The start-up figures are for a CPU."
    return cases.MISSING if module == "cold" and not cases.available() else ""


def _side_by_side(options: argparse.Namespace) -> None:
    """The GPU, then the CPU, each in a process of its own."""
    records: dict[str, list[dict]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for device in ("gpu", "cpu"):
            file = Path(folder, f"{device}.json")
            flags = ["--device", device, "--dtype", options.dtype, "--json", str(file)]
            flags += ["--rows", str(options.rows)]
            command = [sys.executable, "-m", "benchmarks.speed", *flags, "--only", *options.only]
            if subprocess.run(command).returncode:
                sys.exit(f"The benchmarks did not finish on the {device.upper()}.")
            records[device] = json.loads(file.read_text()) if file.exists() else []
            (options.json or Path("speed.json")).write_text(json.dumps(records, indent=1))
    on_cpu = {row["name"]: row["ours_s"] for row in records["cpu"]}
    rows = [
        [row["name"], *(f"{x:.3g}" for x in (row["ours_s"], on_cpu[row["name"]], row["peer_s"]))]
        for row in records["gpu"]
    ]
    print_table(["name", "GPU, s", "CPU, s", "peer, s"], rows)


def _row(name: str, dtype: str) -> tuple[list[str], dict[str, float]]:
    module, target = TARGETS[name]
    try:
        compare = getattr(importlib.import_module(f"benchmarks.speed.{module}"), name)
    except ModuleNotFoundError as error:
        sys.exit(f"{name} needs {error.name}: pip install -e '.[peers]'")
    # Members are worth sharding over cores. The rest already threads its linear algebra.
    with cesjax.on_devices(jax.devices()[: None if module in ("darcy", "lorenz") else 1]):
        ours, peer, accuracy = compare(dtype)
    figures = ours.seconds, peer.seconds, peer.seconds / ours.seconds, target, ours.compilation
    memory = f"{ours.megabytes:.0f} / {peer.megabytes:.0f}"
    row = [name, *(f"{float(f'{x:.3g}'):g}" for x in figures), memory, accuracy]
    return row, {"ours_s": ours.seconds, "peer_s": peer.seconds}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parts = [*TARGETS, "growth"]
    parser.add_argument("--only", choices=parts, nargs="+", default=parts, metavar="NAME")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--device", choices=["cpu", "gpu", "both"], default="cpu")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    options = parse_and_resume(parser, "speed")
    if options.device == "both":
        return _side_by_side(options)
    hardware = f"{_hardware(options.device)}; {options.dtype}"
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    print(hardware)
    if "growth" in options.only:  # first, since a child inherits this process's peak memory
        importlib.import_module("benchmarks.speed.growth").print_growth(options.dtype)
    rows, records = [], []
    for name in (name for name in options.only if name in TARGETS):
        if obstacle := _obstacle(name, options.device, options.dtype):
            print(f"{name} is skipped: {obstacle}", file=sys.stderr)
            continue
        row, seconds = saved(f"{name}, {hardware}", _row, name, options.dtype)
        print(*row, file=sys.stderr, flush=True)
        rows.append(row)
        records.append({"name": name, **seconds, "hardware": hardware})
        if options.json:
            options.json.write_text(json.dumps(records, indent=1))
    if rows:
        print_table(HEADER, rows)


if __name__ == "__main__":
    main()
