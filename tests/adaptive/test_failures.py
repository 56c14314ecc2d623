import jax
import numpy as np
import pytest

from cesjax.adaptive.failures import locate_failures
from cesjax.adaptive.log import PaddedLog


@pytest.mark.parametrize(("edge", "rate", "share"), [(1, 0, 0.16), (9, 0.1, 0)])
def test_among_many_stored_runs_a_region_is_told_from_chance(edge, rate, share, random):
    latent, particles = 2 * random.standard_normal((20_000, 2)), random.standard_normal((512, 2))
    works = (latent[:, 0] < edge) & (random.random(len(latent)) >= rate)
    log = PaddedLog(latent, latent, np.zeros(len(latent), int), np.ones(len(latent), bool))
    found = jax.jit(locate_failures, static_argnums=3)(log, works, particles, False)
    assert found.share == pytest.approx(share, abs=0.04)
    assert not found.to_repeat[works].any()
