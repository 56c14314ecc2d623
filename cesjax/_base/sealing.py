"""Our traced code as one operation of the caller's program.

JAX would otherwise apply the caller's settings to each operation inside it. A seal keeps our loops,
and those of blackjax and optax, from having to know how the caller shards its data. It also keeps
the precision in which the code was traced, refuses derivatives that would be wrong, and is where
`lapack` can act once every `vmap` has been applied.

Each rule below transforms the program inside, and seals the result again.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax._src.config import config_states
from jax.extend.core import ClosedJaxpr, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from cesjax._base.devices import without_mesh
from cesjax._base.linalg import in_small_batches
from cesjax._base.precision import full_products, in_float64, precision, x64_is_on
from cesjax._base.tracing import IN_SEAL, Array, is_traced, tracing

P = ParamSpec("P")
T = TypeVar("T")

_SEAL = Primitive("cesjax")
_SEAL.multiple_results = True


def sealed(function: Callable[P, T], refusal: str | None = None) -> Callable[P, T]:
    """Wrap `function` so that under a trace it is one primitive of the caller's program.

    With a `refusal`, differentiating it raises that message. Results that do not depend on traced
    values stay concrete.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not tracing() or (IN_SEAL.value == x64_is_on() and refusal is None):
            return full_products(function)(*args, **kwargs)
        traced, concrete = eqx.partition((args, kwargs), _needs_new_type)
        (arrays, structure), rest = jax.tree.flatten(traced), []

        def flat(*arrays: Array) -> list[Array]:
            args, kwargs = eqx.combine(jax.tree.unflatten(structure, arrays), concrete)
            leaves, result = jax.tree.flatten(function(*args, **kwargs))
            rest.append((result, [None if is_traced(x) else x for x in leaves]))
            return list(filter(is_traced, leaves))

        outputs = iter(_bind(flat, arrays, x64_is_on(), refusal))
        result, leaves = rest[0]
        return jax.tree.unflatten(result, [next(outputs) if x is None else x for x in leaves])

    return call


