"""Run directories: their batches, their locks, and what made their runs."""
