import contextlib
import tomllib

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

import cesjax
from cesjax.io.descriptions import describe, rebuild
from cesjax.io.directory import differences
from cesjax.io.members import ParameterFiles
from cesjax.io.priors import parse, prior_from_tables
from cesjax.priors.prior import Prior
from tests.helpers import fuzz
from tests.problems import NOISE_COV, PRIOR_COV, Y


def test_huge_or_deep_files_are_refused(saved):
    for content, message in [
        (b" " * (16 * 2**20 + 1), "limit of 16 MiB"),
        ("a = " + "[" * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("[" + "a." * 100_000 + "a]", "nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            cesjax.read_prior(saved(content))


PRIORS = """
[below]
prior = "Parameterized(Gamma(5.0, 2.0))"
constraint = "bounded_below(6.0)"
note = "kept"
[vector]
prior = "Parameterized(MvNormal(3, 2.0))"
constraint = "[no_constraint(), bounded_above(10), bounded(-4.0, 4.0)]"
[mixed]
prior = "VectorOfParameterized([LogNormal(0.1, 0.2), Normal(1, 3)])"
constraint = "repeat([no_constraint()], 2)"
[same]
prior = "VectorOfParameterized(repeat([Normal(1, 2)], 2))"
constraint = "repeat([bounded_below(0)], 2)"
[moments]
prior = "constrained_gaussian(moments, 2, 1, 0, Inf; repeats = 2)"
[drawn]
prior = "Samples([1.0 2.0 6.0; -1 -2.5 0.5])"
constraint = "[no_constraint(), no_constraint()]"
[held]
prior = "fixed"
value = 7
"""


def test_a_prior_file_means_what_its_format_says(saved):
    with pytest.warns(UserWarning, match="'drawn' is replaced by the Gaussian"):
        dists = cesjax.read_prior(saved(PRIORS))
    prior, u = Prior(dists), 0.4
    values = prior.physical_rows(np.full(prior.size, u))
    samples = np.array([[1, 2, 6], [-1, -2.5, 0.5]])
    expected = {
        "below": 6 + np.exp(stats.gamma(5, scale=2).ppf(stats.norm.cdf(u))),
        "vector": [2 * u, 10 - np.exp(2 * u), -4 + 8 / (1 + np.exp(-2 * u))],
        "mixed": [np.exp(0.1 + 0.2 * u), 1 + 3 * u],
        "same": [np.exp(1 + 2 * u)] * 2,
        "moments": [2 / 1.25**0.5 * np.exp(np.log(1.25) ** 0.5 * u)] * 2,
        "drawn": samples.mean(axis=1) + np.linalg.cholesky(np.cov(samples)) @ [u, u],
    }
    assert list(values) == list(expected)
    for name, value in expected.items():
        np.testing.assert_allclose(values[name], value, rtol=1e-9)
    np.testing.assert_allclose(jax.jit(prior.to_latent)(values), u, rtol=1e-8)
    description = describe(cesjax.Problem(None, dists, Y, noise_cov=NOISE_COV))
    assert not differences(description, describe(rebuild(description)))


def test_every_distribution_survives_storage():
    dists = {
        "a": cesjax.TruncatedNormal(0, 1, low=-1),
        "b": cesjax.Uniform([0, 1], 2),
        "c": cesjax.MultivariateNormal([0, 1], PRIOR_COV),
    }
    noise = {"noise_sd": cesjax.HalfCauchy([1, 2]), "noise_groups": [0, 1, 1]}
    problem = cesjax.Problem(None, dists, [1, np.nan, 2], **noise)
    again, u = rebuild(describe(problem)), np.linspace(-1, 1, 7)
    np.testing.assert_allclose(
        *(p.unknowns.flatten(p.unknowns.physical_rows(u)) for p in (problem, again))
    )
    np.testing.assert_array_equal(again.y, problem.y)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("run(`ls`)", "cannot read"),
        ("Parameterized(Normal(1-2, 1))", "arithmetic"),
        ("Parameterized(Normal(0, -1))", "positive"),
        ("Parameterized(MvNormal(2, 1))", "1 constraints for a prior of shape"),
        ("Parameterized(MvNormal(1e12, 1))", "from 1 to 10000"),
        ("constrained_gaussian(x, 1, 1, 0, Inf; method = Fast())", "does not take"),
        ("[" * 100_000, "nested more than"),
    ],
    ids=range(7),
)
def test_bad_priors_name_their_file_and_table(prior, message, saved):
    with pytest.raises(ValueError, match=rf"file.txt, \[x\]: .*{message}"):
        cesjax.read_prior(saved(f'[x]\nprior = "{prior}"\nconstraint = "no_constraint()"'))


def test_the_julia_packages_own_files(public):
    folder = public.folder().parent / "priors-toml"
    if not folder.exists():
        pytest.skip("priors-toml is not beside CESJAX_CASES")
    assert list(cesjax.read_prior(folder / "priors.toml")) == ["amplitude", "vert_shift"]
    with pytest.warns(UserWarning, match="Samples"):
        assert Prior(cesjax.read_prior(folder / "uq_test_parameters.toml")).size == 28
    for name, entry in tomllib.loads((folder / "bad_param.toml").read_text()).items():
        with pytest.raises(ValueError, match=name):
            prior_from_tables({name: entry}, folder)


def test_member_files_keep_the_whole_prior_file_and_fill_templates(saved, tmp_path):
    template = tmp_path / "input.nml.template"
    template.write_text("&run a={{below}} v={{ vector }} second={{vector[1]}} n={{held}} /")
    files = ParameterFiles.read(saved(PRIORS), template)
    files.write(tmp_path / "m", {"below": np.float64(0.1), "vector": np.array([1.0, 2.5, 3])})
    written = tomllib.loads((tmp_path / "m/parameters.toml").read_text())
    assert written["below"] == tomllib.loads(PRIORS)["below"] | {"value": 0.1}
    assert (tmp_path / "m/input.nml").read_text() == "&run a=0.1 v=1.0 2.5 3.0 second=2.5 n=7 /"
    with pytest.raises(ValueError, match="names no parameter"):
        files.write(tmp_path / "m", {"below": 1.0})


WORDS = [
    "Parameterized(",
    "Normal(",
    "MvNormal(",
    "Samples(",
    "repeat(",
    "VectorOfParameterized(",
    *"()[],;= ",
    "2",
    "-1.5",
    "Inf",
    "x",
]


@fuzz
@given(text=st.lists(st.sampled_from(WORDS), max_size=14).map("".join) | st.text(max_size=20))
@pytest.mark.filterwarnings("ignore")
def test_fuzzed_priors_raise_nothing_but_value_errors(text, tmp_path):
    with contextlib.suppress(ValueError):
        dists = prior_from_tables({"x": {"prior": text, "constraint": "no_constraint()"}}, tmp_path)
        assert isinstance(dists["x"], cesjax.Distribution)


@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_are_read_exactly(values):
    assert parse(str(values)) == values


def test_a_table_that_has_lost_its_prior_is_named(tmp_path):
    path, rest = tmp_path / "prior.toml", 'constraint = "no_constraint()"\n'
    path.write_text(f'[a]\nprior = "Parameterized(Normal(0, 1))"\n{rest}[b]\n{rest}')
    with pytest.warns(UserWarning, match=r"\[b\] has a constraint but no prior"):
        assert list(cesjax.read_prior(path)) == ["a"]
