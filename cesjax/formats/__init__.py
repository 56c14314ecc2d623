"""The users' files that we read and write: tables, numbers, priors and templates."""
