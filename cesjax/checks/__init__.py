"""Diagnostics as numbers, and the verdict on them as typed faults."""
