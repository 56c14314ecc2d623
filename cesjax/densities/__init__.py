"""Emulated and exact posterior densities, their modes and their sensitivities."""
