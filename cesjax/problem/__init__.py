"""What is to be inferred, and from what: priors, data, noise and simulators."""
