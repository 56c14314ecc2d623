"""Calibrate, emulate and sample. Each can be called plainly, or under `jit` and `vmap`."""
