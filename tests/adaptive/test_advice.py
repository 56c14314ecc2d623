"""Each note's call is evaluated as a user would paste it."""

import re
import types

import numpy as np
import pytest
from scipy import signal

import cesjax
from cesjax.adaptive.advice import advice
from cesjax.likelihoods import Correlated, Gaussian, Joint, LogNormal, Poisson, StudentT

G, LEVEL = np.linspace(2, 9, 200), cesjax.LogNormal(-1.5, 0.5)
SPOILT = {
    "serial": lambda z: signal.lfilter([1], [1, -0.6], z),
    "heavy": lambda z: np.where(np.arange(200) % 20 == 7, 7, z) * (-1) ** np.arange(200),
    "growing": lambda z: np.clip(z, -1.5, 1.5) * G / 5,
}


def noted(residuals, **noise):
    y = {f"day{i}": x for i, x in enumerate(np.ceil(G))}
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), y, **noise)
    (note,) = advice(problem, residuals[None], G)
    call = re.search("likelihood=(.*) with start_from", note)[1]
    model = eval(call, {"cesjax": cesjax, "result": types.SimpleNamespace(problem=problem)})
    return note, model, cesjax.Problem(None, cesjax.Normal(0, 1), y, likelihood=model)


@pytest.mark.parametrize("size", [20, 50, 300, 3000])
def test_residuals_that_obey_the_likelihood_seldom_get_a_note(size, random):
    outputs = np.linspace(1, 9, size)
    problem = cesjax.Problem(None, cesjax.Normal(0, 1), outputs, noise_sd=1)
    notes = [advice(problem, random.standard_normal((1, size)), outputs) for _ in range(600)]
    assert np.mean([bool(note) for note in notes]) < 0.03


@pytest.mark.parametrize(
    ("symptom", "noise", "kind", "unknowns"),
    [
        ("serial", {"noise_sd": 0.3}, "Gaussian", "autocorrelation"),
        ("serial", {"noise_sd": G}, "Gaussian", "autocorrelation"),
        ("heavy", {"noise_sd": LEVEL}, "StudentT", "scale"),
        ("growing", {"noise_sd": 0.3}, "Gaussian", "sd relative_sd"),
        ("heavy", {"noise_cov": np.eye(200) + 1}, "StudentT", "scale autocorrelation"),
        ("heavy", {"likelihood": Gaussian(1, LEVEL, 0.5)}, "StudentT", "relative_scale"),
        (
            "serial",
            {"likelihood": StudentT(1, cesjax.Gamma(2, 3))},
            "StudentT",
            "df autocorrelation",
        ),
        ("heavy", {"likelihood": Correlated(G, 1, 1, 1)}, "StudentT", "scale autocorrelation"),
        ("serial", {"likelihood": Correlated(G, 1, 1, 1)}, "Correlated", "sd length white_sd"),
        ("serial", {"likelihood": LogNormal(0.1)}, "Gaussian", "sd relative_sd autocorrelation"),
        ("heavy", {"likelihood": Poisson()}, "NegativeBinomial", "dispersion"),
        (
            "serial",
            {"noise_sd": cesjax.LogNormal(np.zeros(2), 1), "noise_groups": np.arange(200) // 100},
            "Joint",
            "sd_0 autocorrelation_0 sd_1 autocorrelation_1",
        ),
    ],
)
def test_the_call_adds_what_is_missing(symptom, noise, kind, unknowns, random):
    _, model, problem = noted(SPOILT[symptom](random.standard_normal(200)), **noise)
    assert type(model).__name__ == kind
    assert problem.likelihood.nuisance.names == tuple(unknowns.split())


def test_it_keeps_the_arguments_in_use_and_names_the_outliers(random):
    residuals = SPOILT["heavy"](random.standard_normal(200))
    residuals[33] = 9
    note, model, _ = noted(residuals, likelihood=Gaussian(LEVEL, G, 0.5))
    assert "outputs [day33, " in note and (model.scale.mu, model.scale.sigma) == (-1.5, 0.5)
    assert model.autocorrelation == 0.5 and np.array_equal(model.relative_scale, G)


def test_only_the_part_of_a_joint_that_shows_a_pattern_is_changed(random):
    residuals = random.standard_normal(200)
    residuals[:150] = SPOILT["serial"](residuals[:150])
    parts = [(range(150), Gaussian(0.2)), (range(150, 200), Poisson())]
    _, model, problem = noted(residuals, likelihood=Joint(parts))
    assert model.models[0].sd == 0.2 and isinstance(model.models[1], Poisson)
    assert problem.likelihood.nuisance.names == ("autocorrelation",)


def test_forecasts_between_the_data_hide_no_correlation(random):
    residuals = SPOILT["serial"](random.standard_normal(200))
    residuals[1::2] = np.nan
    assert "autocorrelated" in noted(residuals, noise_sd=0.3)[0]
