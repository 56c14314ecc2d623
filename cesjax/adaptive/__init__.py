"""The loop of `run`: history → surrogate → diagnostics → faults → next batch, or result."""
