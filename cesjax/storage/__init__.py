"""Files: run directories, prior files and tables."""
