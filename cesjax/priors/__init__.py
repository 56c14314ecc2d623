"""Prior distributions, as maps from a standard normal vector."""
