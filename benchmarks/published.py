"""Published models with real data, read from the folder that CESJAX_CASES names."""

import csv
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jax.scipy.signal import fftconvolve
from jax.scipy.special import gammainc
from scipy import integrate, linalg, optimize

import cesjax
from benchmarks.cases import Case, folder, gold_standard, table


def _rows(name: str, delimiter: str = "\t") -> list[dict[str, str]]:
    with open(folder() / name, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def _column(rows: list[dict[str, str]], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], float)


def hymod_record() -> np.ndarray:
    """Each day's rain, evaporation and discharge."""
    path = folder() / "spotpy_hymod/hymod_input.csv"
    return np.loadtxt(path, delimiter=";", skiprows=1, usecols=(1, 2, 3))


def hymod_model() -> tuple[object, cesjax.Distribution, np.ndarray]:
    """The simulator, SPOTPY's prior and the measured discharge."""
    rain, evaporation, flow = hymod_record().T

    def simulator(theta: jax.Array) -> jax.Array:
        capacity, b, alpha, slow_rate, quick_rate = theta
        most = capacity / (b + 1)

        def day(stores: tuple, weather: tuple) -> tuple[tuple, jax.Array]:
            (soil, slow, *quick), (p, e) = stores, weather
            filled = capacity * (1 - jnp.abs(1 - soil / most) ** (1 / (b + 1)))
            spill = jnp.maximum(p - capacity + filled, 0)
            level = jnp.minimum((filled + p - spill) / capacity, 1)
            wet = most * (1 - jnp.abs(1 - level) ** (b + 1))
            runoff = spill + jnp.maximum(p - spill - (wet - soil), 0)
            slow, passed, kept = slow + (1 - alpha) * runoff, alpha * runoff, []
            for store in quick:
                kept.append((1 - quick_rate) * (store + passed))
                passed = quick_rate * (store + passed)
            stores = jnp.maximum(wet * (1 - e / most), 0), (1 - slow_rate) * slow, *kept
            return stores, slow_rate * slow + passed

        released = jax.lax.scan(day, (0 * b,) * 5, (rain, evaporation))[1]
        return released[366:] * 1.783e6 / 86400

    check = simulator(np.array([412.33, 0.1725, 0.8127, 0.0404, 0.5592]))
    np.testing.assert_allclose(check, table("spotpy_hymod/test_output.csv"), rtol=1e-7)
    prior = cesjax.Uniform([1, 0.1, 0.1, 0.001, 0.1], [500, 2, 0.99, 0.1, 0.99])
    return simulator, prior, flow[366:]


def hymod() -> Case:
    problem = cesjax.Problem(*hymod_model(), noise_sd=cesjax.LogNormal(np.log(10), 1))
    return Case(problem, table("spotpy_hymod/reference_draws.csv"))


def climate_model() -> tuple[object, dict[str, cesjax.Distribution], np.ndarray]:
    """A two-layer energy balance: the simulator, its prior, and warming then ocean heat gain."""
    forcing = _rows("igcc_two_layer/ERF_best_aggregates_1750-2024.csv", ",")
    total, aerosol, volcanic = (_column(forcing, name) for name in ("total", "aerosol", "volcanic"))

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        feedback, upper, deep, exchange, efficacy = p["physics"]
        aerosol_scale, volcanic_scale, baseline = p["scales"]
        uptake = efficacy * exchange
        rates = jnp.array([[-feedback - uptake, uptake], [exchange, -exchange]])
        year = expm(rates / jnp.array([[upper], [deep]]))

        def step(start: jax.Array, equilibrium: jax.Array) -> tuple[jax.Array, jax.Array]:
            end = equilibrium + year @ (start - equilibrium)
            return end, (start + end) / 2

        drive = total + (aerosol_scale - 1) * aerosol + (volcanic_scale - 1) * volcanic
        layers = jax.lax.scan(step, jnp.zeros(2), drive / feedback)[1][100:]
        heat = 0.9 * 16.1 * (layers[-1] - layers[121]) @ jnp.array([upper, deep])
        return jnp.append(layers[:, 0] - layers[:51, 0].mean() + baseline, heat)

    medians = {"physics": np.array([1.2, 8, 100, 0.7, 1.2]), "scales": np.array([1.0, 1, 0])}
    expected = [0.06866, 0.27618, 1.58844, 512.44]
    np.testing.assert_allclose(simulator(medians)[np.array([0, 100, 174, 175])], expected, 1e-4)
    prior = {
        "physics": cesjax.LogNormal(np.log(medians["physics"]), [0.4, 0.3, 0.6, 0.3, 0.25]),
        "scales": cesjax.Normal(medians["scales"], [0.42, 0.3, 0.1]),
    }
    warming = _column(_rows("igcc_two_layer/annual_averages.csv", ","), "GMST")
    return simulator, prior, np.append(warming, 501.8)


