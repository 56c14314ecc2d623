"""Sixteen workers on a simulated clock, where one run in ten takes ten times as long."""

import concurrent.futures
import heapq
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cesjax
from benchmarks.cases import Case

WORKERS = 16
# For each: its title, its `wait_for`, and whether the slow runs are all on one side.
WAYS = {
    "waiting": ("waiting for all", 1.0, False),
    "early": ("`wait_for=0.75`", 0.75, False),
    "one_sided": ("`wait_for=0.75`, one side slow", 0.75, True),
}
_GLANCE = 0.1  # seconds: a process that has hardly computed for so long is waiting for its runs


class Cluster(concurrent.futures.Executor):
    """It makes each run at once, and hands it over when the clock comes to its end.

    The clock moves only while the caller waits, so planning a batch takes none of its time.
    """

    def __init__(self) -> None:
        self.now = self.duration = 0.0  # the simulator sets the `duration` of its run
        self._free, self._ends, self._order = [0.0] * WORKERS, [], itertools.count()
        self._is_open = True
        threading.Thread(target=self._tick, daemon=True).start()

    def submit(self, call: Callable[[], Any]) -> concurrent.futures.Future:
        value, future = call(), concurrent.futures.Future()
        end = max(heapq.heappop(self._free), self.now) + self.duration
        heapq.heappush(self._free, end)
        heapq.heappush(self._ends, (end, next(self._order), future, value))
        return future

    def _tick(self) -> None:
        used = time.process_time()
        while self._is_open:
            time.sleep(_GLANCE)
            before, used = used, time.process_time()
            if self._ends and used - before < _GLANCE / 50:
                self.now, _, future, value = heapq.heappop(self._ends)
                future.set_result(value)

    def shutdown(self, *_: object, **__: object) -> None:
        self._is_open = False


def on_cluster(case: Case, cluster: Cluster, seed: int, one_sided: bool) -> cesjax.Problem:
    """The slow runs come by chance; or they are all those above the first parameter's median."""
    problem, random = case.problem, np.random.default_rng(seed)
    simulate, middle = jax.jit(problem.simulator.function), np.median(case.reference[:, 0])

    def simulator(parameters: object) -> np.ndarray:
        is_slow = (
            problem.prior.flatten(parameters)[0] > middle if one_sided else random.random() < 0.1
        )
        cluster.duration = random.uniform(0.9, 1.1) * (10 if is_slow else 1)
        return np.asarray(simulate(parameters))

    noise = {name: x for name, x in problem.noise_arguments.items() if x is not None}
    return cesjax.Problem(cesjax.external(simulator, cluster), problem.prior, problem.y, **noise)
