"""The permeability field of the Darcy problem."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from cesjax._core.arrays import in_float64
from cesjax._core.validation import check_instance
from cesjax.plots import layout
from cesjax.plots.layout import Figure
from cesjax.stages.posterior import Posterior

if TYPE_CHECKING:  # the models load diffrax, which `import cesjax` does without
    from cesjax.models.darcy import Darcy


@in_float64
def darcy_fields(posterior: Posterior, model: "Darcy", truth: ArrayLike | None = None) -> Figure:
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
    for panel, (title, field) in zip(axes[0], fields.items()):
        image = panel.pcolormesh(nodes, nodes, field.T, shading="gouraud", **styles[title])
        figure.colorbar(image, shrink=0.8).ax.tick_params(labelsize=8)
        panel.plot(x, y, "k.", markersize=2)
        panel.set(aspect="equal", xlabel="x", ylabel="y")
        panel.set_title(f"log permeability: {title}", fontsize=9)
    return figure
