"""From the broker into the database: the history, and each gateway's current state."""
