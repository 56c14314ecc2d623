"""Sobol indices of the outputs under the prior, from an emulator."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.precision import in_float64
from cesjax._base.random import generator, typed_key
from cesjax._base.tracing import Array
from cesjax.emulators import Emulator
from cesjax.priors.prior import Prior

_OUTPUTS_AT_ONCE = 64


class SobolIndices(NamedTuple):
    labels: list[str]
    first_order: Float[np.ndarray, "labels d"]  # the share of the variance due to it alone
    total: Float[np.ndarray, "labels d"]  # with all its interactions
    unresolved: Float[np.ndarray, " d"]  # the emulator's own variance, as a share of the output's


@in_float64
def sobol_indices(key: Array, emulator: Emulator, draws: int = 8192) -> SobolIndices:
    """Each parameter's share of each output's variance, at no cost in runs.

    The estimates are those of Saltelli et al. (2010). Correlated parameters share one index.

    The emulator must be good over the whole prior, so train it on prior draws: that of `run` knows
    only the posterior. Trust an output's indices if its `unresolved` is below about 0.01.

    `emulate` learns only the outputs that have data, and the figures of any other are NaN. To
    study such an output, give it a datum and a small noise in a problem for that purpose.

    Args:
        key: a JAX random key.
        emulator: from `emulate`.
        draws: of the quasi-random design; a power of two.

    Returns:
        `labels`; `first_order` and `total`, with a row for each label and a column for each
        output; and `unresolved`, the emulator's own variance as a share of each output's.
    """
    from scipy import stats  # slow to import

    key = typed_key(key)
    check_instance("emulator", emulator, Emulator)
    check_count("draws", draws, 16)
    if draws & (draws - 1):
        raise ValueError(f"draws must be a power of two, not {draws}.")
    points = stats.qmc.Sobol(2 * emulator.prior.size, bits=52, seed=generator(key)).random(draws)
    a, b = np.split(ndtri(points), 2, axis=1)
    groups = _independent_groups(emulator.prior, a[0])
    designs = [a, b, *(np.where(columns, b, a) for columns in groups.values())]
    means, variances = np.stack([_components(emulator, x) for x in designs], axis=1)

    first_order, total, spread = [], [], []
    for start in range(0, emulator.offset.size, _OUTPUTS_AT_ONCE):
        outputs = _some_outputs(emulator, slice(start, start + _OUTPUTS_AT_ONCE), means)
        spread.append(outputs[0].var(axis=1))
        values = {"f_A": outputs[0], "f_B": outputs[1], "f_AB": outputs[2:]}
        indices = stats.sobol_indices(func=values, n=draws)
        first_order.append(np.reshape(indices.first_order, (-1, len(groups))))
        total.append(np.reshape(indices.total_order, (-1, len(groups))))
    centre = np.nan_to_num(emulator.outputs(means[0].mean(axis=0)))
    unresolved = emulator.output_variance(centre, variances[0].mean(axis=0))
    # An output without loadings was not emulated, or is constant and has no variance to share.
    blank = np.where(np.any(emulator.loadings, axis=0), 0, np.nan)
    unresolved = unresolved / np.maximum(np.concatenate(spread), np.finfo(float).tiny) + blank
    first, whole = (np.vstack(x).T + blank for x in (first_order, total))
    return SobolIndices(list(groups), first, whole, unresolved)


def _some_outputs(emulator: Emulator, columns: slice, means: np.ndarray) -> np.ndarray:
    """(designs, outputs, draws), from the components' means."""
    values = means @ emulator.loadings[:, columns]
    if emulator.transform is not None:
        transform = jax.tree.map(lambda x: x[columns], emulator.transform)
        values = transform.inverse(values + np.nan_to_num(emulator.offset[columns]))
    return values.swapaxes(1, 2)


@eqx.filter_jit
def _components(emulator: Emulator, latent: Array) -> tuple[Array, Array]:
    return jax.lax.map(emulator.components, latent, batch_size=1024)


def _independent_groups(prior: Prior, point: np.ndarray) -> dict[str, np.ndarray]:
    """A mask of the latent coordinates for each label, or for each block that mixes its own."""
    # Any two coordinates differ in some binary digit, so one of these moves the one alone.
    digits = np.arange(prior.size) >> np.arange(prior.size.bit_length())[:, None] & 1
    moved = np.vstack([digits, 1 - digits])
    values = prior.physical_values(np.vstack([point, point + moved]))
    mixes = ((values[1:] != values[0]) & (moved == 0)).any(axis=0)
    names = np.array(prior.labels, object)
    for name, _, columns in prior.joint:
        if mixes[columns].any():
            names[columns] = name or "the correlated parameters"
    return {name: names == name for name in dict.fromkeys(names)}
