import numpy as np
import pytest

from cesjax.emulators.components import chosen_transform
from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.noise import DiagonalNoise


def transform_of(inputs, outputs, datum):
    domain, noise = np.array([Domain.REAL]), DiagonalNoise(np.ones(1), np.ones(1, bool))
    data, weights = np.array([[datum]]), np.ones(len(inputs))
    return chosen_transform(domain, data[0], data, noise, inputs, outputs, weights, False)


def test_runs_that_are_fainter_than_the_noise_still_lead_to_strong_data(random):
    inputs = random.standard_normal((200, 1))
    outputs = np.exp(1.5 * inputs - 3)
    transform = transform_of(inputs, outputs, 5.0)
    line = np.polyfit(inputs[:, 0], transform.forward(outputs)[:, 0], 1)
    root = (transform.forward(np.array([5.0]))[0] - line[1]) / line[0]
    assert root == pytest.approx((np.log(5) + 3) / 1.5, abs=0.5)  # the knee bends it a little


def test_detail_below_the_noise_is_ignored_if_the_data_lie_there_too(random):
    inputs = random.standard_normal((200, 1))
    transform = transform_of(inputs, np.exp(1.5 * inputs - 3), 0.1)
    faint = np.array([[1e-4], [1e-3], [1e-2]])
    values = faint if transform is None else transform.forward(faint)
    np.testing.assert_allclose(np.diff(values, axis=0), np.diff(faint, axis=0), rtol=0.02)
