"""Making a batch of runs: the interface, and the runner for a simulator written in JAX."""

import abc
import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cesjax._base.compiling import fetched
from cesjax._base.devices import default_is_cpu
from cesjax._base.errors import SimulatorError, check_output
from cesjax._base.jaxprs import raised_in_run
from cesjax._base.precision import precision
from cesjax._base.random import split
from cesjax._base.sealing import sealed
from cesjax._base.sharding import all_devices, sharded, to_host
from cesjax._base.tracing import Array, PyTree, namespace, tracing
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import MEMBERS_AT_ONCE, External, Simulator
from cesjax.priors.prior import Prior

_MOST_SLICES = 64  # beyond this, one more compilation costs less than so many small calls

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Outcome(NamedTuple):
    member: int
    output: Float[Array, " d"]  # NaN if the run raised
    error: str
    seed: int = 0  # with which its runner can make it again; zero if that is not known


class Repeat(NamedTuple):
    """A run that belongs to no batch, and has the seed of an earlier one."""

    latent: np.ndarray
    seed: int


class Runner(abc.ABC):
    @abc.abstractmethod
    def stream(
        self,
        key: Array,
        latent: Array,
        batch: int,
        members: Sequence[int],
        repeats: Sequence[Repeat] = (),
    ) -> Generator[Outcome, None, None]:
        """Run these rows of `latent`, giving each outcome as soon as it is known.

        Any `repeats` are begun first, as the members −1, −2, ….
        """

    def carried(self) -> dict[str, Array]:
        """The members' states, as arrays to store until the next batch."""
        return {}

    def carry(self, arrays: dict[str, np.ndarray]) -> None:  # noqa: B027
        """Restore the states that `carried` gave."""


class MemberStates(NamedTuple):
    """What the members of a stateful simulator take into the next batch."""

    states: PyTree
    healthy: Bool[Array, " members"]  # the others start afresh


NO_STATES = MemberStates(None, np.zeros(0, bool))


def first_states(simulator: Simulator, prior: Prior, key: Array, latent: Array) -> MemberStates:
    """Placeholders with the types of the states after a run, as the carry of a `scan` needs."""

    def states_after(latent: Array) -> PyTree:
        states = _initial_states(simulator, key, len(latent))
        return _run(simulator, prior, key, np.arange(len(latent)), latent, states, True)[1]

    with explained_errors():
        states = jax.tree.map(jnp.zeros_like, jax.eval_shape(states_after, latent))
    return MemberStates(states, np.zeros(len(latent), bool))


def simulate(
    simulator: Simulator,
    prior: Prior,
    shape: tuple[int, ...],
    key: Array,
    latent: Array,
    before: MemberStates,
    slices: int = 1,
    first: int = 0,
) -> tuple[Array, MemberStates, dict[int, str]]:
    """The outputs of one batch, made in so many equal `slices`, and the errors that runs raised.

    Members before the `first` are left out. Under a trace it gives NaN, without the errors.
    """
    init_key, run_key = split(key)
    errors: dict[int, str] = {}

    def part(rows: np.ndarray) -> tuple[Array, PyTree]:
        own = jax.tree.map(lambda x: x[rows], starts)
        arguments = simulator, prior, run_key, rows, latent[rows], own, tracing()
        try:
            with all_devices():
                return fetched(_run(*arguments))
        except Exception as error:
            if not (message := raised_in_run(error)):
                raise
        if len(rows) > 1:  # one run's error stops them all, so each is made again alone
            return jax.tree.map(_joined, *map(part, rows[:, None]))
        errors[int(rows[0])] = message
        outputs, states = to_host(
            jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(_run, *arguments))
        )
        return outputs * np.nan, states

    with explained_errors():
        starts = _starting_states(simulator, init_key, len(latent), before)
        outputs, states = jax.tree.map(
            _joined, *map(part, np.split(np.arange(first, len(latent)), slices))
        )
    check_output(outputs.shape[1:], outputs.dtype, shape)
    xp, outputs = namespace(outputs), outputs.astype(float)
    dead = xp.isnan(outputs).all(axis=0)  # outputs that no member gives
    healthy = (xp.isfinite(outputs) | dead).all(axis=1) & ~dead.all()
    return outputs, MemberStates(states, healthy), errors


def _starting_states(
    simulator: Simulator, key: Array, members: int, before: MemberStates
) -> PyTree:
    """Give each member the state of its place in the last batch, if that run was healthy."""
    if simulator.init is None:
        return None
    if not tracing() and len(before.healthy) == members and before.healthy.all():
        return before.states
    fresh = _initial_states(simulator, key, members)
    if before.states is None:
        return to_host(fresh)
    rows = np.arange(members) % len(before.healthy)
    kept = before.healthy[rows] & (rows == np.arange(members))

    def chosen(old: Array, new: Array) -> Array:
        return jnp.where(kept.reshape(-1, *[1] * (new.ndim - 1)), old[rows], new)

    return to_host(jax.tree.map(chosen, before.states, fresh))


