import types

import numpy as np
import pytest

import cesjax
from cesjax.history.history import Memory
from cesjax.surrogates import selection
from cesjax.surrogates.methods import first_method, samplers_for
from tests.problems import DATA, MATRIX, standard, standard_posterior
from tests.surrogates.rounds import placed, stored

PROBLEM = standard(None, DATA)


def linear(reader, points, **options):
    return reader(PROBLEM, points, points @ MATRIX.T, **options).training


def test_the_best_runs_are_chosen_and_the_latest_poor_ones(random):
    training = linear(placed, random.standard_normal((1000, 2)), batches=50)
    rows = training.chosen(100)
    assert len(rows) == 100 and (np.diff(training.cost[rows]) >= 0).all()
    assert set(training.ranked[:40]) | set(range(980, 1000)) <= set(rows)


def test_runs_that_fit_well_are_not_chosen_by_their_scatter(random):
    points = np.tile(standard_posterior(DATA)[0], (2000, 1)) + random.normal(0, 1e-3, (2000, 2))
    scatter = 0.05 * random.standard_normal((2000, 3))
    training = stored(PROBLEM, points, points @ MATRIX.T + scatter).training
    np.testing.assert_allclose(scatter[training.chosen(400)].std(), 0.05, rtol=0.06)


def test_many_good_runs_call_for_a_cheaper_kernel_only_if_each_helps(random):
    points = standard_posterior(DATA)[0] + 0.05 * random.standard_normal((3000, 2))
    kinds = [type(first_method(PROBLEM, linear(x, points).averaged)) for x in (placed, stored)]
    assert kinds == [cesjax.GaussianProcess, cesjax.RandomFeatures]


@pytest.mark.parametrize("network", [cesjax.NeuralNetwork(), cesjax.NeuralEnsemble()])
def test_no_network_is_searched_over_the_whole_prior(network):
    assert samplers_for(PROBLEM, network)[0] == cesjax.HMC()
    assert samplers_for(PROBLEM, cesjax.GaussianProcess())[0] == cesjax.SMC()


@pytest.mark.parametrize(
    ("runs", "network_error", "scatter", "memory", "tried", "winner"),
    [
        (100, 0.01, 0, Memory(), "G", "G"),  # too few runs for a network
        (300, 0.01, 0, Memory(), "GN", "N"),
        (300, 0.09, 0, Memory(), "GN", "G"),  # within its handicap
        (300, 0.01, 1, Memory(), "G", "G"),  # the misses are mostly scatter
        (300, 0.01, 0, Memory(lead=-1, runs_then=250), "G", "G"),  # outclassed lately
        (300, 0.01, 0, Memory(lead=1, runs_then=250), "N", "N"),
        (300, 0.01, 0, Memory(lead=-1, runs_then=100), "GN", "N"),  # outclassed long ago
    ],
)
def test_the_contest(monkeypatch, key, random, runs, network_error, scatter, memory, tried, winner):
    calls = []

    def fit_with(key, training, method, memory):
        calls.append(type(method).__name__[0])
        error = np.eye(1) * (0.1 if method.is_local else network_error)
        emulator = types.SimpleNamespace(regression=types.SimpleNamespace(warm_start=[]))
        account = types.SimpleNamespace(error=error, scatter=np.array([scatter]))
        return selection.Fit(method, emulator, training.runs, account)

    monkeypatch.setattr(selection, "fit_with", fit_with)
    training = linear(placed, random.standard_normal((runs, 2)))
    fit, _ = selection.best_emulator(key, training, None, memory)
    assert "".join(calls) == tried and type(fit.method).__name__[0] == winner
