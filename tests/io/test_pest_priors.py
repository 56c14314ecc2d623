import jax
import numpy as np
import pytest
import tinygp
from scipy import stats

import cesjax
from cesjax.io.pest_control import read_control
from cesjax.io.pest_matrices import read_matrix
from tests.io.pest_cases import INITIAL, NAMES, SD, as_text, moments, read, transformed, written

COV = np.array([[0.2, 0.1, 0.05], [0.1, 0.25, 0.1], [0.05, 0.1, 0.16]])
WHOLE = np.block([[COV, np.zeros((3, 1))], [np.zeros(3), 1]])
EQUATIONS = """* prior information
smooth 1.0 * log(k1) - 1.0 * LOG(k2) = -0.5 3.0 regul_k
long 2.0 * log(k3) + -0.5 * b
& + 1.0 * log(held) = 1.5D0 2.0 regul_k
idle 1.0 * b = 7 0.0 regul_b
"""
A, TARGET = np.array([[1, -1, 0, 0], [0, 0, 2, -0.5]]), np.array([-0.5, -0.5])


def assert_normal(prior, mean, cov):
    found = moments(prior)
    np.testing.assert_allclose(found[0], mean, atol=1e-5)
    np.testing.assert_allclose(found[1], cov, atol=1e-5)


def conditioned(cov, noise):
    gain = cov @ A.T @ np.linalg.inv(A @ cov @ A.T + noise)
    return INITIAL + gain @ (TARGET - A @ INITIAL), cov - gain @ A @ cov


@pytest.mark.parametrize("mode", ["estimation", "regularisation"])
def test_equations_condition_the_prior(tmp_path, mode):
    problem, said = read(written(tmp_path, EQUATIONS, "estimation", mode))
    assert_normal(problem.prior, *conditioned(np.diag(SD**2), np.diag([1 / 9, 1 / 4])))
    assert problem.prior.names == tuple(NAMES) and len(problem.y) == 5
    assert "2 equations of prior information became part of the prior" in said
    assert ("no weight factor" in said) == (mode != "estimation")


def test_a_preferred_value_leaves_its_parameter_independent(tmp_path):
    more = "* prior information external\npi.csv"
    table = "pilbl,equation,weight,obgnme\none,1.0 * log(k1) = 1.0,2.0,regul\n"
    prior = read(written(tmp_path, more, pi_csv=table))[0].prior
    assert_normal(prior, [0.5, *INITIAL[1:]], np.diag([0.125, *SD[1:] ** 2]))
    assert not prior.joint


@pytest.mark.parametrize("matrix", ["2 1\n1 3", as_text([[3, 1], [1, 2]], ["long", "smooth"])])
def test_a_group_of_equations_may_have_a_covariance(tmp_path, matrix):
    groups = "groups\nheads", "groups\nheads\nregul_k 1.5 r.mat"
    more, files = EQUATIONS + "++parcov(k.cov)", {"r_mat": matrix, "k_cov": as_text(COV, NAMES[:3])}
    problem, _ = read(written(tmp_path, more, *groups, **files))
    assert_normal(problem.prior, *conditioned(WHOLE, np.array([[2, 1], [1, 3]])))


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("e 1.0 * k1 = 0 1 g", "has the value of k1, whose transformation is 'log'"),
        ("e 1.0 * twice = 0 1 g", "whose transformation is 'tied'"),
        ("e 1.0 * c = 0 1 g", "line 28: e names c, which is no parameter"),
        ("e 1.0 * b 2.0 * b = 0 1 g", "where a term such as"),
        ("e 1.0 * b = 0", "has a label, an equation, a weight"),
        ("e 1.0 * b = 0 -1 g", "needs a weight of zero or more"),
        ("e 1.0 * b = 99 10 g", "b has a prior that lies far outside its bounds"),
        ("e 1.0 * b = 0 1 less_b", "inequalities between parameters in less_b"),
    ],
)
def test_a_bad_equation_is_refused(tmp_path, equation, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, f"* prior information\n{equation}"))


@pytest.mark.parametrize("way", ["to_ascii", "to_binary", "to_coo", "to_dense", "to_uncfile"])
def test_a_covariance_that_pyemu_wrote_is_the_prior(tmp_path, way, monkeypatch):
    import pyemu

    monkeypatch.chdir(tmp_path)
    name = {"to_ascii": "c.cov", "to_uncfile": "c.unc", "to_dense": "c.bin"}.get(way, "c.jcb")
    order = [2, 0, 1]
    getattr(pyemu.Cov(COV[np.ix_(order, order)], names=[NAMES[i] for i in order]), way)(name)
    problem, said = read(written(tmp_path, f"++parcov({name}) ies_par_en(absent.jcb)"))
    assert_normal(problem.prior, INITIAL, WHOLE)
    assert f"{name} is the prior covariance of 3 parameters. The other 1 are" in said
    assert "ies_par_en: not read" in said
    assert name not in map(str, problem.simulator.function.inputs.names)


