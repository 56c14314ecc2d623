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

# The scope in which the built-in solvers are traced. Count up whenever their operations change.
SOLVERS = "cesjax_solvers_2"


class Version(NamedTuple):
    """What a function computes just now, for the key of its compiled code."""

    digest: str = ""  # of its program, if that could be examined
    solvers: str = ""  # `SOLVERS`, if the program holds any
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
    equations = list(nested(program.eqns))
    has_solvers = any(SOLVERS in str(x.source_info.name_stack) for x in equations)
    calls_back = any(x.primitive.name in ("pure_callback", "io_callback") for x in equations)
    return Version(digest, SOLVERS if has_solvers else "", unseen().salt if calls_back else b"")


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
