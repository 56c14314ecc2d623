"""A whole inference of Zheng's 45 parameters, which prints how its time divides, as JSON."""

import collections
import json
import time
from collections.abc import Callable

import jax

import cesjax
from benchmarks import published
from benchmarks.scoring import draws_of, score
from cesjax.adaptive import round
from cesjax.drivers import loop

PARTS = {
    "fitting": (round, "emulate"),
    "exploring": (round, "explore"),
    "checking": (round, "check"),
    "planning": (round, "_plan"),
    "final draws": (loop, "concluded"),
}


def main() -> None:
    seconds: dict[str, float] = collections.defaultdict(float)

    def timed(part: str, function: Callable) -> Callable:
        def call(*args: object, **options: object) -> object:
            start, value = time.perf_counter(), jax.block_until_ready(function(*args, **options))
            seconds[part] += time.perf_counter() - start
            return value

        return call

    def listen(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            seconds["compiling, within those"] += duration

    for part, (module, name) in PARTS.items():
        setattr(module, name, timed(part, getattr(module, name)))
    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.config.update("jax_enable_x64", True)
    case = published.zheng()
    result = cesjax.run(jax.random.key(0), case.problem, 3500)
    error = score(case.comparable(draws_of(result)), case.reference)
    print(json.dumps({"right": error.matches and bool(result.check), "seconds": seconds}))


if __name__ == "__main__":
    main()
