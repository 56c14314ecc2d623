"""The four experiments of Cleary et al., at the paper's sizes: python -m benchmarks.paper"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import cesjax
from benchmarks.cases import gold_standard
from benchmarks.catalogue import DATA_KEY, KEY
from benchmarks.scoring import Score, draws_of, print_table, score
from cesjax.cli.recipes import RECIPES
from cesjax.models import darcy, linear, lorenz63, lorenz96


def linear_experiment() -> None:
    problem, _, model = linear.example(DATA_KEY)
    recipe, rows = RECIPES["linear"], []
    exact = model.posterior(problem.y, 0.01 * np.eye(10), np.zeros(2), 100 * np.eye(2))
    reference = np.random.default_rng(0).multivariate_normal(*exact, 100_000)
    for members in (8, 16, 32, 64, 128):
        scores = []
        for key in jax.random.split(KEY, 5):
            calibration = recipe._replace(members=members).calibrate(key, problem)
            emulator = recipe.emulate(key, problem, calibration)
            draws = draws_of(recipe.sample(key, problem, emulator, calibration))
            scores.append((score(calibration.ensemble, reference), score(draws, reference)))
        medians = [Score(*np.median(column, axis=0)) for column in zip(*scores)]
        rows.append([members, *medians, f"{sum(s.matches for _, s in scores)} of 5"])
    print_table(["J", "EKS ensemble", "CES", "CES matches"], rows)


def darcy_experiment() -> None:
    problem, truth, model = darcy.example(DATA_KEY)
    recipe, draws = RECIPES["darcy"], {}
    for members in (128, 512):
        calibration = recipe._replace(members=members).calibrate(KEY, problem)
        posterior = recipe.sample(
            KEY, problem, recipe.emulate(KEY, problem, calibration), calibration
        )
        draws[members] = draws_of(posterior)
    gold = gold_standard(problem, calibration.ensemble, thin=20)

    true_permeability = model.permeability(truth).ravel()[model.points]
    levels = np.median(problem.y), np.median(true_permeability)

    @jax.jit
    @jax.vmap
    def exceedances(theta: jax.Array) -> jax.Array:
        fields = model.pressure(theta), model.permeability(theta)
        return jnp.array([(field > level).sum() for field, level in zip(fields, levels)])

    def pushed(draws: np.ndarray) -> np.ndarray:
        return np.asarray(exceedances(draws[np.linspace(0, len(draws) - 1, 500).astype(int)])).T

    def row(name: str, draws: np.ndarray) -> list[object]:
        low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        cells: list[object] = [name, score(draws, gold), np.sum((low < truth) & (truth < high))]
        for ours, theirs in zip(pushed(draws), pushed(gold)):
            with warnings.catch_warnings(action="ignore"):  # SciPy clips p to [0.001, 0.25]
                p_value = stats.anderson_ksamp([ours, theirs]).pvalue
            cells += [f"{ours.mean():.1f} ± {ours.std():.1f}", f"{p_value:.3f}"]
        return cells

    header = ["", "against gold", "truths in 95%", "pressure", "AD p", "permeability", "AD p"]
    rows = [row("gold standard", gold), *(row(f"J = {j}", x) for j, x in draws.items())]
    print_table(header, rows)


def _moments(draws: np.ndarray) -> list[str]:
    return [f"{mean:.5g} ± {sd:.2g}" for mean, sd in zip(draws.mean(axis=0), draws.std(axis=0))]


def lorenz63_experiment() -> None:
    problem = lorenz63.example(DATA_KEY).problem
    recipe = RECIPES["lorenz63"]
    calibration = recipe.calibrate(KEY, problem)
    rows = [["EKS ensemble", "", "", *_moments(problem.prior.flatten(calibration.ensemble))]]

    def add(name: str, misfit: str, posterior: object) -> None:
        rate = f"{posterior.acceptance_rate:.0%}"
        rows.append([name, misfit, rate, *_moments(draws_of(posterior))])

    for decorrelate in ("none", "noise", "svd"):
        emulator = recipe._replace(decorrelate=decorrelate).emulate(KEY, problem, calibration)
        for misfit in ("mean", "gp"):
            posterior = recipe._replace(misfit=misfit).sample(KEY, problem, emulator, calibration)
            add(decorrelate, misfit, posterior)
    add("true model", "", recipe.sample(KEY, problem, None, calibration))
    print_table(["outputs", "misfit", "accepted", "r (28)", "b (2.667)"], rows)


def lorenz96_experiment(start_with_eki: bool = False) -> None:
    problem = lorenz96.example(DATA_KEY).problem
    recipe = RECIPES["lorenz96"]
    if not start_with_eki:  # exactly the paper's, which stalls
        recipe = recipe._replace(eki_steps=0, every=6)
    calibration = recipe.calibrate(KEY, problem, progress=True)
    print(calibration.runs, "; training on", recipe.training(calibration))
    rows = [["EKS ensemble", "", "", *_moments(problem.prior.flatten(calibration.ensemble))]]
    for decorrelate, mean in (("none", "zero"), ("noise", "zero"), ("svd", "linear")):
        method = cesjax.GaussianProcess("matern52", mean, shared=False, length_prior="gamma")
        variant = recipe._replace(decorrelate=decorrelate, emulator=method)
        emulator = variant.emulate(KEY, problem, calibration)
        posterior = variant.sample(KEY, problem, emulator, calibration)
        rate, rhat = posterior.acceptance_rate, problem.prior.flatten(posterior.rhat).max()
        name = f"{decorrelate}, {mean} mean"
        rows.append([name, f"{rate:.0%}", f"{rhat:.3f}", *_moments(draws_of(posterior))])
    print_table(["outputs", "accepted", "R-hat", "h (1)", "F (10)", "c (10)", "b (10)"], rows)


EXPERIMENTS = {
    "linear": linear_experiment,
    "darcy": darcy_experiment,
    "lorenz63": lorenz63_experiment,
    "lorenz96": lorenz96_experiment,
    "lorenz96_eki": lambda: lorenz96_experiment(start_with_eki=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=EXPERIMENTS, action="append")
    names = parser.parse_args().only or EXPERIMENTS
    jax.config.update("jax_enable_x64", True)
    for name in names:
        start = time.perf_counter()
        print(f"\n## {name}", flush=True)
        EXPERIMENTS[name]()
        print(f"\n{time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
