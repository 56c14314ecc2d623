"""`run` on two of the paper's problems, against references that the CPU computes."""

import contextlib
import time
import warnings
from collections.abc import Iterator

import jax

import cesjax
from benchmarks import catalogue
from benchmarks.cases import Case, gold_standard
from benchmarks.scoring import draws_of, score
from cesjax.models import darcy, lorenz96


def case_of(name: str, quick: bool) -> Case:
    if not quick:
        return catalogue.CATALOGUE[name].build()
    if name == "lorenz96":
        example = lorenz96.example(catalogue.DATA_KEY, window=10.0, windows=40)
        return catalogue.long_average_case(example, 48, 5)
    problem = darcy.example(catalogue.DATA_KEY, grid=10, modes=2).problem
    ensemble = cesjax.calibrate(catalogue.KEY, problem).ensemble
    return Case(problem, gold_standard(problem, ensemble, thin=3))


@contextlib.contextmanager
def _on_all_cores() -> Iterator[None]:
    with jax.default_device(jax.devices("cpu")[0]), cesjax.on_devices(jax.devices("cpu")):
        yield


def inference(name: str, quick: bool) -> list[dict[str, object]]:
    """A record for each kind of device. It needs a new process, whose peak memory is its own."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cesjax.CheckWarning)
    with _on_all_cores():
        case = case_of(name, quick)
    budget = 100 if quick else catalogue.CATALOGUE[name].budget

    def record(device: jax.Device) -> dict[str, object]:
        jax.clear_caches()  # the rounds are on the CPU in both records
        seconds = []
        for _ in range(2):  # the same key, so that the second call compiles nothing
            start = time.perf_counter()
            result = cesjax.run(jax.random.key(0), case.problem, budget)
            seconds.append(time.perf_counter() - start)
        error, grade = score(draws_of(result), case.reference), result.check.grade
        if error.grossly_wrong and grade == "accurate":
            raise AssertionError(f"The posterior is graded accurate, but its error is {error}.")
        peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
        return {
            "device": device.platform.upper(),
            "runs": result.n_runs,
            "batches": result.n_batches,
            "grade": grade,
            "error": str(error),
            "matches": error.matches,
            "seconds": seconds[1],
            "compiling": seconds[0] - seconds[1],
            "megabytes": peak and peak / 1e6,
        }

    records = [] if jax.default_backend() == "cpu" else [record(jax.devices()[0])]
    with _on_all_cores():
        return [*records, record(jax.devices("cpu")[0])]
