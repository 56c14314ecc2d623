"""From a history to an emulated posterior, with particles and candidate modes."""