def test_an_uncertainty_file_has_multipliers_and_ranges_of_names(tmp_path):
    unc = """# a comment
    START STANDARD_DEVIATION
      std_multiplier 0.5
      B 1.5
    END STANDARD_DEVIATION
    START COVARIANCE_MATRIX
      file "k.mat"
      variance_multiplier 0.5
      first_parameter k2
      last_parameter k3
    END COVARIANCE_MATRIX"""
    path = written(tmp_path, "++parcov(p.unc)", p_unc=unc, k_mat="0.4 0.2\n0.2 0.3")
    cov = np.diag([0.25, 0.2, 0.15, 0.75**2])
    cov[1, 2] = cov[2, 1] = 0.1
    assert_normal(read(path)[0].prior, INITIAL, cov)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c_cov", as_text([[1, 2], [2, 1]], NAMES[:2]), "not positive definite"),
        ("c_cov", as_text([[1, 0.5], [0, 1]], NAMES[:2]), "not symmetric"),
        ("c_cov", as_text([[1, 0], [0, 0]], NAMES[:2]), "variance of k2 is not positive"),
        ("c_cov", as_text([[1, 0], [0]], NAMES[:2]), "says 2 × 2, but it has 3 entries"),
        ("c_cov", as_text([[1]], ["other"]), "none of its names"),
        ("c_cov", as_text(np.eye(2), ["b", "B"]), "a name stands twice"),
        ("c_cov", "", "a matrix begins with"),
        ("c_jcb", "this is no binary matrix", "cut short, or is no binary matrix"),
        ("c_unc", "START STANDARD_DEVIATION\nb 1", "has no END"),
        ("c_unc", "START STANDARD_DEVIATION\nb 0\nEND", "b needs a positive number"),
        ("c_unc", "START STANDARD_DEVIATION\nb 1\nEND\n" * 2, "more than one variance"),
    ],
)
def test_a_bad_covariance_is_refused(tmp_path, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, f"++parcov({name.replace('_', '.')})", **{name: text}))


@pytest.mark.parametrize("name", ["e.csv", "e.jcb", "e.bin"])
def test_an_ensemble_gives_its_moments_although_it_is_cut_at_the_bounds(tmp_path, name):
    import pandas as pd
    import pyemu

    random = np.random.default_rng(0)
    logs = np.clip(random.multivariate_normal([2.2, 1, 0], 3 * COV, 300), -3, 3)
    table = pd.DataFrame(10**logs, columns=NAMES[:3], index=[f"r{i}" for i in range(300)])
    table["b"], matrix = 3.0, pyemu.Matrix.from_dataframe
    save = {"e.csv": table.to_csv, "e.jcb": matrix(table).to_coo, "e.bin": matrix(table).to_dense}
    save[name](str(tmp_path / name))
    problem, said = read(written(tmp_path, f"++ies_parameter_ensemble({name})"))
    draws = transformed(problem.prior, random.standard_normal((100_000, 3)))
    np.testing.assert_allclose(draws.mean(axis=0), logs.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(logs.T), atol=0.02)
    assert draws[:, 0].max() <= 3 and problem.prior.fixed["b"] == 3
    assert "300 realisations" in said and "holds b constant" in said


def test_a_field_replaces_the_prior_of_a_group_and_is_cut_at_the_bounds(tmp_path):
    field = cesjax.GaussianField([0.0, 1, 2], 4 * tinygp.kernels.Exp(1.0), mean=1.0)
    path = written(tmp_path, "++parcov(absent.cov)\n" + EQUATIONS)
    problem, said = read(path, prior={"K": field, "b": cesjax.Uniform(0, 1)})
    latent = np.random.default_rng(0).standard_normal((20_000, 4))
    draws = transformed(problem.prior, latent)
    assert stats.kstest(draws[:, 0], stats.truncnorm(-2, 1, 1, 2).cdf).pvalue > 0.01
    ranks = 6 / np.pi * np.arcsin(np.exp(-1) / 2)
    assert stats.spearmanr(draws[:, :2]).statistic == pytest.approx(ranks, abs=0.02)
    np.testing.assert_allclose(draws[:, 3], stats.norm.cdf(latent[:, 3]))
    again = problem.prior.latent_rows(problem.prior.physical_rows(latent[:50]))
    np.testing.assert_allclose(again, latent[:50], atol=1e-6)
    assert "holds for 4 parameters" in said and "0 equations" in said