def _needs_new_type(leaf: Any) -> bool:
    """Whether the leaf is traced, or was made under the caller's mesh and has that in its type."""
    return is_traced(leaf) or (
        isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.empty
    )


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a stage: a plain call works in float64, a traced one in the caller's precision."""
    plain = in_float64(function)
    traced = no_derivative(
        f"cesjax.{function.__name__} has no derivative: it makes random and discrete choices, "
        "and never differentiates a simulator. An emulator's predict and log_density do have one."
    )(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (traced if tracing() else plain)(*args, **kwargs)

    return call


def no_derivative(reason: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`sealed`, as a decorator that gives this reason for refusing a derivative."""
    advice = "If none is wanted, apply jax.lax.stop_gradient to its arguments."
    return functools.partial(sealed, refusal=f"{reason} {advice}")


@contextlib.contextmanager
def _settings(x64: bool) -> Iterator[None]:
    with (
        IN_SEAL(x64),
        precision(x64),
        jax.default_matmul_precision("highest"),  # a GPU would keep only three digits of float32
        without_mesh(at_once=False),
        config_states["check_vma"](False),
    ):
        yield


def _evaluator(jaxpr: ClosedJaxpr) -> Callable[..., list[Array]]:
    return lambda *arrays: jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *arrays)


def _trace(function: Callable[..., Any], arrays: Sequence[Array]) -> ClosedJaxpr:
    types = map(jax.typeof, arrays)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return jax.make_jaxpr(function)(*shapes)


def _bind(
    function: Callable[..., Any], arrays: Sequence[Array], x64: bool, refusal: str | None
) -> list[Array]:
    with _settings(x64):
        jaxpr = _trace(function, arrays)
        if is_traced(jaxpr.consts):  # a simulator can close over traced values
            # The others stay inside, where a caller with x64 off cannot round them.
            (taken, kept), first = eqx.partition(list(jaxpr.consts), is_traced), jaxpr.jaxpr
            arrays, structure = jax.tree.flatten((taken, list(arrays)))

            def opened(*values: Array) -> list[Array]:
                consts, given = jax.tree.unflatten(structure, values)
                return jax.core.eval_jaxpr(first, eqx.combine(consts, kept), *given)

            jaxpr = _trace(opened, arrays)
    if not jaxpr.out_avals and not jaxpr.effects:
        return []
    # Under `shard_map`, all must vary over the same devices.
    varying = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    missing = [tuple(frozenset().union(*varying) - own) for own in varying]
    arrays = [
        jax.lax.pcast(x, axes, to="varying") if axes else x for x, axes in zip(arrays, missing)
    ]
    return _SEAL.bind(*arrays, jaxpr=jaxpr, x64=x64, refusal=refusal)


@_SEAL.def_impl
def _evaluate(*arrays: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_SEAL.bind, **params))(*arrays)


@_SEAL.def_effectful_abstract_eval
def _types(*inputs: Any, jaxpr: ClosedJaxpr, **_: Any) -> tuple[list[Any], Any]:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    manual = inputs[0].manual_axis_type if inputs else jax.sharding.ManualAxisType()
    types = [x.update(sharding=sharding, manual_axis_type=manual) for x in jaxpr.out_avals]
    # Mutable arrays that are made inside are not the caller's concern.
    return types, {x for x in jaxpr.effects if type(x).__name__ != "InternalMutableArrayEffect"}


def _lower(context: Any, *values: Any, jaxpr: ClosedJaxpr, x64: bool, refusal: Any) -> Any:
    # The types inside have no mesh, so the compiler shares the work out as the arguments are.
    context.avals_in, context.avals_out = jaxpr.in_avals, jaxpr.out_avals
    with _settings(x64):
        if jaxpr.is_high or jaxpr.effects:  # JAX must first expand some operations into others
            return mlir.lower_fun(_evaluator(jaxpr))(context, *values)
        return mlir.core_call_lowering(context, *values, name="cesjax", call_jaxpr=jaxpr)


def _batch(axis: Any, arrays: Sequence[Array], axes: Any, jaxpr: ClosedJaxpr, **rest: Any) -> Any:
    if all(x is None for x in axes):
        return _SEAL.bind(*arrays, jaxpr=jaxpr, **rest), [None] * len(jaxpr.out_avals)
    outputs = _bind(jax.vmap(_evaluator(jaxpr), tuple(axes), axis_name=axis.name), arrays, **rest)
    if axis.explicit_mesh_axis is not None:
        outputs = jax.sharding.reshard(outputs, PartitionSpec(axis.explicit_mesh_axis))
    return outputs, [0] * len(outputs)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], jaxpr: ClosedJaxpr, **rest: Any) -> Any:
    """Differentiate a seal.

    The changes get a seal of their own, which reverse mode can transpose.
    """
    moving = [not isinstance(x, ad.Zero) for x in tangents]
    given = list(itertools.compress(tangents, moving))
    outputs = _SEAL.bind(*arrays, jaxpr=jaxpr, **rest)

    def output_tangents(*values: Array) -> list[Array]:
        chosen, function = _of_some(jaxpr, values[: len(arrays)], moving)
        return jax.jvp(function, chosen, list(values[len(arrays) :]))[1]

    if rest["refusal"] is None:
        found = iter(_bind(output_tangents, [*arrays, *given], **rest))
    else:
        types = tuple(jax.typeof(x) for x in outputs if eqx.is_inexact_array(x))
        found = iter(_REFUSED.bind(*given, types=types, refusal=rest["refusal"]))
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs)
    return outputs, [next(found) if eqx.is_inexact_array(x) else z for x, z in zip(outputs, zeros)]


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, jaxpr: ClosedJaxpr, **rest: Any
) -> list[Any]:
    linear = list(map(ad.is_undefined_primal, arrays))
    point = [ad.zeros_like_aval(x.aval) if unknown else x for x, unknown in zip(arrays, linear)]

    def transposed(*values: Array) -> list[Array]:
        chosen, function = _of_some(jaxpr, values[: len(arrays)], linear)
        return jax.vjp(function, *chosen)[1](list(values[len(arrays) :]))

    found = iter(_bind(transposed, [*point, *map(ad.instantiate_zeros, cotangents)], **rest))
    return [next(found) if unknown else None for unknown in linear]


def _of_some(jaxpr: ClosedJaxpr, arrays: Sequence[Array], some: list[bool]) -> tuple[Any, Any]:
    """The arrays in the mask `some`, and the program's float outputs as a function of them."""

    def function(*values: Array) -> list[Array]:
        new = iter(values)
        outputs = _evaluator(jaxpr)(
            *(next(new) if chosen else x for x, chosen in zip(arrays, some))
        )
        return list(filter(eqx.is_inexact_array, outputs))

    return list(itertools.compress(arrays, some)), function


_SEAL.is_high = lambda *_, **__: False  # type: ignore[method-assign]
mlir.register_lowering(_SEAL, _lower)
mlir.register_lowering(_SEAL, in_small_batches(_lower), platform="cpu")
batching.fancy_primitive_batchers[_SEAL] = _batch
ad.primitive_jvps[_SEAL] = _jvp
ad.primitive_transposes[_SEAL] = _transpose


# The change of a result that has no derivative. Reverse mode objects only if it needs that change.
_REFUSED = Primitive("cesjax_no_derivative")
_REFUSED.multiple_results = True


def _refuse(*_: Any, types: Any, refusal: str) -> Any:
    raise TypeError(refusal)


def _refuse_if_pulled(
    cotangents: Sequence[Any], *tangents: Any, types: Any, refusal: str
) -> list[None]:
    if not all(isinstance(x, ad.Zero) for x in cotangents):
        raise TypeError(refusal)
    return [None] * len(tangents)


def _batch_refused(axis: Any, tangents: Any, axes: Any, *, types: Any, refusal: str) -> Any:
    types = tuple(unmapped_aval(axis.size, 0, x, axis.explicit_mesh_axis) for x in types)
    return _REFUSED.bind(*tangents, types=types, refusal=refusal), [0] * len(types)


_REFUSED.def_impl(_refuse)
_REFUSED.def_abstract_eval(lambda *_, types, refusal: types)
mlir.register_lowering(_REFUSED, _refuse)
batching.fancy_primitive_batchers[_REFUSED] = _batch_refused
ad.primitive_jvps[_REFUSED] = _refuse
ad.primitive_transposes[_REFUSED] = _refuse_if_pulled
