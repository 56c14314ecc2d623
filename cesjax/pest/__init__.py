"""Models that are coupled by the files of PEST, the parameter estimation program."""
