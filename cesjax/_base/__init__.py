"""What every layer uses: tracing, precision, compilation, solvers, labels and errors."""
