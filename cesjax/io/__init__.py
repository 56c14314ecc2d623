"""Files: the users' tables, priors and PEST files, and our run directories."""
