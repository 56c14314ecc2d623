"""Random keys, and the generator that the samplers draw from."""
