"""Maps of fields."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from cesjax._base.arguments import check_instance
from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, TRUTH, Figure
from cesjax.priors.fields import TruncatedGaussian
from cesjax.priors.prior import Prior
from cesjax.stages.posterior import Posterior

if TYPE_CHECKING:  # the models load diffrax, which `import cesjax` does without
    from cesjax.models.darcy import Darcy

_DRAWS = 3


def field(
    posterior: Posterior,
    name: str,
    *,
    points: ArrayLike | None = None,
    truth: ArrayLike | None = None,
) -> Figure:
    """Maps of a field's posterior mean, its sd, and three draws. On a line they are curves.

    A `log` parameter of PEST is shown as its logarithm. Of a field on a grid in three dimensions,
    the middle slice along the first axis is shown.

    Args:
        posterior: a `Result`, or what `sample` returns.
        name: of a vector parameter, or of a row in the table of fields; or else how the names of
            its parameters begin.
        points: where its values lie, as for `GaussianField`; by default, that field's own.
        truth: the true values, to be drawn too.

    Returns:
        The matplotlib figure.
    """
    check_instance("posterior", posterior, Posterior)
    unknowns = posterior.unknowns
    columns, shape, own, logged = _located(unknowns, name)
    draws = unknowns.flatten(posterior.samples).reshape(-1, unknowns.size)
    draws = np.asarray(draws[:, columns], float)
    true = np.full(len(columns), np.nan) if truth is None else np.ravel(truth)
    if len(true) != len(columns):
        raise ValueError(f"truth has {len(true)} values, but {name} has {len(columns)}.")
    if logged:
        name, draws, true = f"log10 {name}", np.log10(draws), np.log10(true)
    maps = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    maps |= {"truth": true} if truth is not None else {}
    maps |= {f"draw {i + 1}": draws[i * len(draws) // _DRAWS] for i in range(_DRAWS)}
    places = _places(own if points is None else points, shape)
    return (_curves if places.shape[-1] == 1 else _maps)(layout.literal(name), places, maps)


def _located(prior: Prior, name: str) -> tuple[np.ndarray, tuple[int, ...], Any, bool]:
    """A field's columns, its shape, its own points if it has any, and whether it is logarithmic."""
    logged = np.zeros(prior.size, bool)
    for _, dist, columns in (joint := prior.joint):
        logged[columns] = np.ravel(dist.logged) if isinstance(dist, TruncatedGaussian) else False
    for own, dist, columns in joint:
        if own == name:
            points = getattr(getattr(dist, "base", dist), "points", None)
            return columns, dist.shape, points, logged[columns].all()
    columns = prior.families.get(name, np.flatnonzero([x.startswith(name) for x in prior.labels]))
    if len(columns) < 2:
        known = [own for own, members in prior.families.items() if len(members) > 1]
        raise ValueError(f"There is no field {name!r}; the fields are {known!s:.300}.")
    return columns, columns.shape, None, logged[columns].all()


def _places(points: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """The points, with a last axis of coordinates. Without any, a value lies at its index."""
    if points is None:
        return np.moveaxis(np.indices(shape), 0, -1)
    places = np.asarray(points, float)
    places = places[:, None] if places.ndim == 1 else places
    if places[..., 0].size != np.prod(shape):
        raise ValueError(f"points must locate {np.prod(shape)} values, not {places[..., 0].size}.")
    return places


def _curves(name: str, places: np.ndarray, maps: dict[str, np.ndarray]) -> Figure:
    figure, ((panel,),) = layout.subplots(1, 1, 7, 3.2)
    order = np.argsort(places.ravel())
    x, (mean, sd, *_) = places.ravel()[order], (values[order] for values in maps.values())
    band = {"color": layout.tint(POSTERIOR, 0.2), "label": "mean ± 2 sd"}
    panel.fill_between(x, mean - 2 * sd, mean + 2 * sd, **band)
    draws = np.array(list(maps.values())[-_DRAWS:])[:, order]
    panel.plot(x, draws.T, color=POSTERIOR, linewidth=0.5, alpha=0.6)[0].set_label("draws")
    panel.plot(x, mean, color=POSTERIOR, label="mean")
    if "truth" in maps:
        panel.plot(x, maps["truth"][order], color=TRUTH, label="truth")
    panel.set_ylabel(name)
    layout.legend(figure, panel)
    return figure


def _maps(name: str, places: np.ndarray, maps: dict[str, np.ndarray]) -> Figure:
    """Draw maps over the two coordinates that vary most. All but the sd share their colours."""
    index = np.arange(places[..., 0].size).reshape(places.shape[:-1])
    while index.ndim > 2:
        index, places = index[len(index) // 2], places[len(index) // 2]
    extents = np.ptp(places.reshape(index.size, -1), axis=0)
    x, y = (places[..., axis] for axis in sorted(np.argsort(-extents)[:2]))
    low, high = np.quantile([v for title, v in maps.items() if title != "sd"], [0.005, 0.995])
    figure, axes = layout.subplots(2, 3, 9.6, 5.6)
    for panel, (title, values) in zip(axes.flat, maps.items()):
        style = {"cmap": "Oranges"} if title == "sd" else {"vmin": low, "vmax": high}
        if index.ndim == 2:
            image = panel.pcolormesh(x, y, values[index], shading="nearest", **style)
        else:
            size = 20_000 / max(index.size, 200)
            image = panel.scatter(x, y, size, values, marker="s", linewidths=0, **style)
        figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize=8)
        panel.set_title(f"{name}: {title}", fontsize=9)
        panel.set_aspect("equal" if 0.2 * np.ptp(y) < np.ptp(x) < 5 * np.ptp(y) else "auto")
    for spare in axes.flat[len(maps) :]:
        spare.remove()
    return figure


@in_float64
def darcy_fields(
    posterior: Posterior, model: "Darcy", truth: Real[Array, " modes"] | None = None
) -> Figure:
    """The mean and sd of the log permeability, with the points at which pressure is observed.

    Args:
        posterior: a `Result`, or what `sample` returns.
        model: the `Darcy` model of its problem.
        truth: the true coefficients, whose field is drawn beside them.

    Returns:
        The matplotlib figure.
    """
    check_instance("posterior", posterior, Posterior)
    draws = posterior.unknowns.flatten(posterior.samples)[..., : len(model.weights)]
    draws = draws.reshape(-1, draws.shape[-1])
    logs = np.log(jax.jit(jax.vmap(model.permeability))(draws[:: -(-len(draws) // 500)]))
    fields = {"posterior mean": logs.mean(axis=0)}
    if truth is not None:
        fields = {"truth": np.log(jax.jit(model.permeability)(np.asarray(truth)))} | fields
    reach = np.abs(list(fields.values())).max()
    styles = dict.fromkeys(fields, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach})
    fields["posterior sd"], styles["posterior sd"] = logs.std(axis=0), {"cmap": "Blues", "vmin": 0}

    figure, axes = layout.subplots(1, len(fields), 3.3 * len(fields), 2.9)
    nodes = np.linspace(0, 1, logs.shape[1])
    x, y = (nodes[index] for index in np.divmod(model.points, len(nodes)))
    for panel, (title, values) in zip(axes[0], fields.items()):
        image = panel.pcolormesh(nodes, nodes, values.T, shading="gouraud", **styles[title])
        figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize=8)
        panel.plot(x, y, "k.", markersize=2)
        panel.set(aspect="equal", xlabel="x", ylabel="y")
        panel.set_title(f"log permeability: {title}", fontsize=9)
    return figure
