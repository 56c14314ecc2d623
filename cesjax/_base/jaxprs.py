"""Inspecting a user's traced function: the errors that it can raise, and whether it has changed."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from cesjax._base.precision import precision
from cesjax._base.tracing import Array, PyTree

_ERROR_IF = "branched_error_if_impl"  # the jitted function behind `equinox.error_if`
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

_RETRACE = jax.make_user_context()  # under a new value, functions that were jitted are traced again
_STEADY: set[str] = set()  # the digests of programs that were found to draw nothing


def raised_in_run(error: Exception) -> str:
    """The message of an error that a callback raised, or "" for any other error."""
    text = str(error)
    by_callback = isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "Callback" in text
    if not (by_callback or isinstance(error, eqx.EquinoxRuntimeError)):
        return ""
    return (re.findall(r"\w+(?:Error|Exception): .*", text) or [text])[-1]


def flagged(function: Callable[[], PyTree]) -> tuple[PyTree, Array]:
    """Call `function`; return its result, and whether an `equinox.error_if` in it fired.

    Raising would stop every member under the same `vmap`, and a traced program cannot catch it.
    Errors inside a `while_loop` or a `cond` still raise.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves, failed = _evaluate(closed, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), failed


def nested(equations: Iterable[Any]) -> Iterator[Any]:
    """These equations and all within them, except for the workings of `equinox.error_if`."""
    for equation in equations:
        yield equation
        if equation.params.get("name") != _ERROR_IF:
            for jaxpr in jaxprs_in_params(equation.params):
                yield from nested(jaxpr.eqns)


def _may_raise(equation: Any) -> bool:
    return any(x.params.get("name") == _ERROR_IF for x in nested([equation]))


def _evaluate(closed: Any, arguments: Sequence[Any], in_check: bool = False) -> tuple[list, Array]:
    jaxpr, failed = closed.jaxpr, jnp.zeros((), bool)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            outputs, raises = _step(equation, read(equation.invars), in_check)
        values |= zip(equation.outvars, outputs)
        failed = failed if raises is False else failed | raises
    return read(jaxpr.outvars), failed


def _step(equation: Any, inputs: list[Any], in_check: bool) -> tuple[list[Any], Any]:
    primitive, params = equation.primitive, equation.params
    if in_check and primitive.name == "unvmap_any":  # the condition of this member alone
        return [jnp.any(inputs[0])], False
    if in_check and primitive.name == "cond":  # the first branch passes its arguments on
        return _evaluate(params["branches"][0], inputs[1:])[0], inputs[0] != 0
    if primitive.name in _CALLS and (in_check or _may_raise(equation)):
        in_check |= params.get("name") == _ERROR_IF
        return _evaluate(params[_CALLS[primitive.name]], inputs, in_check)
    if primitive.name == "scan" and _may_raise(equation):
        return _scan(equation, inputs)
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs], False


def _scan(equation: Any, inputs: list[Any]) -> tuple[list[Any], Array]:
    # JAX's versions count these differently, but only scanned values have an axis more outside.
    body, params = equation.params["jaxpr"], equation.params
    carried = sum(x.aval.shape == y.shape for x, y in zip(equation.outvars, body.out_avals))
    whole = sum(x.aval.shape == y.shape for x, y in zip(equation.invars, body.in_avals))

    def step(carry: list[Array], row: list[Array]) -> PyTree:
        outputs, failed = _evaluate(body, [*inputs[: whole - carried], *carry, *row])
        return outputs[:carried], (outputs[carried:], failed)

    start, rows = inputs[whole - carried : whole], inputs[whole:]
    last, (stacked, failed) = jax.lax.scan(step, start, rows, params["length"], params["reverse"])
    return [*last, *stacked], failed.any()


class Version(NamedTuple):
    """What a function computes at present, as part of the key of its compiled code."""

    digest: str = ""  # of its program, if that could be examined
    salt: bytes = b""  # random, if the digest cannot tell all


def unseen() -> Version:
    """A version that equals no other, for a function that cannot be examined."""
    return Version(salt=os.urandom(8))


def version(function: Callable[..., Any], *arguments: Any, x64: bool = True) -> Version:
    """Trace the function, and return a digest of its program and constants."""
    try:
        with precision(x64):
            program = jax.make_jaxpr(lambda *x: function(*x))(*arguments)  # a new one is not cached
            digest = fingerprint(program)
    except Exception:  # it holds traced values, or its first use will explain what is wrong
        return unseen()
    names = {x.primitive.name for x in nested(program.eqns)}
    return Version(digest, unseen().salt if names & {"pure_callback", "io_callback"} else b"")


def draws_when_traced(function: Callable[..., Any], *arguments: Any, digest: str = "") -> bool:
    """Whether the function's constants differ between traces, as when NumPy draws them.

    JAX traces once, so all runs would share one draw. A `digest` that has passed is not retested.
    """
    if digest in _STEADY:
        return False

    def numbers(trace: int) -> str:
        with _RETRACE(trace):
            program = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
        return fingerprint(list(_constants(program)))

    try:
        if numbers(1) != numbers(2):
            return True
    except Exception:  # its first use will explain what is wrong
        return False
    if digest:
        _STEADY.add(digest)
    return False


def _constants(program: ClosedJaxpr) -> Iterator[Any]:
    equations = list(nested(program.eqns))
    inner = (x for equation in equations for x in equation.params.values())
    closed = [program, *(x for x in inner if isinstance(x, ClosedJaxpr))]
    variables = [*program.jaxpr.outvars, *(x for equation in equations for x in equation.invars)]
    yield from (x for each in closed for x in each.consts if not isinstance(x, jax.core.Tracer))
    yield from (x.val for x in variables if isinstance(x, Literal))


def fingerprint(*values: Any) -> str:
    """A digest of programs and arrays, the same in every process that has this version of JAX."""
    digest = hashlib.sha256()
    for piece in _pieces(values, {}):
        digest.update(piece)
    return digest.hexdigest()[:16]


def _pieces(value: Any, seen: dict[int, bytes]) -> Iterator[bytes]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if id(value) not in seen:  # a solver's step occurs many times over
            seen[id(value)] = hashlib.sha256(b"".join(_program(value, seen))).digest()
        yield seen[id(value)]
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _pieces(part, seen)
    elif eqx.is_array(value) or hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(value) if is_key else value)
        yield hashlib.sha256(array.reshape(-1).view(np.uint8).data).digest()
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value))).encode()
    elif not callable(value):  # such as the rule for a derivative, which is never taken
        yield re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()


def _program(program: Any, seen: dict[int, bytes]) -> Iterator[bytes]:
    jaxpr, numbers = getattr(program, "jaxpr", program), dict[Any, int]()

    def named(variables: Any) -> list[Any]:
        return [
            x.val if isinstance(x, Literal) else numbers.setdefault(x, len(numbers))
            for x in variables
        ]

    yield from _pieces([getattr(program, "consts", ()), named(jaxpr.constvars)], seen)
    yield from _pieces(named(jaxpr.invars), seen)
    for equation in jaxpr.eqns:
        settings = [x for x in sorted(equation.params.items()) if x[0] != "name"]
        variables = named([*equation.invars, *equation.outvars])
        types = [x.aval.str_short() for x in equation.outvars]
        yield from _pieces([equation.primitive.name, settings, variables, types], seen)
    yield from _pieces(named(jaxpr.outvars), seen)
