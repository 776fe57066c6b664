"""The gateway's engine away from the plant: over a log, and against the clock."""
