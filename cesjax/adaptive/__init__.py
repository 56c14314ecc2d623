"""The round of `CES`, with a file for each of its steps; and the result that it ends in."""
