"""The job for a GPU: two whole inferences, then each kernel beside a peer and beside the CPU."""
