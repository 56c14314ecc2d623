"""Running a JAX simulator on a batch of members."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cesjax.execution.runner import Outcome, Runner
from cesjax.problem.arrays import AnyArray, PyTree
from cesjax.problem.devices import all_devices, sharded, to_host
from cesjax.problem.failures import SimulatorError, check_output
from cesjax.problem.prior import Prior
from cesjax.problem.simulators import Simulator

_CHUNK = 1024  # members in flight at once, which bounds the simulator's working memory

_MOST_SLICES = 4

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class VectorisedRunner(Runner):
    """Runs batches under `vmap`, handing each member the state of its place in the last batch.

    On a CPU, a batch that is a small multiple of `unit` runs in slices that share one compilation.
    """

    def __init__(
        self, simulator: Simulator, prior: Prior, shape: tuple[int, ...], unit: int | None = None
    ) -> None:
        self.unit = unit if jax.default_backend() == "cpu" else None
        self.simulator, self.prior, self.shape = simulator, prior, shape
        self.states: PyTree = None
        self.x64 = True
        self.healthy: AnyArray = np.zeros(0, bool)

    def stream(
        self, key: Array, latent: np.ndarray, batch: int, members: Sequence[int]
    ) -> Iterator[Outcome]:
        with explained_errors():
            outputs, self.states = self._evaluate(key, latent)
        check_output(outputs.shape[1:], outputs.dtype, self.shape)
        outputs = np.asarray(outputs, float)
        dead = np.isnan(outputs).all(axis=0)  # outputs that no member gives
        self.healthy = (np.isfinite(outputs) | dead).all(axis=1) & ~dead.all()
        return (Outcome(member, outputs[member], "") for member in members)

    def _evaluate(self, key: Array, latent: np.ndarray) -> tuple[AnyArray, PyTree]:
        init_key, run_key = jax.random.split(key)

        def attempt(x64: bool) -> tuple[AnyArray, PyTree]:
            with jax.enable_x64(x64):
                states = self._starting_states(init_key, len(latent))
                parts = [part(rows, states) for rows in self._slices(len(latent))]
                return jax.tree.map(_joined, *parts)

        def part(rows: np.ndarray, states: PyTree) -> tuple[AnyArray, PyTree]:
            states = jax.tree.map(lambda x: x[rows], states)
            with all_devices():
                done = _run(self.simulator, self.prior, run_key, rows, latent[rows], states)
            return to_host(done)

        try:
            return attempt(self.x64)
        except (TypeError, ValueError) as error:
            # A loop that starts from a float32 array made earlier cannot take float64 parameters.
            if not (self.x64 and "float32" in str(error)):
                raise
        result, self.x64 = attempt(False), False
        warnings.warn(
            "The simulator holds float32 arrays that clash with float64, so it runs in float32. "
            "Call jax.config.update('jax_enable_x64', True) before they are made.",
            stacklevel=2,
        )
        return result

    def _slices(self, members: int) -> list[np.ndarray]:
        count, left = divmod(members, self.unit or members)
        return np.split(np.arange(members), 1 if left or count > _MOST_SLICES else count)

    def carried(self) -> dict[str, np.ndarray]:
        if self.states is None:
            return {}
        leaves = enumerate(jax.tree.leaves(self.states))
        return {"healthy": self.healthy} | {f"state_{i}": np.asarray(x) for i, x in leaves}

    def carry(self, arrays: dict[str, np.ndarray]) -> None:
        if arrays:
            tree: Any = jax.tree.structure(
                jax.eval_shape(self.simulator.initial_state, jax.random.key(0))
            )
            self.states = tree.unflatten(arrays[f"state_{i}"] for i in range(tree.num_leaves))
            self.healthy = arrays["healthy"]

    def _starting_states(self, key: Array, members: int) -> PyTree:
        if self.simulator.init is None or (len(self.healthy) == members and self.healthy.all()):
            return self.states
        fresh = _initial_states(self.simulator, key, members)
        if self.states is not None:
            kept = np.flatnonzero(self.healthy[:members])
            fresh = jax.tree.map(lambda new, old: new.at[kept].set(old[kept]), fresh, self.states)
        return jax.device_get(fresh)


def _joined(*parts: AnyArray) -> AnyArray:
    """A state may hold random keys, which NumPy cannot."""
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts)


@contextlib.contextmanager
def explained_errors() -> Iterator[None]:
    try:
        yield
    except _UNTRACEABLE as error:
        raise SimulatorError(
            "JAX cannot trace the simulator: it uses NumPy, or Python control flow on its "
            "parameters. Wrap it in cesjax.external(...), or write it with jax.numpy."
        ) from error
    except SimulatorError:
        raise
    except Exception as error:
        raise SimulatorError(f"The simulator raised {type(error).__name__}: {error}") from error


@eqx.filter_jit
def _initial_states(simulator: Simulator, key: Array, members: int) -> PyTree:
    return jax.vmap(simulator.initial_state)(jax.random.split(key, members))


@eqx.filter_jit
def _run(
    simulator: Simulator, prior: Prior, key: Array, rows: AnyArray, latent: AnyArray, states: PyTree
) -> tuple[AnyArray, PyTree]:
    def member(key: Array, latent: Array, state: PyTree) -> tuple[Array, PyTree]:
        return simulator(key, prior.to_physical(latent), state)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, rows)
    return sharded(functools.partial(over_members, member))(keys, latent, states)


def over_members(function: Callable[..., PyTree], first: Array, *others: PyTree) -> PyTree:
    """`vmap`, in chunks if there are many members."""
    if len(first) <= _CHUNK:
        return jax.vmap(function)(first, *others)
    return jax.lax.map(lambda row: function(*row), (first, *others), batch_size=_CHUNK)
