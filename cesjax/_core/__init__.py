"""What every layer shares: arrays, keys, compilation, devices, validation and small solvers."""