class VectorisedRunner(Runner):
    """Runs batches under `vmap`, and keeps the members' states between them.

    On a CPU, a batch that is a multiple of `base_size` runs in slices that share one compilation.
    """

    def __init__(
        self,
        simulator: Simulator,
        prior: Prior,
        shape: tuple[int, ...],
        base_size: int | None = None,
    ) -> None:
        self.base_size = base_size if default_is_cpu() else None
        self.simulator, self.prior, self.shape = simulator, prior, shape
        self.members = NO_STATES

    def stream(
        self,
        key: Array,
        latent: Array,
        batch: int,
        members: Sequence[int],
        repeats: Sequence[Repeat] = (),
    ) -> Generator[Outcome, None, None]:
        made = [self._repeated(-1 - index, repeat) for index, repeat in enumerate(repeats)]
        if members:
            # A seed holds the key and the member, which decide a run that has no earlier state.
            words = jax.random.key_data(key).tolist()
            has_seed = self.members.states is None and len(words) == 2
            outputs, self.members, errors = self._evaluate(key, latent, self.members)
            for member in members:
                seed = words[0] | words[1] << 32 | member << 64 if has_seed else 0
                made.append(Outcome(member, outputs[member], errors.get(member, ""), seed))
        return (outcome for outcome in made)

    def _repeated(self, number: int, repeat: Repeat) -> Outcome:
        *words, member = (repeat.seed >> shift & 0xFFFFFFFF for shift in (0, 32, 64))
        key = jax.random.wrap_key_data(jnp.array(words, np.uint32), impl="threefry2x32")
        latent = np.tile(repeat.latent, (member + 1, 1))
        outputs, _, errors = self._evaluate(key, latent, NO_STATES, member)
        return Outcome(number, outputs[0], errors.get(member, ""))

    def _evaluate(
        self, key: Array, latent: Array, before: MemberStates, first: int = 0
    ) -> tuple[Any, ...]:
        count, left = divmod(len(latent) - first, self.base_size or len(latent) - first)
        slices = 1 if left or count > _MOST_SLICES else count

        def attempt() -> tuple[Any, ...]:
            with precision(True):
                return simulate(
                    self.simulator, self.prior, self.shape, key, latent, before, slices, first
                )

        try:
            return attempt()
        except SimulatorError as error:
            # A loop that starts from a float32 array made earlier cannot take float64 parameters.
            clash = isinstance(error.__cause__, TypeError | ValueError) and "float32" in str(error)
            if self.simulator.float32 or not clash:
                raise
        self.simulator = dataclasses.replace(self.simulator, float32=True)
        result = attempt()
        warnings.warn(
            "The simulator holds float32 arrays that clash with float64, so it runs in float32. "
            "Call jax.config.update('jax_enable_x64', True) before they are made, or give the "
            "Problem simulator_dtype='float32'.",
            stacklevel=2,
        )
        return result

    def carried(self) -> dict[str, Array]:
        if self.members.states is None:
            return {}
        leaves = enumerate(jax.tree.leaves(self.members.states))
        return {"healthy": self.members.healthy} | {f"state_{i}": np.asarray(x) for i, x in leaves}

    def carry(self, arrays: dict[str, np.ndarray]) -> None:
        if arrays:
            tree: Any = jax.tree.structure(
                jax.eval_shape(self.simulator.initial_state, jax.random.key(0))
            )
            states = tree.unflatten(arrays[f"state_{i}"] for i in range(tree.num_leaves))
            self.members = MemberStates(states, arrays["healthy"])


def _joined(*parts: Array) -> Array:
    """Join the states of slices. They may hold random keys, which NumPy cannot join."""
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
@sealed
def _initial_states(simulator: Simulator, key: Array, members: int) -> PyTree:
    return jax.vmap(simulator.initial_state)(jax.random.split(key, members))


@eqx.filter_jit
@sealed
def _run(
    simulator: Simulator,
    prior: Prior,
    key: Array,
    rows: Array,
    latent: Array,
    states: PyTree,
    quiet: bool,
) -> tuple[Array, PyTree]:
    def member(key: Array, latent: Array, state: PyTree) -> tuple[Array, PyTree]:
        run = simulator.or_nan if quiet else simulator
        return run(key, prior.member(prior.from_normal(latent)), state)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, rows)
    batch = functools.partial(over_members, member, at_once=simulator.members_at_once)
    return sharded(batch)(keys, latent, states)


def over_members(
    function: Callable[..., PyTree], first: Array, *others: PyTree, at_once: int = MEMBERS_AT_ONCE
) -> PyTree:
    """`vmap`, in chunks if there are many members."""
    if len(first) <= at_once:
        return jax.vmap(function)(first, *others)
    return jax.lax.map(lambda row: function(*row), (first, *others), batch_size=at_once)


def runner_for(problem: Problem, root: Path | None = None, base_size: int | None = None) -> Runner:
    """A runner for the problem's simulator. Make one for each call, since that may change."""
    simulator, shape = _simulator(problem), (problem.likelihood.size,)
    if isinstance(simulator, External):
        return simulator.runner(problem, root)
    return VectorisedRunner(simulator.versioned(problem.prior), problem.prior, shape, base_size)


def traceable_simulator(problem: Problem) -> Simulator:
    simulator = _simulator(problem)
    if isinstance(simulator, External):
        # A host callback could do it, but JAX may drop or repeat such calls.
        raise TypeError(
            "An external simulator cannot run under jit, vmap or scan. Call cesjax.run or "
            "calibrate outside them. from_runs, emulate and sample can still be traced."
        )
    return simulator.versioned(problem.prior)


def _simulator(problem: Problem) -> Simulator | External:
    if problem.simulator is None:
        raise ValueError(
            "This problem has no simulator. Use cesjax.from_runs for stored runs, or "
            "cesjax.Campaign to make the runs yourself."
        )
    return problem.simulator