def climate() -> Case:
    noise = cesjax.BlockDiagonal([0.01 * linalg.toeplitz(0.5 ** np.arange(175)), 75.2**2])
    problem = cesjax.Problem(*climate_model(), noise_cov=noise)
    ensemble = cesjax.calibrate(jax.random.key(0), problem, cesjax.GNKI()).ensemble
    return Case(problem, gold_standard(problem, ensemble, thin=20))


def _petab_case(name: str, simulator: object, noise_median: float) -> Case:
    """Log-normal priors of unit spread, about the nominal values rounded to powers of ten."""
    nominal = _column(_rows(f"{name}/parameters.tsv")[:-1], "nominalValue")
    expected = table(f"{name}/nominal_output.csv")[:, 0]
    np.testing.assert_allclose(jax.jit(simulator)(nominal), expected, atol=1e-7)
    problem = cesjax.Problem(
        simulator,
        cesjax.LogNormal(np.log(10) * np.round(np.log10(nominal)), 1),
        _column(_rows(f"{name}/measurements.tsv"), "measurement"),
        noise_sd=cesjax.LogNormal(np.log(noise_median), 1),
    )
    return Case(problem, table(f"{name}/reference_draws.csv"))


def markov_generator(size: int, rates: dict[tuple[int, int], jax.Array]) -> jax.Array:
    """Of a Markov chain, from the rate of each (source, target)."""
    sources, targets = np.array(list(rates)).T
    flows = jnp.zeros((size, size)).at[targets, sources].set(jnp.stack(list(rates.values())))
    return flows - jnp.diag(flows.sum(axis=0))


def sneyd() -> Case:
    """The IP3 receptor's states are R, O, A, I1, I2 and S, in that order."""
    conditions = {row["conditionId"]: row for row in _rows("petab_sneyd/conditions.tsv")}
    measured = _rows("petab_sneyd/measurements.tsv")
    doses = [conditions[row["simulationConditionId"]] for row in measured]

    def response(theta: jax.Array, ip3: jax.Array, c: jax.Array, time: jax.Array) -> jax.Array:
        k1, k2, k3, k4, k_1, k_2, k_3, k_4, l2, l4, l6, l_2, l_4, l_6 = theta
        one, three, five = k_1 * l2 / (k1 * l_2), k_2 * l4 / (k2 * l_4), k_4 * l6 / (k4 * l_6)
        rates = {
            (0, 1): ip3 * (k2 * three + l4 * c) / (three + c * (1 + three / one)),
            (1, 0): (k_2 + l_4 * c) / (1 + c / five),
            (0, 3): (k1 * one + l2) * c / (one + c * (1 + one / three)),
            (3, 0): k_1 + l_2,
            (1, 2): (k4 * five + l6) * c / (five + c),
            (2, 1): one * (k_4 + l_6) / (one + c),
            (2, 4): (k1 * one + l2) * c / (one + c),
            (4, 2): k_1 + l_2,
            (1, 5): k3 * five / (five + c),
            (5, 1): k_3,
        }
        state = expm(markov_generator(6, rates) * time, max_squarings=32)[:, 0]
        return (0.9 * state[2] + 0.1 * state[1]) ** 4

    def simulator(theta: jax.Array) -> jax.Array:
        settings = _column(doses, "IP3"), _column(doses, "Ca"), _column(measured, "time")
        return jax.vmap(response, (None, 0, 0, 0))(theta, *settings)

    return _petab_case("petab_sneyd", simulator, 0.03)


def zheng() -> Case:
    """Histone methylation, whose state ab has the index 4a + b."""

    def states(text: str) -> list[int]:
        digits = [int(x) for x in re.findall(r"\d", text.replace("K27", "").replace("K36", ""))]
        return [4 * a + b for a, b in zip(digits[::2], digits[1::2])]

    moves = [tuple(states(row["parameterId"])) for row in _rows("petab_zheng/parameters.tsv")[1:-1]]
    measured = _rows("petab_zheng/measurements.tsv")
    times, when = np.unique(_column(measured, "time"), return_inverse=True)
    which = np.array([states(row["observableId"])[0] for row in measured])

    def simulator(theta: jax.Array) -> jax.Array:
        flows = markov_generator(15, dict(zip(moves, theta[1:])))
        start = theta[0] * jnp.linalg.solve(theta[0] * jnp.eye(15) - flows, jnp.eye(15)[0])
        return jax.vmap(lambda t: expm(flows * t, max_squarings=32) @ start)(times)[when, which]

    return _petab_case("petab_zheng", simulator, 0.003)


