"""Simulators that are Python functions, or UM-Bridge servers."""

import concurrent.futures
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cesjax.problem.arrays import PyTree
from cesjax.problem.extras import optional
from cesjax.problem.failures import SimulatorError
from cesjax.problem.simulators import External, Place
from cesjax.problem.validation import positive_array


def external(
    fn: Callable[[PyTree], Any], executor: Any = None, *, timeout: float | None = None
) -> External:
    """Wrap a plain Python function of one member's parameters, which arrive as NumPy values.

    A call that raises is a failed run, and the others go on.

    Args:
        executor: a `concurrent.futures` executor or a Dask client. By default the members run
            one after another in this process.
        timeout: seconds after which a run counts as failed. Python cannot stop a function, so it
            is left running in a background thread; `executable` can stop a program.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, not {fn!r:.60}.")
    if timeout is not None:
        positive_array("timeout", timeout)
    return External(_Function(fn, timeout), executor)


@dataclasses.dataclass(frozen=True)
class _Function:
    fn: Callable[[PyTree], Any]
    timeout: float | None

    def __call__(self, parameters: PyTree, place: Place) -> Any:
        if self.timeout is None:
            return self.fn(parameters)
        result: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def work() -> None:
            try:
                result.set_result(self.fn(parameters))
            except BaseException as error:
                result.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        if concurrent.futures.wait([result], self.timeout).not_done:
            raise TimeoutError(f"no result after {self.timeout:g} s")
        return result.result()


def umbridge(
    url: str,
    name: str = "forward",
    config: Mapping[str, Any] | None = None,
    executor: Any = None,
    *,
    timeout: float | None = None,
) -> External:
    """A model on a UM-Bridge server.

    The parameters, flattened in declared order, fill its input vectors in turn, and its output
    vectors are joined. `executor` and `timeout` are those of `external`.
    """
    client = optional("umbridge", "umbridge")
    settings = dict(config or {})
    try:
        model = client.HTTPModel(url, name)
        sizes = model.get_input_sizes(settings)
    except Exception as error:  # the client raises plain Exception
        raise SimulatorError(
            f"The UM-Bridge model {name!r} at {url} cannot be used: {error}"
        ) from error
    return external(_Server(model, sizes, settings), executor, timeout=timeout)


@dataclasses.dataclass(frozen=True)
class _Server:
    model: Any
    sizes: list[int]
    config: dict[str, Any]

    def __call__(self, parameters: PyTree) -> np.ndarray:
        values = parameters.values() if isinstance(parameters, Mapping) else [parameters]
        flat = np.concatenate([np.ravel(value) for value in values])
        if flat.size != sum(self.sizes):
            raise SimulatorError(
                f"The model takes inputs of sizes {self.sizes}; the prior has {flat.size}."
            )
        inputs = [part.tolist() for part in np.split(flat, np.cumsum(self.sizes)[:-1])]
        return np.concatenate(self.model(inputs, self.config)).astype(float)
