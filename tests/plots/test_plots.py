import dataclasses
import re
import sys

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import cesjax
from cesjax import plots
from cesjax.cli import main
from cesjax.models.darcy import Darcy
from cesjax.priors.prior import Prior
from cesjax.stages.posterior import Posterior
from tests.problems import DATA, MATRIX

matplotlib.use("agg")

# A collapsed layout only warns. So does a new pyparsing, about an old matplotlib's use of it.
pytestmark = pytest.mark.filterwarnings("error:(?!.* deprecated):UserWarning")

TRUTH = {"a<b>": 900.0, "k": -0.5}


def simulator(p):
    if p["k"] > 1:
        raise RuntimeError("<script>diverged</script>")
    return MATRIX @ [p["a<b>"] / 1000, p["k"]]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    prior = {"a<b>": cesjax.Normal(0, 1000), "k": cesjax.Normal(0, 1)}
    problem = cesjax.Problem(cesjax.external(simulator), prior, DATA, noise_sd=0.1)
    return folder, cesjax.run(jax.random.key(0), problem, directory=folder)


@pytest.fixture
def result(stored):
    yield stored[1]
    pyplot.close("all")


def texts(figure):
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(matplotlib.text.Text)}


def test_figures_carry_names_units_and_physical_values(result):
    units = {"a<b>": "m"}
    corner = plots.corner(result, TRUTH, units=units)
    low, high = corner.axes[0].get_xlim()
    assert low < np.quantile(result.samples["a<b>"], 0.01) < 900 < high < 2000
    ensemble = plots.ensemble(result.problem, result.runs, TRUTH, units=units)
    assert "failed" in texts(ensemble)
    others = plots.forest(result, TRUTH, units=units), plots.traces(result, units=units)
    for figure in (corner, ensemble, *others):
        assert {"a<b> (m)", "k"} <= texts(figure)
    with pytest.raises(ValueError, match="no parameter 'c'"):
        plots.corner(result, parameters=["c"])


def test_the_predictive_and_held_out_plots_show_the_data_and_the_errors(result):
    points = plots.predictive(result, [5, 1, 3]).axes[0].lines[0].get_xydata()
    np.testing.assert_array_equal(points, [[1, DATA[1]], [3, DATA[2]], [5, DATA[0]]])
    runs = result.runs[~result.runs.failed]
    shifted = cesjax.Runs.from_arrays(result.problem, runs.parameters, runs.outputs + 0.25)
    errors = plots.held_out(result.emulator, shifted).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(errors, 0.25, rtol=1e-6)


def test_with_fifty_parameters_the_informed_ones_are_shown():
    latent, ones = np.random.default_rng(0).standard_normal((4, 200, 50)), np.ones(50)
    latent[..., 37] *= 0.1
    posterior = Posterior(Prior(cesjax.Normal(0 * ones, 1)), latent, ones, ones, 1.0, None)
    corner = plots.corner(posterior)
    assert len(corner.axes) == 21 and "theta[37]" in texts(corner)
    assert {f"theta[{i}]" for i in range(50)} <= texts(plots.forest(posterior))
    model = Darcy(12, 50, [30, 31])
    field = plots.darcy_fields(posterior, model, ones).axes[0].collections[0].get_array()
    np.testing.assert_allclose(field, np.log(model.permeability(ones)).T)


def test_the_report_is_one_file_with_the_verdict_first(stored):
    folder, result = stored
    assert main(["report", str(folder)]) == 0
    page = (folder / "report.html").read_text("utf-8")
    order = ["is accurate", "<td>a&lt;b&gt;", "<img", f"{result.n_runs} runs", "diverged"]
    places = [page.index(text) for text in order]
    assert places == sorted(places) and "<script" not in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 7
    assert "<td>a&lt;b&gt;" in result._repr_html_() and "Check passed" in result._repr_html_()


@pytest.mark.filterwarnings("ignore")
def test_arviz_gets_names_statistics_and_data(result):
    import arviz

    converted = result.to_arviz()
    np.testing.assert_array_equal(converted.posterior["k"], result.samples["k"])
    np.testing.assert_array_equal(converted.observed_data["y"], DATA)
    u = np.stack([result.samples["a<b>"] / 1000, result.samples["k"]], axis=-1)
    exact = -(np.sum((u @ MATRIX.T - DATA) ** 2, axis=-1) / 0.01 + np.sum(u**2, axis=-1)) / 2
    assert np.ptp(converted.sample_stats["lp"].values - exact) < 1e-6
    np.testing.assert_allclose(arviz.ess(converted)["k"], result.ess["k"], rtol=0.1)


def test_a_missing_extra_is_named(result, monkeypatch):
    for module in ("arviz", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"cesjax\[arviz\]"):
        result.to_arviz()
    with pytest.raises(ImportError, match=r"cesjax\[plots\]"):
        plots.corner(result)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_awkward_names_and_labels_reach_the_plots_and_arviz(result):
    names, y = ["draw", r"a$b_$c"], dict(zip(["$1", "two", "three"], DATA))
    prior = dict(zip(names, result.problem.prior.blocks))
    problem = cesjax.Problem(None, prior, y, noise_sd=0.1)
    renamed = dataclasses.replace(
        result,
        problem=problem,
        unknowns=problem.prior,
        rhat=dict.fromkeys(names, 1.0),
        ess=dict.fromkeys(names, 1.0),
    )
    for figure in (plots.corner(renamed), plots.forest(renamed), plots.traces(renamed)):
        assert "draw" in texts(figure)
    assert {"two", "three"} <= texts(plots.predictive(renamed)) & texts(plots.residuals(renamed))
    converted = renamed.to_arviz()
    np.testing.assert_array_equal(converted.posterior["draw_"], renamed.samples["draw"])
    assert converted.log_likelihood["y"].output.values.tolist() == list(y)
