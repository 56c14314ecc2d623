"""The kinds of simulator behind one calling convention, and what counts as a failed run."""

import abc
import dataclasses
import inspect
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cesjax._base.arguments import check_count
from cesjax._base.axes import Labels
from cesjax._base.devices import with_mesh_if_needed
from cesjax._base.errors import SimulatorError
from cesjax._base.jaxprs import Version, draws_when_traced, flagged, unseen, version
from cesjax._base.labels import in_order
from cesjax._base.precision import narrowed, precision, x64_is_on
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, PyTree, as_pytree, namespace, tracing
from cesjax.priors.prior import Prior, leaves_in_order

MEMBERS_AT_ONCE = 1024  # under one `vmap`, which bounds the simulator's working memory

_TIMES_TYPICAL = 1e8  # beside such a run, the squares of the others are lost to rounding
_NOISE_SDS = 1e15  # beyond this, the noise itself is
_LARGEST = 1e100  # its square is near overflow
_TIMES_OTHERS = 100  # a value so far above all others, and repeated exactly, is a code


class Simulator(eqx.Module):
    """A JAX function of one member: `function(parameters[, state][, key=key])`."""

    function: Callable[..., Any]
    init: Callable[[Array], PyTree] | None
    takes_key: bool = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=None)  # of the data, for labelled outputs
    float32: bool = eqx.field(static=True, default=False)
    members_at_once: int = eqx.field(static=True, default=MEMBERS_AT_ONCE)
    trace: Version | None = eqx.field(static=True, default=None)  # see `versioned`

    @property
    def is_random(self) -> bool:
        return self.takes_key or self.init is not None

    def versioned(self, prior: Prior) -> "Simulator":
        """A copy that shares compiled code with earlier calls only if it computes the same.

        JAX's cache would otherwise keep the values that the function's globals once had.
        """
        # The digest is of the user's own operations and constants, with none of ours.
        given = self.function, self.init, prior.member(np.zeros(prior.size))
        named, nodes = leaves_in_order(given, lambda _: False)
        leaves = {str(path): narrowed(x) if self.float32 else x for path, x in named}

        def run(key: Array, traced: dict[str, Array]) -> PyTree:
            function, init, parameters = nodes.unflatten((leaves | traced).values())
            state = () if init is None else (init(key),)
            return function(parameters, *state, **{"key": key} if self.takes_key else {})

        key = jax.eval_shape(jax.random.key, 0)
        traced = {path: x for path, x in leaves.items() if eqx.is_array(x)}
        # Under a trace, only the caller's own `jit` decides whether to trace again.
        x64 = not self.float32 and (x64_is_on() or not tracing())
        trace = unseen() if tracing() else version(run, key, traced, x64=x64)
        with precision(x64):
            if draws_when_traced(run, key, traced, digest=trace.digest):
                raise SimulatorError(
                    "The simulator draws random numbers outside JAX, or changes from call to call. "
                    "JAX traces it once, so every run would get the same draw. Give it an argument "
                    "named key and use jax.random, or wrap it in cesjax.external(...)."
                )
        return dataclasses.replace(self, trace=trace)

    def initial_state(self, key: Array) -> PyTree:
        return None if self.init is None else self._in_own_precision(self.init, key)

    def __call__(self, key: Array, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        return self._in_own_precision(self._run, key, parameters, state)

    def or_nan(self, key: Array, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        """Run the simulator, with outputs of NaN where diffrax or Equinox would raise an error."""
        return self._in_own_precision(self._run_or_nan, key, parameters, state)

    def _run_or_nan(self, *arguments: PyTree) -> tuple[Array, PyTree]:
        (output, state), failed = flagged(lambda: self._run(*arguments))
        return jnp.where(failed, jnp.nan, output), state

    def _run(self, key: Array, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        random = {"key": key} if self.takes_key else {}
        given = (parameters,) if self.init is None else (parameters, state)
        result = with_mesh_if_needed(lambda: self.function(*given, **random))
        output, state = (result, state) if self.init is None else result
        return jnp.atleast_1d(jnp.asarray(in_order("the output", output, self.labels))), state

    def _in_own_precision(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if not self.float32:
            return function(*arguments)
        # With the function, since a module has arrays of its own. Dicts must keep their order.
        named, nodes = leaves_in_order((function, *arguments), lambda _: False)
        leaves = [narrowed(leaf) for _, leaf in named]
        with precision(False):
            return sealed(lambda leaves: operator.call(*nodes.unflatten(leaves)))(leaves)


def stateful(step: Callable[..., tuple[Array, PyTree]], init: Callable[[Array], PyTree]) -> Any:
    """A simulator whose members each carry a state from one run to the next.

    A member whose run fails starts again from `init`.

    Args:
        step: `step(parameters, state)` returns `(output, state)`. If it has an argument named
            `key`, it gets a fresh random key for each run.
        init: `init(key)` makes a member's first state.

    Returns:
        A simulator to give to `Problem`.
    """
    if not callable(init):
        raise TypeError("init must be a function from a random key to a first state.")
    takes_key = _takes_key(step, "parameters", "state")
    return Simulator(as_pytree(step), as_pytree(init), takes_key)


class Place(NamedTuple):
    """Identifies one run to an external simulator: its folder, its seed and its expected output."""

    root: Path | None  # the directory of `run`, if it has one
    batch: int
    member: int
    seed: int = 1
    size: int | None = None  # of the output, if that is known
    labels: Labels = None  # of the data


class External(abc.ABC):
    """A simulator outside JAX, which brings its own way of making runs."""

    @abc.abstractmethod
    def runner(self, problem: Any, root: Path | None) -> Any:
        """A `Runner` for one call on this problem. `root` is the call's directory, if any."""


def as_simulator(
    simulator: Any, labels: Labels, dtype: Any, members_at_once: int | None
) -> Simulator | External | None:
    options: dict[str, Any] = {}
    if dtype is not None:
        if dtype not in ("float32", "float64", np.float32, np.float64):
            raise ValueError(f"simulator_dtype must be 'float32' or 'float64', not {dtype!r}.")
        options["float32"] = np.dtype(dtype) == np.float32
    if members_at_once is not None:
        check_count("members_at_once", members_at_once)
        options["members_at_once"] = members_at_once
    if isinstance(simulator, External) and options:
        raise ValueError("simulator_dtype and members_at_once are for a simulator written in JAX.")
    if simulator is None or isinstance(simulator, External):
        return simulator
    if not isinstance(simulator, Simulator):
        takes_key = _takes_key(simulator, "parameters")
        simulator = Simulator(as_pytree(simulator), None, takes_key)
    return dataclasses.replace(simulator, labels=labels, **options)


def _takes_key(function: Any, *positional: str) -> bool:
    """Whether `function` asks for an argument named `key`; refuse one that we cannot call."""
    if not callable(function):
        raise TypeError(f"The simulator must be a function, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return False
    key = signature.parameters.get("key")
    takes_key = key is not None and (key.default is key.empty or key.default is None)
    try:
        signature.bind(*positional, **({"key": None} if takes_key else {}))
    except TypeError:
        call = ", ".join(positional)
        raise TypeError(
            f"The simulator must take ({call}), or ({call}, key) if it is random, "
            f"but it takes {signature}."
        ) from None
    return takes_key


def usable(residuals: Float[Array, "n d"]) -> Bool[Array, " n"]:
    """Which rows of whitened residuals, in NumPy or JAX, are finite and not absurdly large."""
    xp = namespace(residuals)
    size = xp.abs(residuals).max(axis=1)
    sane = xp.isfinite(residuals).all(axis=1) & (size < _NOISE_SDS)
    typical = xp.sort(xp.where(sane, size, xp.inf))[(sane.sum() - 1) // 2]
    return sane & (size <= _TIMES_TYPICAL * xp.maximum(typical, 1))


def absurd(outputs: Float[Array, "n d"]) -> Bool[np.ndarray, "n d"]:
    """Which forecasts are blow-ups, or missing-value codes such as 1e30 or −9999.

    A forecast has no noise to judge it by, and may span many decades. So a value is absurd if a
    wide gap separates it from the other runs' values.
    """
    sizes = np.where(np.isfinite(outputs), np.abs(outputs), 0)
    ranked = np.sort(sizes, axis=0)
    below, above = ranked[:-1], ranked[1:]
    blown = (below > 0) & (above / _TIMES_TYPICAL > np.maximum(below, 1))
    is_repeated = (above == ranked[-1]) & (ranked[-2:-1] == ranked[-1])
    # A switch repeats both of its values, so the others must vary, or the gap be vast.
    varies = np.cumsum((above > below) & (below > 0), axis=0) > 2
    coded = is_repeated & (above / _TIMES_OTHERS > below) & (varies | (above > _NOISE_SDS))
    least = np.where(blown | coded, above, np.inf).min(axis=0, initial=np.inf)
    return sizes >= np.minimum(least, _LARGEST)
