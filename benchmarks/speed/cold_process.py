"""One side of a whole inference: python cold_process.py MODEL cesjax|pyvbmc SEED DATA DRAWS

Both get the same simulator, which is not in JAX, and import only what they use.
"""

import sys
from functools import partial

import numpy as np
from scipy.integrate import odeint
from scipy.special import ndtr

MEAN, SD, NOISE = np.array([-0.125, -3, -0.125, -3]), 0.5, 0.1
LOW, HIGH = np.array([1, 0.1, 0.1, 0.001, 0.1]), np.array([500, 2, 0.99, 0.1, 0.99])
SPIN_UP = 366


def populations(rates: np.ndarray) -> np.ndarray:
    def field(z: np.ndarray, t: float) -> list[float]:
        return [rates[0] - rates[1] * np.exp(z[1]), rates[3] * np.exp(z[0]) - rates[2]]

    logs = odeint(field, np.log([30.0, 1.0]), 2.1 * np.arange(10), rtol=1e-8, atol=1e-8)
    return np.clip(logs.T.ravel(), np.log(1e-10), np.log(1e4))


def discharge(weather: np.ndarray, theta: np.ndarray) -> np.ndarray:
    capacity, b, alpha, slow_rate, quick_rate = np.asarray(theta).tolist()
    most, soil, slow, quick, flows = capacity / (b + 1), 0.0, 0.0, [0.0] * 3, []
    for rain, evaporation in weather.tolist():
        filled = capacity * (1 - abs(1 - soil / most) ** (1 / (b + 1)))
        spill = max(rain - capacity + filled, 0)
        wet = most * (1 - abs(1 - min((filled + rain - spill) / capacity, 1)) ** (b + 1))
        runoff = spill + max(rain - spill - (wet - soil), 0)
        slow, passed = slow + (1 - alpha) * runoff, alpha * runoff
        for index, store in enumerate(quick):
            quick[index], passed = (
                (1 - quick_rate) * (store + passed),
                quick_rate * (store + passed),
            )
        flows.append(slow_rate * slow + passed)
        soil, slow = max(wet * (1 - evaporation / most), 0), (1 - slow_rate) * slow
    return np.array(flows[SPIN_UP:]) * 1.783e6 / 86400


def by_cesjax(model: str, data: np.ndarray, seed: int) -> np.ndarray:
    import jax

    import cesjax

    if model == "lotka_volterra":
        prior = cesjax.LogNormal(MEAN, SD)
        problem = cesjax.Problem(cesjax.external(populations), prior, data, noise_sd=NOISE)
    else:
        simulator, prior = (
            cesjax.external(partial(discharge, data[:, :2])),
            cesjax.Uniform(LOW, HIGH),
        )
        noise_sd = cesjax.LogNormal(np.log(10), 1)
        problem = cesjax.Problem(simulator, prior, data[SPIN_UP:, 2], noise_sd=noise_sd)
    return problem.unknowns.flatten(cesjax.run(jax.random.key(seed), problem).samples)


def by_pyvbmc(model: str, data: np.ndarray, seed: int) -> np.ndarray:
    """In coordinates that make the prior standard normal, as ours are."""
    from pyvbmc import VBMC

    def physical(u: np.ndarray) -> np.ndarray:
        if model == "lotka_volterra":
            return np.exp(MEAN + SD * u)
        return np.append(LOW + (HIGH - LOW) * ndtr(u[..., :5]), 10 * np.exp(u[..., 5:]), axis=-1)

    def log_density(u: np.ndarray) -> float:
        x = physical(u := u.ravel())
        if model == "lotka_volterra":
            errors, sd = populations(x) - data, NOISE
        else:
            errors, sd = discharge(data[:, :2], x[:5]) - data[SPIN_UP:, 2], x[5]
        return -(errors @ errors / sd**2 + u @ u) / 2 - len(errors) * np.log(sd)

    np.random.seed(seed)
    one = np.ones((1, 4 if model == "lotka_volterra" else 6))
    fit = VBMC(
        log_density, 0 * one, -np.inf * one, np.inf * one, -one, one, options={"display": "off"}
    )
    return physical(fit.optimize()[0].sample(8000)[0])


if __name__ == "__main__":
    model, side, seed, data, draws = sys.argv[1:]
    infer = {"cesjax": by_cesjax, "pyvbmc": by_pyvbmc}[side]
    np.save(draws, infer(model, np.load(data), int(seed)))
