"""Running a simulator outside JAX, one member at a time or on an executor."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from cesjax.execution.runner import Outcome, Runner
from cesjax.problem.failures import SimulatorError, check_output
from cesjax.problem.prior import Prior
from cesjax.problem.simulators import External, Place


@dataclasses.dataclass(frozen=True)
class ExternalRunner(Runner):
    simulator: External
    prior: Prior
    shape: tuple[int, ...]
    root: Path | None

    def stream(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Iterator[Outcome]:
        parameters, executor = self.prior.members(latent), self.simulator.executor
        calls = {
            member: functools.partial(
                self.simulator.function, parameters[member], Place(self.root, batch, member)
            )
            for member in members
        }
        if executor is None:
            yield from (self._outcome(member, call) for member, call in calls.items())
            return
        futures: dict[concurrent.futures.Future[Any], int] = {}
        try:
            for member, call in calls.items():
                futures[executor.submit(call)] = member
            for future in concurrent.futures.as_completed(futures):
                yield self._outcome(futures[future], future.result)
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            raise SimulatorError(f"The executor stopped working: {error!r}") from error
        finally:
            running = [futures[f] for f in futures if not f.cancel() and not f.done()]
            if stop := getattr(self.simulator.function, "stop", None):
                for member in running:
                    stop(Place(self.root, batch, member))

    def _outcome(self, member: int, call: Callable[[], Any]) -> Outcome:
        try:
            value = call()
        except (
            SimulatorError,
            concurrent.futures.BrokenExecutor,
            concurrent.futures.CancelledError,
        ):
            raise  # no fault of this member's parameters, so it must not be recorded as failed
        except (Exception, SystemExit) as error:
            return Outcome(member, np.full(self.shape, np.nan), f"{type(error).__name__}: {error}")
        return Outcome(member, as_output(value, self.shape), "")


def as_output(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """None, or a lone NaN, is a run that failed."""
    try:
        output = np.atleast_1d(np.nan if value is None else value)
    except ValueError as error:
        raise SimulatorError(f"The simulator returned {value!r:.80}, not an array.") from error
    if output.dtype.kind == "f" and output.size == 1 and np.isnan(output).all():
        return np.full(shape, np.nan)
    check_output(output.shape, output.dtype, shape)
    return output.astype(float)
