"""What fits and scores work on: a log, its time grid, a profile of each tag, and a model."""
