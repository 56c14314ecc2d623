"""Matrix decompositions that are accurate on a GPU, and that cannot hang on a CPU.

Before 0.11.2, jaxlib shares a large batch among XLA's CPU threads, and waits for them on one of
those same threads. As many such batches at once as there are cores wait for ever. So we lower a
large batch to a loop over parts that are too small to be shared.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.lax import linalg
from jaxtyping import Float

from cesjax._base.tracing import Array

_MOST_BATCHED = 32  # rows and columns: CUDA takes a batch of these at once, and exactly enough

_HANGS = jaxlib.version.__version_info__ < (0, 11, 2)
_SHARED_FROM = 200_000  # operations in a batch, by jaxlib's count
_MOST_OPERATIONS = 50  # for an m × n matrix with m ≥ n, in units of m² n
_DECOMPOSITIONS = (
    *(linalg.cholesky_p, linalg.lu_p, linalg.qr_p, linalg.householder_product_p, linalg.ormqr_p),
    *(linalg.eig_p, linalg.eigh_p, linalg.svd_p, linalg.schur_p, linalg.hessenberg_p),
    *(linalg.triangular_solve_p, linalg.tridiagonal_p, linalg.tridiagonal_solve_p),
)


def svd(
    matrix: Float[Array, "m n"],
) -> tuple[Float[Array, "m k"], Float[Array, " k"], Float[Array, "k n"]]:
    """U, the singular values, and Vᵀ.

    CUDA's default, Jacobi's method, leaves hundreds of vectors orthonormal only to a thousand times
    the rounding. To project out a direction that is 10⁴ times the noise takes more than that.
    """
    if isinstance(matrix, np.ndarray):
        return np.linalg.svd(matrix, full_matrices=False)
    usual = functools.partial(linalg.svd, full_matrices=False)
    by_qr = functools.partial(usual, algorithm=linalg.SvdAlgorithm.QR)
    return jax.lax.platform_dependent(matrix, cuda=by_qr, default=usual)


def principal_axes(
    matrix: Float[Array, "m n"],
) -> tuple[Float[Array, " k"], Float[Array, "k n"]]:
    """The singular values and Vᵀ.

    Under `vmap`, CUDA would take tall matrices one at a time. Their QR triangles it takes at once.
    """
    if isinstance(matrix, np.ndarray) or min(matrix.shape) > _MOST_BATCHED:
        return svd(matrix)[1:]

    def usual(x: Array) -> tuple[Array, Array]:
        _, values, axes = linalg.svd(x, full_matrices=False)
        return values, axes

    return jax.lax.platform_dependent(
        matrix, cuda=lambda x: usual(linalg.qr(x, full_matrices=False)[1]), default=usual
    )


def in_small_batches(rule: Callable[..., Any]) -> Callable[..., Any]:
    """A lowering rule for the CPU that does this to every decomposition below it."""

    def lower(context: mlir.LoweringRuleContext, *values: Any, **params: Any) -> Any:
        module = context.module_context
        usual = module.lowering_parameters
        rules: Any = tuple((p, functools.partial(_lower, p, usual)) for p in _DECOMPOSITIONS)
        ours = dataclasses.replace(usual, override_lowering_rules=rules)
        return _lowered_with(ours, rule, context, *values, **params)

    return lower if _HANGS else rule


def _lowered_with(
    settings: mlir.LoweringParameters,
    rule: Callable[..., Any],
    context: mlir.LoweringRuleContext,
    *values: Any,
    **params: Any,
) -> Any:
    # What was lowered under other settings must not be reused.
    module = context.module_context.replace(
        lowering_parameters=settings, cached_primitive_lowerings={}, lowering_cache={}
    )
    inner = context.replace(module_context=module)
    results = rule(inner, *values, **params)
    if inner.tokens_out is not None:
        context.set_tokens_out(inner.tokens_out)
    return results


def _lower(
    primitive: Primitive,
    usual: mlir.LoweringParameters,
    context: mlir.LoweringRuleContext,
    *values: Any,
    **params: Any,
) -> Any:
    def in_parts(*arrays: jax.Array) -> Any:
        batch = max((x.shape for x in arrays), key=len)[:-2]
        count, sides = math.prod(batch), [sorted(x.shape[len(batch) :]) for x in arrays]
        operations = _MOST_OPERATIONS * max(side[-1] * math.prod(side) for side in sides)
        if count <= 1 or count * operations < _SHARED_FROM:
            return primitive.bind(*arrays, **params)
        results = jax.lax.map(
            lambda one: primitive.bind(*one, **params),
            [x.reshape(count, *x.shape[len(batch) :]) for x in arrays],
            batch_size=_SHARED_FROM // (operations + 1) or None,
        )
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    rule = mlir.lower_fun(in_parts, primitive.multiple_results)
    return _lowered_with(usual, rule, context, *values)
