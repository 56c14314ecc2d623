"""Errors that compiled code raises through a callback, as diffrax does when a solve fails."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from cesjax.tracing.types import PyTree

_ERROR_IF = "branched_error_if_impl"  # the jitted function behind `equinox.error_if`
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def raised_in_run(error: Exception) -> str:
    """What a callback raised, in one line. Empty for any other error, such as a lack of memory."""
    text = str(error)
    by_callback = isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "Callback" in text
    if not (by_callback or isinstance(error, eqx.EquinoxRuntimeError)):
        return ""
    return (re.findall(r"\w+(?:Error|Exception): .*", text) or [text])[-1]


def flagged(function: Callable[[], PyTree]) -> tuple[PyTree, Array]:
    """The result, and whether an `equinox.error_if` would have raised.

    That would stop every member under the same `vmap`, and a traced program cannot catch it. Those
    inside a `while_loop` or a `cond` are left to raise.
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
