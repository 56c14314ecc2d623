"""The pure round of `CES`: emulate, estimate the error, sample, check and calibrate."""
