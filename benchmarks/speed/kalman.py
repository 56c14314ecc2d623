"""One Kalman update against iterative_ensemble_smoother."""

import jax
import numpy as np
from iterative_ensemble_smoother import ESMDA

import cesjax
from benchmarks.speed.timing import Comparison, measure, require

MEMBERS, PARAMETERS, OUTPUTS = 200, 1000, 10_000


def kalman_update(dtype: str) -> Comparison:
    """Both perturb the data, each with its own numbers, so they agree as two seeds of one do."""
    random = np.random.default_rng(0)
    ensemble = random.standard_normal((MEMBERS, PARAMETERS))
    matrix = random.standard_normal((PARAMETERS, OUTPUTS)) / PARAMETERS**0.5
    outputs, y = ensemble @ matrix, random.standard_normal(PARAMETERS) @ matrix
    method, sd = cesjax.EKI(step_size=1.0), random.uniform(0.5, 2, OUTPUTS)

    @jax.jit
    def update(key: jax.Array, ensemble: jax.Array, outputs: jax.Array) -> jax.Array:
        return method.step(key, method.init(ensemble), (outputs - y) / sd)[0].ensemble

    def smooth(seed: int) -> np.ndarray:
        smoother = ESMDA(sd**2, y, 1, seed)
        smoother.prepare_assimilation(Y=outputs.T, truncation=1.0)
        return smoother.assimilate_batch(X=ensemble.T).T

    arguments = jax.random.key(0), *jax.device_put((ensemble.astype(dtype), outputs.astype(dtype)))
    ours, peer = measure(lambda: update(*arguments)), measure(lambda: smooth(0), compiles=False)
    ratio = np.linalg.norm(ours.value - peer.value) / np.linalg.norm(smooth(1) - peer.value)
    accuracy = f"differs by {ratio:.2f} of what another seed does"
    return Comparison(ours, peer, require(ratio < 1.05, accuracy))
