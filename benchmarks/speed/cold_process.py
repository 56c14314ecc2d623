"""One side of cold_run: python cold_process.py cesjax|pyvbmc SEED DATA DRAWS

Both get the same SciPy simulator, and import only what they use.
"""

import sys

import numpy as np
from scipy.integrate import odeint

MEAN, SD, NOISE = np.array([-0.125, -3, -0.125, -3]), 0.5, 0.1


def simulator(rates: np.ndarray) -> np.ndarray:
    def field(z: np.ndarray, t: float) -> list[float]:
        return [rates[0] - rates[1] * np.exp(z[1]), rates[3] * np.exp(z[0]) - rates[2]]

    logs = odeint(field, np.log([30.0, 1.0]), 2.1 * np.arange(10), rtol=1e-8, atol=1e-8)
    return np.clip(logs.T.ravel(), np.log(1e-10), np.log(1e4))


def by_cesjax(y: np.ndarray, seed: int) -> np.ndarray:
    import jax

    import cesjax

    prior = cesjax.LogNormal(MEAN, SD)
    problem = cesjax.Problem(cesjax.external(simulator), prior, y, noise_sd=NOISE)
    return cesjax.run(jax.random.key(seed), problem).samples


def by_pyvbmc(y: np.ndarray, seed: int) -> np.ndarray:
    from pyvbmc import VBMC

    def log_density(x: np.ndarray) -> float:
        x = x.ravel()
        misfit = np.sum(((simulator(np.exp(x)) - y) / NOISE) ** 2)
        return -(misfit + np.sum(((x - MEAN) / SD) ** 2)) / 2

    np.random.seed(seed)
    mean, far = MEAN[None], np.full((1, 4), np.inf)
    fit = VBMC(log_density, mean, -far, far, mean - SD, mean + SD, options={"display": "off"})
    return np.exp(fit.optimize()[0].sample(8000)[0])


if __name__ == "__main__":
    side, seed, data, draws = sys.argv[1:]
    np.save(draws, {"cesjax": by_cesjax, "pyvbmc": by_pyvbmc}[side](np.load(data), int(seed)))
