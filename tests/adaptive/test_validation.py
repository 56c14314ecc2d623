import pytest

from cesjax.stages.validation import measured_shift


@pytest.mark.parametrize(("slope", "bend", "expected"), [(0, 0, 0), (0.3, 0, 0.3), (0, -0.2, 0.14)])
def test_the_measured_shift_is_that_of_the_tilted_gaussian(random, slope, bend, expected):
    # exp(0.3 x) moves the mean by 0.3, and exp(−0.2 x²) leaves a variance of 1/1.4.
    particles, draws = random.standard_normal((2, 20_000, 1))
    errors = 5 + slope * draws[:, 0] + bend * draws[:, 0] ** 2
    assert measured_shift(particles, draws, errors) == pytest.approx(expected, abs=0.02)


def test_few_runs_need_small_errors(random):
    particles, errors = random.standard_normal((4000, 2)), random.normal(0, 0.5, 2000)
    few, many = (measured_shift(particles, particles[:n], errors[:n]) for n in (8, 2000))
    assert many < 0.1 and few > 0.3
