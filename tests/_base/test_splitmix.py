import jax
import numpy as np
from scipy import stats

from cesjax._base import random as keys
from cesjax._base.random import SPLITMIX, normal, quick_key


def test_the_sequence_is_that_of_the_published_generator():
    found = jax.random.bits(jax.random.key(1234567, impl=SPLITMIX), (3,), "uint64")
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_neighbouring_seeds_and_their_children_give_independent_normal_numbers():
    def family(seed):
        children = jax.random.split(quick_key(jax.random.key(seed)), 4)
        return jax.vmap(lambda key: normal(key, (3,)))(children).ravel()

    draws = np.asarray(jax.jit(jax.vmap(family))(np.arange(50_001)))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    neighbours = np.hstack([draws[1:], draws[:-1]])
    correlations = np.corrcoef(np.hstack([neighbours, neighbours**2]).T)
    assert np.abs(correlations[np.triu_indices(48, 1)]).max() < 0.04


def test_without_64_bits_the_key_is_kept(key):
    with jax.enable_x64(False):
        assert quick_key(key) is key


def test_host_keys_are_those_of_jax(key):
    """A stored run directory depends on it for its simulator's seeds."""
    ours = keys.split(keys.fold_in(key, 7), 4)
    assert all(a == b for a, b in zip(ours, jax.random.split(jax.random.fold_in(key, 7), 4)))
