"""Figures, with the `plots` extra. Each function returns its matplotlib figure.

Values are physical. These arguments mean the same wherever they appear:

- `truth`: parameters to mark, in the prior's structure.
- `parameters`: the names, or labels such as "k[2]", to show. By default all are shown if they fit,
  and otherwise those that matter most for that figure.
- `units`: for names or labels, such as {"k": "1/day"}.
"""

from cesjax.plots.fields import darcy_fields
from cesjax.plots.marginals import corner, forest
from cesjax.plots.outputs import held_out, predictive
from cesjax.plots.progress import ensemble, traces

__all__ = ["corner", "darcy_fields", "ensemble", "forest", "held_out", "predictive", "traces"]
