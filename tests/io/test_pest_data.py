import shutil

import jax
import numpy as np
import pytest
from scipy import stats

import cesjax
from cesjax.cli import main
from tests.io.pest_cases import NAMES, as_text, read, written

Y, NOISE = np.array([1.5, 8, 0.9, 2.5, 0]), np.array([[0.3, 0.1, 0], [0.1, 0.5, 0.2], [0, 0.2, 1]])
LISTED = "data\nh1 1.5 2 heads\nh2 8.0 1 heads\nh3 0.9 4 heads\nq 2.5 5 flows\nlater 0 0 flows"


def chi_square(problem, outputs):
    return np.sum(np.square(problem.residuals(outputs)))


@pytest.mark.parametrize(
    "stated", [("", "groups\nheads", "groups\nheads n.cov"), ("++obscov(n.cov)",)]
)
def test_a_covariance_takes_the_place_of_the_weights(tmp_path, stated):
    problem, said = read(written(tmp_path, *stated, n_cov=as_text(NOISE, ["h1", "h2", "h3"])))
    gap = np.array([1, -2, 0.5, 0.1, 9])
    expected = gap[:3] @ np.linalg.solve(NOISE, gap[:3]) + 0.25
    assert chi_square(problem, Y + gap) == pytest.approx(expected)
    assert "n.cov gives the noise of 3 observations" in said and "make 1 forecast." in said


def test_an_ensemble_of_noise_gives_the_sds_of_those_that_vary(tmp_path):
    table = "real_name,H1,q,later\n0,1,2.5,1\n1,2,2.5,2\nbase,3,2.5,4\n"
    problem, said = read(written(tmp_path, "++ies_obs_en(n.csv) ies_no_noise(true)", n_csv=table))
    np.testing.assert_allclose(abs(problem.residuals(Y + 1)), [1, 1, 4, 5, 0])
    assert "ies_no_noise: not used" in said


def test_columns_state_the_noise_and_the_limits(tmp_path):
    table = "obsnme,obsval,weight,standard_deviation,greater_than,less_than\n"
    table += "h1,1,2,0.1,,\nh2,0,1,,3,\nh3,0,1,,-1,2\nq,1,0,,,\nlater,1,0,,,\n"
    problem, _ = read(written(tmp_path, "", LISTED, "data external\no.csv", o_csv=table))
    assert chi_square(problem, np.array([1.0, 99, 1.9, 0, 0])) == 0
    assert chi_square(problem, np.array([1.1, 1, -4, 0, 0])) == pytest.approx(1 + 4 + 9)


def test_forecasts_are_those_that_are_named_or_predicted(tmp_path):
    problem, said = read(written(tmp_path, "++forecasts(Later,h1,none)"))
    assert problem.featured == ("later",) and "h1: named as forecasts, but weighted" in said
    assert "none: named as forecasts, but no observations" in said
    problem, _ = read(written(tmp_path, "", "estimation", "prediction", "5 flows", "5 predict"))
    assert problem.featured == ("q",) and np.isnan(problem.y[3])


@pytest.mark.slow
def test_inequalities_and_a_correlated_prior_give_the_exact_posterior_and_ensembles(tmp_path):
    import pyemu

    cov = 0.04 * np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    changes = "q 2.5 5 flows", "q 1.8 5 less_q", "8.0 1 heads", "12 1 greater_h"
    path = written(tmp_path, "++parcov(c.cov)", *changes, c_cov=as_text(cov, NAMES[:3]))
    assert main(["run", str(path), "--budget", "600", "--ensembles", str(tmp_path / "end")]) == 0

    random = np.random.default_rng(0)
    k = 10 ** random.multivariate_normal([0, 1, 0], cov, 1_000_000)
    exact = np.column_stack([k, random.normal(2, 1, len(k))])
    gaps = np.clip(exact - [1.5, 12, 0.9, 1.8], [-99, -99, -99, 0], [99, 0, 99, 99]) * [2, 1, 4, 5]
    exact = exact[random.random(len(k)) < np.exp(-np.sum(gaps**2, axis=1) / 2)]
    result = cesjax.load(path.with_suffix(".runs"))
    for name, values in zip(NAMES, exact.T):
        assert stats.ks_2samp(result.samples[name].ravel(), values).statistic < 0.05

    parameters = pyemu.ParameterEnsemble.from_csv(None, str(tmp_path / "end.par.csv"))._df
    outputs = pyemu.ObservationEnsemble.from_csv(None, str(tmp_path / "end.obs.csv"))._df
    assert list(parameters) == [*NAMES, "held", "twice"] and len(parameters) == 200
    np.testing.assert_allclose(parameters.twice, 2 * parameters.b)
    np.testing.assert_allclose(outputs.later, parameters.twice, atol=0.05)
    other = written(tmp_path, "", "held", "another")
    with pytest.raises(ValueError, match="has no parameter another"):
        cesjax.write_ensembles(jax.random.key(0), result, other, tmp_path / "end")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (mf6) is not on the PATH")
def test_modflow_is_inverted_through_the_command_line(public, tmp_path, capsys):
    from benchmarks import freyberg

    control, prefix = freyberg.prepare(tmp_path, "twin"), tmp_path / "end"
    main(["run", str(control), "--budget", "200", "--workers", "2", "--ensembles", str(prefix)])
    shutil.rmtree(control.with_suffix(".runs"))
    printed = capsys.readouterr().out
    assert "npf_k_0" in printed and "tailwater_20161130" in printed
    assert len(printed.splitlines()) < 60
    names = (path := prefix.with_suffix(".obs.csv")).read_text().partition("\n")[0].split(",")
    draws = np.loadtxt(path, delimiter=",", skiprows=1)
    assert freyberg.intervals(control, "twin", names, draws)["cover"] > 0.8
    # The truth is −139, and the prior has −395 ± 125.
    tailwater = draws[:, names.index("tailwater_20161130")]
    assert abs(tailwater.mean() + 139) < 2.5 * tailwater.std() < 200


def test_a_group_decides_an_inequality_and_a_weight_stands_in_for_no_sd(tmp_path):
    table = "obsnme,obsval,weight,obgnme,standard_deviation,less_than\n"
    table += "h1,1,1,>@cap,,\nh2,1,1,<@floor,,0\nh3,1,2,h,0,\nq,1,0,h,,\nlater,1,0,h,,\n"
    problem, _ = read(written(tmp_path, "", LISTED, "data external\no.csv", o_csv=table))
    assert chi_square(problem, np.array([-9.0, 9, 1, 0, 0])) == 0
    assert chi_square(problem, np.array([2.0, -2, 2, 0, 0])) == pytest.approx(1 + 9 + 4)
