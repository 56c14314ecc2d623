"""Figures in physical units, with the `plots` extra. Each function returns its figure."""

from cesjax.plots.fields import darcy_fields, field
from cesjax.plots.outputs import forecast, held_out, predictive, residuals
from cesjax.plots.parameters import corner, ensemble, forest, traces

__all__ = [
    "corner",
    "darcy_fields",
    "ensemble",
    "field",
    "forecast",
    "forest",
    "held_out",
    "predictive",
    "residuals",
    "traces",
]
