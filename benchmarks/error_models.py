"""Problems whose errors are not Gaussian. References are by MCMC on the true model."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import cesjax
from benchmarks import published
from benchmarks.cases import Case, folder, gold_standard, table
from cesjax import likelihoods


def infected(beta: jax.Array, gamma: jax.Array, people: float, times: np.ndarray) -> jax.Array:
    """The SIR epidemic from one case. It is solved in logarithms, which keeps it positive."""

    def field(t: jax.Array, logs: jax.Array, args: None) -> jax.Array:
        susceptible, ill = jnp.exp(logs) / people
        return jnp.array([-beta * ill, beta * susceptible - gamma])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        0.01,
        jnp.log(jnp.array([people - 1, 1])),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return jnp.exp(solution.ys[:, 1])


def _with_reference(problem: cesjax.Problem, centre: object, spread: float, thin: int) -> Case:
    """The chains start about `centre`, within `spread` of the prior's sd."""
    prior = problem.prior
    latent = np.asarray(prior.to_latent(centre))
    latent = latent + spread * np.random.default_rng(0).standard_normal((100, prior.size))
    return Case(problem, gold_standard(problem, prior.physical_rows(latent), thin))


def influenza() -> Case:
    with open(folder() / "flu_1978/data.csv", encoding="utf-8") as file:
        in_bed = np.genfromtxt(file, delimiter=",", names=True)["in_bed"]
    problem = cesjax.Problem(
        lambda p: infected(p["beta"], p["gamma"], 763, np.arange(1.0, 15)),
        {
            "beta": cesjax.TruncatedNormal(2, 1, low=0),
            "gamma": cesjax.TruncatedNormal(0.4, 0.5, low=0),
        },
        in_bed,
        likelihood=likelihoods.NegativeBinomial(cesjax.Gamma(1, 0.2)),
    )
    case = _with_reference(problem, {"beta": 1.7, "gamma": 0.5}, 0.05, thin=5)
    np.testing.assert_allclose(case.reference.mean(axis=0), [1.735, 0.542, 0.138], atol=0.005)
    return case


def sir() -> Case:
    problem = cesjax.Problem(
        lambda theta: infected(*theta, 1e6, 17.0 * np.arange(10)) / 1e6,
        cesjax.LogNormal(np.log([0.4, 0.125]), [0.5, 0.2]),
        table("sbibm_sir/observation_1.csv"),
        likelihood=likelihoods.Binomial(1000),
    )
    return Case(problem, table("sbibm_sir/reference_draws_1.csv"))


def outliers() -> Case:
    """A damped wave on a baseline. One value in ten is off by 10 to 30 times the noise."""
    times, random = np.linspace(0, 4, 60), np.random.default_rng(0)

    def simulator(x: jax.Array) -> jax.Array:
        return x[0] * jnp.exp(-x[1] * times) * jnp.cos(x[2] * times) + x[3]

    truth = np.array([1.3, 0.4, 2.4, 0.3])
    y = np.asarray(simulator(truth)) + 0.05 * random.standard_normal(60)
    y[random.choice(60, 6, replace=False)] += random.choice([-1, 1], 6) * random.uniform(
        0.5, 1.5, 6
    )
    prior = cesjax.LogNormal(np.log([1, 0.5, 2, 0.5]), [0.5, 0.5, 0.25, 0.5])
    model = likelihoods.StudentT(cesjax.LogNormal(np.log(0.1), 1), 4)
    return _with_reference(cesjax.Problem(simulator, prior, y, likelihood=model), truth, 0.05, 10)


def climate_autocorrelated() -> Case:
    warming = likelihoods.Gaussian(
        cesjax.LogNormal(np.log(0.1), 0.5), autocorrelation=cesjax.Uniform(0, 1)
    )
    model = likelihoods.Joint([(range(175), warming), (175, likelihoods.Gaussian(75.2))])
    problem = cesjax.Problem(*published.climate_model(), likelihood=model)
    return _with_reference(problem, problem.prior.physical_rows(np.zeros(8)), 0.3, thin=25)


def hymod_student() -> Case:
    model = likelihoods.StudentT(
        cesjax.LogNormal(0, 1), 4, cesjax.LogNormal(np.log(0.3), 1), cesjax.Uniform(0, 1)
    )
    problem = cesjax.Problem(*published.hymod_model(), likelihood=model)
    return _with_reference(problem, np.array([180, 0.15, 0.35, 0.05, 0.55]), 0.1, thin=15)


def spectrum() -> Case:
    """Counts in 80 channels, from four peaks on a falling background: 14 parameters."""
    channels, random = np.linspace(0, 10, 80), np.random.default_rng(0)
    prior = {
        "height": cesjax.LogNormal(np.full(4, np.log(50)), 0.7),
        "place": cesjax.Normal([2, 4, 6, 8], 0.3),
        "width": cesjax.LogNormal(np.full(4, np.log(0.4)), 0.3),
        "background": cesjax.LogNormal(np.log([10, 0.2]), 0.5),
    }

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        peaks = jnp.exp(-(((channels[:, None] - p["place"]) / p["width"]) ** 2) / 2) @ p["height"]
        return peaks + p["background"][0] * jnp.exp(-p["background"][1] * channels)

    truth = {
        name: dist.from_normal(random.standard_normal(dist.shape)) for name, dist in prior.items()
    }
    y = random.poisson(simulator(truth))
    problem = cesjax.Problem(simulator, prior, y, likelihood=likelihoods.Poisson())
    return _with_reference(problem, truth, 0.1, thin=30)
