"""The three stages, and the calls that put them together."""
