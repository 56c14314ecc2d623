"""Public reference problems, read from the folder that CESJAX_CASES names."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

import cesjax
from benchmarks.scoring import draws_of

MISSING = "CESJAX_CASES is not set, so the public reference problems are skipped."


class Case(NamedTuple):
    problem: cesjax.Problem
    reference: np.ndarray  # (draws, unknowns)
    comparable: Callable[[np.ndarray], np.ndarray] = np.asarray  # our draws in its coordinates


class StoredCase(NamedTuple):
    problem: cesjax.Problem
    parameters: np.ndarray
    outputs: np.ndarray
    truth: np.ndarray


def available() -> bool:
    return bool(os.environ.get("CESJAX_CASES"))


def folder() -> Path:
    return Path(os.environ["CESJAX_CASES"])


def _path(name: str) -> Path:
    return folder() / name


def table(name: str) -> np.ndarray:
    return np.loadtxt(_path(name), delimiter=",", skiprows=1)


def _json(name: str) -> dict[str, np.ndarray]:
    return {key: np.array(value) for key, value in json.loads(_path(name).read_text()).items()}


def _log_populations(rates: jax.Array, start: jax.Array, times: np.ndarray) -> jax.Array:
    """The logarithms of prey and predators, (times, 2), under the Lotka–Volterra equations."""

    def field(t: jax.Array, z: jax.Array, args: None) -> jax.Array:
        return jnp.array([rates[0] - rates[1] * jnp.exp(z[1]), rates[3] * jnp.exp(z[0]) - rates[2]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        0.01,
        jnp.log(start),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys


def lotka_volterra() -> Case:
    def simulator(theta: jax.Array) -> jax.Array:
        logs = _log_populations(theta, jnp.array([30.0, 1.0]), 2.1 * np.arange(10))
        return jnp.clip(logs.T.ravel(), np.log(1e-10), np.log(1e4))

    y = np.log(table("sbibm_lotka_volterra/observation_1.csv"))
    prior = cesjax.LogNormal([-0.125, -3, -0.125, -3], 0.5)
    problem = cesjax.Problem(simulator, prior, y, noise_sd=0.1)
    return Case(problem, table("sbibm_lotka_volterra/reference_draws_1.csv"))


def lynx_hare() -> Case:
    data = _json("pdb_lynx_hare/data.json")
    problem = cesjax.Problem(
        lambda p: _log_populations(p["theta"], p["z_init"], np.arange(21.0)).ravel(),
        {
            "theta": cesjax.TruncatedNormal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], low=0),
            "z_init": cesjax.LogNormal(np.log([10, 10]), 1),
        },
        np.log(np.vstack([data["y_init"], data["y"]])).ravel(),
        noise_sd=cesjax.LogNormal([-1, -1], 1),
        noise_groups=np.tile([0, 1], 21),
    )
    return Case(problem, table("pdb_lynx_hare/reference_draws.csv"))


def eight_schools() -> Case:
    data = _json("pdb_eight_schools/data.json")
    prior = {
        "eta": cesjax.Normal(np.zeros(8), 1),
        "mu": cesjax.Normal(0, 5),
        "tau": cesjax.HalfCauchy(5),
    }
    problem = cesjax.Problem(
        lambda p: p["mu"] + p["tau"] * p["eta"], prior, data["y"], noise_sd=data["sigma"]
    )
    return Case(
        problem,
        table("pdb_eight_schools/reference_draws.csv"),
        lambda x: np.hstack([x[:, 8:9] + x[:, 9:] * x[:, :8], x[:, 8:]]),
    )


def kilpisjarvi() -> Case:
    data = _json("pdb_kilpisjarvi/data.json")
    problem = cesjax.Problem(
        lambda p: p["alpha"] + p["beta"] * data["x"],
        {"alpha": cesjax.Normal(9.31290322580645, 100), "beta": cesjax.Normal(0, 1 / 30)},
        data["y"],
        noise_sd=cesjax.Uniform(0, 10),
    )
    return Case(problem, table("pdb_kilpisjarvi/reference_draws.csv"))


def bounded_linear() -> Case:
    y = table("sbibm_gaussian_linear_uniform/observation_1.csv")
    problem = cesjax.Problem(lambda x: x, cesjax.Uniform(-np.ones(10), 1), y, noise_sd=0.1**0.5)
    return Case(problem, table("sbibm_gaussian_linear_uniform/reference_draws_1.csv"))


_NIST_MODELS = {
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Thurber": lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
}


def nist(name: str) -> Case:
    """Log-normal priors on the magnitudes, about NIST's second starting values."""
    text = _path(f"nist_strd/{name}.dat").read_text()
    _, start, certified, sd = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE)).T
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    noise_sd = float(re.findall(r"Residual Standard Deviation:(.*)", text)[0])
    return _regression(lambda b: _NIST_MODELS[name](b, x), y, noise_sd, start, certified, sd)


