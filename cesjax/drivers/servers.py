"""Simulators on UM-Bridge servers.

Runs are posted directly, since UM-Bridge's client turns every error into a JSONDecodeError.
"""

import collections
import concurrent.futures
import dataclasses
import functools
import json
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from cesjax._base.arguments import positive_array
from cesjax._base.errors import Outage, SimulatorError, optional
from cesjax._base.tracing import PyTree
from cesjax.drivers.dispatch import ExternalSimulator
from cesjax.drivers.functions import in_background
from cesjax.likelihoods.simulators import Place

_UNAVAILABLE = (404, 408, 429, 502, 503, 504)  # from a proxy, or a server that is starting
_CONNECT_SECONDS = 30
_PATIENCE = 10  # timeouts, spent behind a run that the server has not given up


def umbridge(
    url: str,
    name: str = "forward",
    config: Mapping[str, Any] | None = None,
    executor: Any = None,
    *,
    timeout: float | None = None,
) -> ExternalSimulator:
    """A model on a UM-Bridge server.

    The parameters, flattened in declared order, fill its input vectors in turn, and its output
    vectors are joined. An error in the model is a failed run. If the server cannot be reached, the
    run is tried again for about a minute, and then the call stops without counting it.

    Args:
        url: the server's address.
        name: the model's name there.
        config: passed to the model with each run.
        executor: as for `external`. Threads are enough.
        timeout: seconds after which a run counts as failed. Time spent waiting behind other runs
            from this process does not count.

    Returns:
        A simulator to give to `Problem`.
    """
    client, settings, url = optional("umbridge", "umbridge"), dict(config or {}), url.rstrip("/")
    if timeout is not None:
        positive_array("timeout", timeout)
    try:
        sizes = client.HTTPModel(url, name).get_input_sizes(settings)
    except Exception as error:  # the client raises plain Exception
        cause = "it is no UM-Bridge server" if isinstance(error, json.JSONDecodeError) else error
        raise SimulatorError(
            f"The UM-Bridge model {name!r} at {url} cannot be used: {cause}"
        ) from error
    return ExternalSimulator(_Server(url, name, sizes, settings, timeout), executor)


@dataclasses.dataclass(frozen=True)
class _Server:
    url: str
    name: str
    sizes: list[int]
    config: dict[str, Any]
    timeout: float | None

    def __call__(self, parameters: PyTree, place: Place) -> np.ndarray:
        values = parameters.values() if isinstance(parameters, Mapping) else [parameters]
        flat = np.concatenate([np.ravel(value) for value in values])
        if flat.size != sum(self.sizes):
            raise SimulatorError(
                f"The model takes inputs of sizes {self.sizes}; the prior has {flat.size}."
            )
        inputs = [part.tolist() for part in np.split(flat, np.cumsum(self.sizes)[:-1])]
        if self.timeout is None:
            return self._evaluate(inputs)
        return _QUEUES[self.url].wait(functools.partial(self._evaluate, inputs), self.timeout)

    def _evaluate(self, inputs: list[list[float]]) -> np.ndarray:
        requests = optional("requests", "umbridge")
        body = {"name": self.name, "input": inputs, "config": self.config}
        try:
            reply = requests.post(
                f"{self.url}/Evaluate", json=body, timeout=(_CONNECT_SECONDS, None)
            )
        except requests.RequestException as error:
            raise Outage(f"the server at {self.url} cannot be reached: {error}") from None
        if reply.status_code in _UNAVAILABLE:
            raise Outage(f"the server at {self.url} answers {reply.status_code} {reply.reason}")
        try:
            answer = json.loads(reply.text)  # which, unlike the client's parser, reads NaN
        except ValueError:
            answer = {"error": {"message": " ".join(reply.text.split())[:300]}}
        if "output" in answer:
            return np.concatenate([np.array(part, float) for part in answer["output"]])
        message = f"{reply.status_code}, {answer.get('error', {}).get('message', answer)}"
        if reply.status_code < 500:
            raise SimulatorError(f"The server at {self.url} refuses the request: {message}")
        raise RuntimeError(f"the model failed on its server (see the log there): {message}")


class _Queue:
    """This process's requests to one server, which may work through them one at a time."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.waiting: list[concurrent.futures.Future[Any]] = []  # oldest first
        self.abandoned: set[concurrent.futures.Future[Any]] = set()

    def wait(self, request: Any, timeout: float) -> np.ndarray:
        """Wait for a request.

        Its clock starts again whenever another ends, and runs only for the oldest.
        """
        with self.lock:
            self.waiting.append(own := in_background(request))
        stalls = 0
        while not own.done():
            with self.lock:
                watched = self.waiting = [x for x in self.waiting if not x.done()]
            if concurrent.futures.wait([own, *watched], timeout, "FIRST_COMPLETED").done:
                continue
            if own is watched[0]:
                self.abandoned.add(own)
                raise TimeoutError(f"no result after {timeout:g} s")
            stalls += watched[0] in self.abandoned
            if stalls >= _PATIENCE:
                self.abandoned.add(own)
                raise SimulatorError(
                    "The server is still busy with a run that timed out, and answers no other. "
                    "Restart it, and call again; with a directory, every finished run is kept."
                )
        with self.lock:  # whatever was abandoned evidently holds nothing up
            self.waiting = [x for x in self.waiting if x not in self.abandoned]
            self.abandoned.clear()
        return own.result()


_QUEUES: dict[str, _Queue] = collections.defaultdict(_Queue)
