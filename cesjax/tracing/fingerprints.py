"""Digests of traced programs, which tell whether a function still computes what it did."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from cesjax.tracing.precision import precision
from cesjax.tracing.runtime_errors import nested

_RETRACE = jax.make_user_context()  # under a new value, functions that were jitted are traced again
_STEADY: set[str] = set()  # the digests of programs that were found to draw nothing


class Version(NamedTuple):
    """What a function computes just now, for the key of its compiled code."""

    digest: str = ""  # of its program, if that could be examined
    salt: bytes = b""  # random, if the digest cannot tell all


def unseen() -> Version:
    return Version(salt=os.urandom(8))


def version(function: Callable[..., Any], *arguments: Any, x64: bool = True) -> Version:
    try:
        with precision(x64):
            program = jax.make_jaxpr(lambda *x: function(*x))(*arguments)  # a new one is not cached
            digest = fingerprint(program)
    except Exception:  # it holds traced values, or its first use will explain what is wrong
        return unseen()
    names = {x.primitive.name for x in nested(program.eqns)}
    return Version(digest, unseen().salt if names & {"pure_callback", "io_callback"} else b"")


def draws_when_traced(function: Callable[..., Any], *arguments: Any, digest: str = "") -> bool:
    """Whether each trace holds other numbers, as when NumPy draws them. All runs would share those.

    The `digest` of its `version` spares these traces the next time.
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