def well_model(end: str, step: int = 1) -> tuple[Callable, dict, dict[str, float]]:
    """Heads that follow the recharge through a Gamma response, and those measured before a date."""
    rain, evaporation, heads = (
        {row["date"]: float(row[name]) for row in _rows(f"pastas_well/{name}_nb1.csv", ",")}
        for name in ("rain", "evap", "head")
    )
    days = np.arange("1980-01-01", end, dtype="datetime64[D]").astype(str)
    weather = 1000 * np.array([[series[day] for day in days] for series in (rain, evaporation)])
    measured = np.flatnonzero(np.isin(days, list(heads)))
    starts = np.arange(0, len(days), step)  # of the model's steps, of so many days
    ends = np.append(starts[1:], len(days))
    weather = np.add.reduceat(weather, starts, axis=1) / (ends - starts)

    def simulator(p: dict[str, jax.Array]) -> jax.Array:
        gain, shape, time = p["response"]
        response = gain * jnp.diff(gammainc(shape, np.arange(0, 3001, step) / time))
        recharge = weather[0] + p["levels"][0] * weather[1]
        rises = fftconvolve(recharge, response)[: len(ends)]
        return p["levels"][1] + jnp.interp(measured + 1, ends, rises)

    prior = {
        "response": cesjax.LogNormal(np.log([0.5, 1, 100]), [0.7, 0.4, 0.8]),
        "levels": cesjax.Normal([-1, 28], [0.4, 0.7]),
    }
    return simulator, prior, {day: heads[day] for day in days[measured].tolist()}


def well(noise_sd: float) -> tuple[cesjax.Problem, float]:
    """With the least chi-square. The model's own error is about 0.11 m."""
    simulator, prior, heads = well_model("2005-01-01")
    problem = cesjax.Problem(simulator, prior, list(heads.values()), noise_sd=noise_sd)
    residuals = jax.jit(lambda u: problem.residuals(simulator(problem.prior.to_physical(u))))
    return problem, 2 * optimize.least_squares(residuals, np.zeros(5)).cost


BOEHM_BEST = -138.222


def boehm() -> cesjax.Problem:
    """STAT5 dimerisation, under bounds ten decades apart. The parameters are their logarithms."""
    measured = _rows("petab_boehm/measurements.tsv")
    times, when = np.unique(_column(measured, "time"), return_inverse=True)
    groups = np.unique([row["observableId"] for row in measured], return_inverse=True)[1]

    def simulator(logs: np.ndarray) -> np.ndarray:
        decay, out_hetero, out_homo, in_hetero, in_homo, phosphorylation = 10**logs
        ratio = 0.45 / 1.4

        def rates(x: np.ndarray, t: float) -> list[float]:
            a, b, aa, ab, bb, naa, nab, nbb = x.tolist()
            k = phosphorylation * 1.25e-7 * np.exp(-decay * t)
            return [
                -k * a * (2 * a + b) + ratio * (2 * out_homo * naa + out_hetero * nab),
                -k * b * (2 * b + a) + ratio * (2 * out_homo * nbb + out_hetero * nab),
                k * a * a - in_homo * aa,
                k * a * b - in_hetero * ab,
                k * b * b - in_homo * bb,
                in_homo * aa / ratio - out_homo * naa,
                in_hetero * ab / ratio - out_hetero * nab,
                in_homo * bb / ratio - out_homo * nbb,
            ]

        start = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0])
        a, b, aa, ab, bb = integrate.odeint(rates, start, times, rtol=1e-9, mxstep=20_000).T[:5]
        active_a, active_b = ab + 2 * 0.107 * aa, ab + 2 * 0.893 * bb
        all_a, all_b = active_a + 0.107 * a, active_b + 0.893 * b
        return (
            100
            * np.array([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])[groups, when]
        )

    nominal = np.log10(_column(_rows("petab_boehm/parameters.tsv")[:6], "nominalValue"))
    expected = table("petab_boehm/nominal_output.csv")[:, 0]
    np.testing.assert_allclose(simulator(nominal), expected, atol=1e-3)
    return cesjax.Problem(
        cesjax.external(simulator),
        cesjax.Uniform(np.full(6, -5), 5),
        _column(measured, "measurement"),
        noise_sd=_LogUniform(cesjax.Uniform(np.full(3, -5), 5)),
        noise_groups=groups,
    )


class _LogUniform(cesjax.Distribution):
    exponent: cesjax.Uniform

    @property
    def shape(self) -> tuple[int, ...]:
        return self.exponent.shape

    def from_normal(self, u: jax.Array) -> jax.Array:
        return 10 ** self.exponent.from_normal(u)

    def to_normal(self, x: jax.Array) -> jax.Array:
        return self.exponent.to_normal(jnp.log10(x))
