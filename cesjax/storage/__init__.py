"""Run directories: their batches, their locks, and their members' folders."""