def test_a_tuple_gives_the_order_and_a_number_fixes(tmp_path):
    dist = cesjax.MultivariateNormal([0.5, -0.5], COV[:2, :2] / 4)
    prior = read(written(tmp_path), prior={("k3", "k1"): dist, "k2": 7, "b": 1})[0].prior
    assert_normal(prior, [-0.5, 0.5], COV[1::-1, 1::-1] / 4)
    assert prior.fixed == {"k2": 7, "b": 1, "held": 100}


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"c": cesjax.Normal(0, 1)}, "no parameter or group c"),
        ({"twice": 1.0}, "tied parameter has no prior"),
        ({"k": 1.0, "k1": 2.0}, "names k1 twice"),
        ({"k": cesjax.Normal(np.ones(2), 1)}, r"shape \(2,\), for 3 names"),
        ({"k": cesjax.MultivariateNormal([10, 10, 10], COV)}, "logarithms to base 10"),
    ],
)
def test_a_prior_that_does_not_fit_the_file_is_refused(tmp_path, prior, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path), prior=prior)


def test_groups_can_be_tied(tmp_path):
    problem, said = read(written(tmp_path, "++tie_by_group(true)"))
    assert problem.prior.names == ("k1", "b") and "tied to its first" in said
    output = problem.simulator(problem.prior.complete({"k1": 2.0, "b": 1.5}))
    np.testing.assert_allclose(output, [2, 20, 2, 1.5, 3])


def test_a_directory_notices_another_covariance(tmp_path):
    def ask(cov):
        problem, _ = read(written(tmp_path, "++parcov(c.cov)", c_cov=as_text(cov, NAMES[:3])))
        return cesjax.Campaign(jax.random.key(0), problem, directory=tmp_path / "case.runs").ask()

    assert ask(COV)[0].parameters == ask(COV)[0].parameters
    with pytest.raises(ValueError, match="prior"):
        ask(2 * COV)


@pytest.mark.filterwarnings("ignore")
def test_public_equations_and_matrices_read_as_they_do_in_pyemu(public, tmp_path):
    import pyemu

    from benchmarks import freyberg

    for name, count in ("prior_information", 601), ("regularisation", 630):
        with pytest.warns(UserWarning, match=f"{count} equations of prior information became"):
            read_control(public.folder() / "pest_files" / "refused" / f"{name}.pst")
    path = freyberg.unpack(tmp_path) / "glm_prior.cov"
    ours, theirs = read_matrix(path), pyemu.Cov.from_ascii(str(path))
    assert ours.rows == theirs.row_names and (ours.values.toarray() == theirs.x).all()
    for name, file in ("ies", "ies_prior.jcb"), ("glm", "prior.jcb"):
        with pytest.raises(ValueError, match=f"names {file} as its prior ensemble.* is missing"):
            cesjax.read_pest(path.with_name(f"freyberg6_run_{name}.pst"))


def test_a_parent_stays_outside_the_tie_of_its_group(tmp_path):
    case = written(tmp_path, "++tie_by_group(true)", "twice b", "twice k1")
    problem, _ = read(case)
    output = problem.simulator(problem.prior.complete({"k1": 2.0, "k2": 30.0, "b": 1.0}))
    np.testing.assert_allclose(output, [2, 30, 3, 1, 8])


@pytest.mark.parametrize("by_reals", [True, False])
def test_an_ensemble_sets_fixed_values_in_either_orientation(by_reals, tmp_path):
    def with_held(values):
        rows = [["name", *"wxyz"], ["b", 1, 2, 3, 2.5], ["held", *values]]
        text = "\n".join(",".join(map(str, row)) for row in (zip(*rows) if by_reals else rows))
        options = f"++ies_par_en(e.csv)\n++ies_csv_by_reals({by_reals})"
        return read(written(tmp_path, options, e_csv=text))

    problem, said = with_held([7] * 4)
    assert problem.prior.fixed == {"held": 7} and "4 realisations" in said
    with pytest.raises(ValueError, match="held is fixed, but varies in e.csv"):
        with_held([7, 8, 7, 7])


BLOCK = "START COVARIANCE_MATRIX\nfile m.mat\n{}\nEND COVARIANCE_MATRIX\n"
BACKWARDS = "".join(f"\n{k};" + ";".join(map(str, row[::-1])) for k, row in zip(NAMES, COV))


@pytest.mark.parametrize(
    "files",
    [
        {"c_csv": ";K3;K2;K1" + BACKWARDS},
        {"c_csv": ("Covariances, from May\n;K3;K2;K1" + BACKWARDS + "\n").replace("\n", ";\n")},
        {
            "c_unc": BLOCK.format("parameter_list_file names.txt"),
            "m_mat": as_text(COV[::-1, ::-1], "xyz"),
            "names_txt": "k3\nk2\nK1\n",
        },
        {
            "c_unc": BLOCK.format("first_parameter k1\nlast_parameter k3"),
            "m_mat": as_text(COV, "xyz").partition("*")[0],
        },
    ],
)
def test_the_other_forms_of_a_covariance(files, tmp_path):
    problem, _ = read(written(tmp_path, f"++parcov({min(files).replace('_', '.')})", **files))
    assert_normal(problem.prior, INITIAL, WHOLE)
