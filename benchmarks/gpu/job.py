"""Two whole inferences and the timed kernels, on the default device and beside the CPU."""

import argparse
import multiprocessing
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax

from benchmarks.gpu import models, stages
from benchmarks.gpu.inferences import inference
from benchmarks.gpu.timing import Side, Timing, Work, measure
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import print_table
from cesjax._base.precision import precision

saved = rows_of("gpu")
INFERENCES = {"run_darcy": "Darcy", "run_lorenz96": "Lorenz '96"}
DTYPES = ("float32", "float64")
CORES = jax.device_count("cpu")


class Row(NamedTuple):
    work: str  # with a place for the size
    build: Callable[..., Work]  # (size, devices, dtype, *settings)
    size: int
    per_core: int | None  # the CPU's size, whose time is scaled up; None for the whole
    settings: tuple = ()

    @property
    def cpu_size(self) -> int:
        return self.size if self.per_core is None else min(self.size, self.per_core * CORES)


def rows(quick: bool) -> dict[str, list[Row]]:
    def either(full: list, small: list) -> list:
        return small if quick else full

    most_runs = 64 if quick else 4096
    return {
        "darcy": [
            Row(f"Darcy, {{:,}} members of {grid}²", models.darcy, members, per_core, (grid,))
            for members, per_core, grid in either([(4096, 64, 64), (512, 4, 256)], [(8, 2, 12)])
        ],
        "lorenz96": [
            Row(f"Lorenz '96, {{:,}} members, T = {time:g}", models.lorenz96, n, 32, (time,))
            for n, time in either([(100, 5.0), (2048, 5.0), (32_768, 5.0)], [(16, 0.5)])
        ],
        "eks_step": [
            Row(f"EKS step, {{:,}} members, {d:,} outputs", stages.eks_step, members, None, (d,))
            for members, d in either([(10**6, 50), (100, 10**5)], [(100, 50)])
        ],
        "gp_fit": [
            Row("Gaussian process, {:,} runs", stages.gp_fit, runs, None, (most_runs,))
            for runs in either([512, most_runs], [most_runs])
        ],
        "random_walk": [
            Row("random walk, {:,} chains", stages.random_walk, chains, 64, (most_runs,))
            for chains in either([32, 16_384], [32])
        ],
        "posteriors": [
            Row("the stages, {:,} data sets", stages.posteriors, count, 50)
            for count in either([1000, 10_000], [8 * CORES])
        ],
        "traced_run": [
            Row("`run`, {:,} data sets", stages.posteriors, count, 4, (True,))
            for count in either([1000], [CORES])
        ],
    }


def _timed(row: Row, dtype: str) -> dict[str, object]:
    device, cpus = jax.devices()[0], jax.devices("cpu")
    with precision(dtype == "float64"):
        work = row.build(row.size, cpus if device in cpus else [device], dtype, *row.settings)
        functions = {"ours": work.ours} | work.peers
        sides = {name: Side(x, work.arguments, device) for name, x in functions.items()}
        if device not in cpus:
            small = row.build(row.cpu_size, cpus, dtype, *row.settings)
            sides["CPU"] = Side(small.ours, small.arguments, cpus[0])
        timings = measure(sides)
    *figures, value = timings.pop("ours")
    others = {
        name: {
            "seconds": x.seconds * (row.size / row.cpu_size if name == "CPU" else 1),
            "agreement": work.agreement(value, x.value),
        }
        for name, x in timings.items()
    }
    record = {"work": row.work.format(row.size), "dtype": dtype, "others": others}
    return record | dict(zip(Timing._fields, figures))


def _inferred(name: str, quick: bool) -> list[dict[str, object]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        records = process.submit(inference, name.removeprefix("run_"), quick).result()
    return [record | {"work": INFERENCES[name]} for record in records]


def _figure(value: float | None) -> str:
    return "–" if value is None else f"{float(f'{value:.3g}'):,g}"


def _print_inferences(records: list[dict]) -> None:
    names = ["work", "device", "runs", "batches", "grade", "error", "matches"]
    figures = {"compiling": "compiling, s", "seconds": "running, s", "megabytes": "MB"}
    table = [[*(x[name] for name in names), *(_figure(x[f]) for f in figures)] for x in records]
    print_table("gpu_inferences", [*names, *figures.values()], table)


def _print_kernels(records: list[dict]) -> None:
    table = []
    for x in records:
        ratios = {name: _figure(y["seconds"] / x["seconds"]) for name, y in x["others"].items()}
        figures = map(_figure, (x["compiling"], 1000 * x["seconds"], x["megabytes"]))
        cpu, agreement = ratios.pop("CPU", "–"), x["others"].get("CPU", {}).get("agreement", "–")
        peers = "; ".join(f"{ratio}, {name}" for name, ratio in ratios.items())
        table.append([x["work"], x["dtype"], *figures, peers, cpu, agreement])
    header = ["work", "precision", "compiling, s", "running, ms", "MB", "ratio to the peer"]
    print_table("gpu_kernels", [*header, "ratio to the CPU", "the CPU's answer, within"], table)


def main() -> None:
    parser, parts = argparse.ArgumentParser("python -m benchmarks.gpu"), [*INFERENCES, *rows(False)]
    parser.description = __doc__
    parser.add_argument("--only", choices=parts, nargs="+", default=parts, metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="the same at small sizes")
    options = parse_and_resume(parser, cases=False)
    device, failed = jax.devices()[0], []
    if device.platform == "cpu":
        if options.publish:
            parser.error("--publish needs a GPU.")
        print("JAX finds no GPU, so this measures the CPU, at the CPU's smaller sizes.")
    print(machine := f"{device.device_kind}, {CORES} cores, JAX {jax.__version__}", flush=True)

    def attempt(name: str, measure: Callable[..., object], *arguments: object) -> list:
        """A GPU's time is scarce, so a row that fails does not stop the others."""
        try:
            value = saved(f"{name}{', quick' * options.quick}; {machine}", measure, *arguments)
        except Exception:
            traceback.print_exc()
            failed.append(name)
            return []
        print(name, value, file=sys.stderr, flush=True)
        return value if isinstance(value, list) else [value]

    inferences, kernels = [], []
    for name in (x for x in INFERENCES if x in options.only):
        inferences += attempt(name, _inferred, name, options.quick)
    chosen = [x for name, some in rows(options.quick).items() if name in options.only for x in some]
    if device.platform == "cpu":
        chosen = list(dict.fromkeys(row._replace(size=row.cpu_size) for row in chosen))
    for row in chosen:
        for dtype in DTYPES:
            kernels += attempt(f"{row.work.format(row.size)}, {dtype}", _timed, row, dtype)
    for records, show in ((inferences, _print_inferences), (kernels, _print_kernels)):
        if records:
            show(records)
    if failed:
        sys.exit(f"These rows failed: {'; '.join(failed)}")
