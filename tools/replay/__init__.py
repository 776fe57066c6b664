"""The engine over a log, for the suite."""
