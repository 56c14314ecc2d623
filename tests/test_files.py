import contextlib
import csv
import tomllib

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import cesjax
from cesjax.problem.prior import Prior
from cesjax.storage.descriptions import describe, rebuild, same
from cesjax.storage.expressions import parse
from cesjax.storage.members import ParameterFiles
from cesjax.storage.numbers import read_numbers
from cesjax.storage.priors import prior_from_tables
from cesjax.storage.tables import numbered_columns, read_columns, write_table
from tests.problems import NOISE_COV, PRIOR_COV, Y

CLEAN = "rate,y1,y2\n0.5,0.001,-2.25\n1.5,12.5,3\n"
VALUES = [[0.5, 0.001, -2.25], [1.5, 12.5, 3]]
fuzz = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def table(path):
    named, others = read_columns(path, ["rate"], others=True)
    return np.hstack([named, numbered_columns(path, others, 2)])


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",note\n"),
        "Runs of May, 2 in all\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        ',Y2, "RATE" ,y1\n0,-2.25,0.5,1.0D-03\n1,+3.,1.5,1.25E+1\n'.replace('" ,', '",'),
    ],
)
def test_tables_as_people_save_them(content, saved):
    np.testing.assert_array_equal(table(saved(content)), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("12.5", "twelve"), "line 3: 'twelve' is not a number"),
        (CLEAN.replace("12.5", "12,5"), "line 3: 4 cells under 3"),
        (CLEAN.replace("12.5", '"1,250"'), "line 3: .* decimals or thousands"),
        (CLEAN.replace("rate", "speed"), "no header .* 'rate'"),
        (CLEAN.replace("y1", "Rate").replace("rate", "RATE"), "more than one column"),
        (CLEAN.replace("y1", "height"), "named like y1"),
        (CLEAN.encode() + b"\xe9", "line 4: .* UTF-8"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place_and_cause(content, message, saved):
    with pytest.raises(ValueError, match=f"file.txt.*{message}"):
        table(saved(content))


def test_a_spreadsheet_error_is_a_gap_and_not_a_comment(saved):
    values = table(saved(CLEAN.replace("0.5", "#DIV/0!") + "# the end"))
    np.testing.assert_array_equal(values[:, 0], [np.nan, 1.5])


def test_plain_numbers(saved):
    for content in [
        "1.5 2e-3\n-4",
        "out\n1.5,0.002,-4,\n",
        "1,5;2,0D-03;-4 # done",
        "1.5\n0.2-002\n-4\n",
    ]:
        np.testing.assert_array_equal(read_numbers(saved(content)), [1.5, 0.002, -4])
    np.testing.assert_array_equal(read_numbers(saved("1.0,,NaN,****")), [1, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="line 1: .* may mark decimals"):
        read_numbers(saved("1,5\n2,5\n"))


def test_huge_or_deep_files_are_refused(saved):
    for content, message in [
        (b" " * (16 * 2**20 + 1), "limit of 16 MiB"),
        ("a = " + "[" * 100_000, "nested"),
        ("a." * 100_000 + "a = 1", "nested"),
        ("[" + "a." * 100_000 + "a]", "nested"),
    ]:
        with pytest.raises(ValueError, match=message):
            cesjax.read_prior(saved(content))


def test_names_stay_text_in_csv(tmp_path):
    names, path = ["=1+1", 'a,"b"'], tmp_path / "out.csv"
    write_table(path, names, [[0.1, 1e-300]])
    assert next(csv.reader(path.read_text().splitlines())) == ["'=1+1", 'a,"b"']
    np.testing.assert_array_equal(read_columns(path, names, others=False)[0], [[0.1, 1e-300]])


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
        laws = cesjax.read_prior(saved(PRIORS))
    prior, u = Prior(laws), 0.4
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
    description = describe(cesjax.Problem(None, laws, Y, noise_cov=NOISE_COV))
    assert same(description, describe(rebuild(description)))


def test_every_distribution_survives_storage():
    laws = {
        "a": cesjax.TruncatedNormal(0, 1, low=-1),
        "b": cesjax.Uniform([0, 1], 2),
        "c": cesjax.MultivariateNormal([0, 1], PRIOR_COV),
    }
    noise = {"noise_sd": cesjax.HalfCauchy([1, 2]), "noise_groups": [0, 1, 1]}
    problem = cesjax.Problem(None, laws, [1, np.nan, 2], **noise)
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
        laws = prior_from_tables({"x": {"prior": text, "constraint": "no_constraint()"}}, tmp_path)
        assert isinstance(laws["x"], cesjax.Distribution)


@fuzz
@given(
    junk=st.text('01.,;"\n\r\t e-Dx#\0', max_size=12).map(str.encode) | st.binary(max_size=6),
    at=st.integers(0, 40),
)
def test_fuzzed_tables_raise_nothing_but_value_errors_that_name_the_file(junk, at, saved):
    path = saved(CLEAN.encode()[:at] + junk + CLEAN.encode()[at:])
    for read in (table, read_numbers):
        try:
            assert read(path).dtype == float
        except ValueError as error:
            assert "file.txt" in str(error)


@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_numbers_are_read_exactly(values):
    assert parse(str(values)) == values
