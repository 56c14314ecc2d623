"""What drives the rounds from the host, and what runs a simulator outside JAX."""