def rat42() -> Case:
    """Ratkowsky's yields of pasture, with the starting and certified values of NIST's StRD."""
    x = np.array([9, 14, 21, 28, 42, 57, 63, 70, 79])
    y = np.array([8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08])
    certified, sd = np.array([[72.462237576, 2.6180768402, 0.067359200066], [1.73, 0.088, 0.0034]])

    def model(b: jax.Array) -> jax.Array:
        return b[0] / (1 + jnp.exp(b[1] - b[2] * x))

    np.testing.assert_allclose(np.sum((model(certified) - y) ** 2), 8.0565229338, rtol=1e-4)
    return _regression(model, y, 1.1587725499, np.array([75, 2.5, 0.07]), certified, sd)


def _regression(
    model: Callable,
    y: np.ndarray,
    noise_sd: float,
    start: np.ndarray,
    certified: np.ndarray,
    sd: np.ndarray,
) -> Case:
    prior = cesjax.LogNormal(np.log(np.abs(start)), 0.5)
    problem = cesjax.Problem(lambda b: model(np.sign(start) * b), prior, y, noise_sd=noise_sd)
    jitter = 0.01 * sd * np.random.default_rng(0).standard_normal((64, len(sd)))
    return Case(problem, gold_standard(problem, np.abs(certified) + jitter, thin=100))


def gold_standard(problem: cesjax.Problem, ensemble: object, thin: int) -> np.ndarray:
    """Long random-walk chains on the simulator itself."""
    method = cesjax.RandomWalk(warmup=100 * thin)
    posterior = cesjax.sample(
        jax.random.key(2024), problem, None, method, ensemble=ensemble, draws=600, thin=thin
    )
    if problem.unknowns.flatten(posterior.rhat).max() > 1.02:
        raise RuntimeError(f"The reference chains have not mixed:\n{posterior}")
    return draws_of(posterior)


def clima_gcm() -> StoredCase:
    """In the stored coordinates: the logit of the humidity and the log of the time scale."""
    data = np.load(_path("clima_gcm/data.npz"))
    prior = cesjax.Normal(data["prior_mean_u"], data["prior_sd_u"])
    problem = cesjax.Problem(None, prior, data["y"], noise_cov=data["noise_cov"])
    return StoredCase(problem, data["u"].reshape(-1, 2), data["g"].reshape(-1, 96), data["u_true"])


def clima_edmf2() -> StoredCase:
    """In the stored coordinates: the logits of the two factors between their bounds."""
    data = np.load(_path("clima_edmf2/data.npz"))
    prior = cesjax.Normal(data["prior_mean_u"], data["prior_sd_u"])
    problem = cesjax.Problem(None, prior, data["y"], noise_cov=data["noise_cov"])
    truth = logit((data["phi_true"] - data["lower"]) / (data["upper"] - data["lower"]))
    return StoredCase(problem, data["u"].reshape(-1, 2), data["g"].reshape(-1, 42), truth)
